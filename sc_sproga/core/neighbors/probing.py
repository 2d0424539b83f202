"""The approximate search: which rows a row looks at, and the loop that does so.

A row a looks at a row b in a list with the centre c if ‖a − c‖² + excess(b) is within its limit.
In many dimensions, rows near their centre are the neighbours of far more rows than the outer ones.
So the excess is half of what ‖b − c‖² has above its list's mean. Only half, since an outer row
that is a neighbour lies on the near side. A list is sorted by it, and a visit stops part way.
"""

from typing import NamedTuple, Self

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..checks import as_writable
from ..machine.compiled import kernel
from ..machine.threads import map_blocks
from ..machine.vectors import WIDE_LANES as PANEL
from ..machine.vectors import add_term, lanes_below, load_wide, repeat_wide, store
from .ivf_index import IvfIndex
from .quantize import Quantizer, doubled_and_negated, squared_lengths
from .scan import Nearest, Panels, all_squared_distances, four_from, insert

# A row's yardstick is its squared distance to the centre that ends the nearest 1/32 of its visits.
_YARDSTICK_SHARE = 32


class Reach(NamedTuple):
    """How far a row looks."""

    n_visits: int
    """A row visits at most this many lists, counted from its own list's centre."""
    n_whole: int
    """A row reads its own list whole, and this many lists with the nearest centres."""
    stretch: float = 1.0
    """A row's limit, in yardsticks."""

    def marks(self, to_centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From rows × visits, the squared distance to the last whole list, and the yardstick."""
        last = min(self.n_whole, to_centres.shape[1]) - 1
        place = max(last, to_centres.shape[1] // _YARDSTICK_SHARE)
        nearest = np.sort(np.partition(to_centres, place, axis=1)[:, : place + 1], axis=1)
        return nearest[:, last].astype(np.float64), nearest[:, place].astype(np.float64)


def allowance(own_excess: np.ndarray) -> np.ndarray:
    """What an outer row adds to its limit: it may be of a rare group, whose rows are all outer."""
    return np.asarray(np.maximum(own_excess, 0) / 2)


def excesses(index: IvfIndex) -> np.ndarray:
    """The excess of each row."""
    means = np.add.reduceat(index.squared_distances, index.firsts) / index.sizes
    found = np.empty(len(index.squared_distances))
    found[index.members] = (index.squared_distances - np.repeat(means, index.sizes)) / 2
    return found


def _inner_rows_first(index: IvfIndex) -> np.ndarray:
    """The places in `members`, with each list sorted by the distance to its centre."""
    starts = np.append(0, index.sizes.cumsum())

    def of_lists(lists: slice) -> np.ndarray:
        first, sizes = starts[lists.start], index.sizes[lists]
        numbers = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        return np.asarray(
            first + np.lexsort((index.squared_distances[first : starts[lists.stop]], numbers))
        )

    return np.concatenate(map_blocks(of_lists, len(index.sizes), 8 * int(index.sizes.mean())))


class Probing(NamedTuple):
    """What the search needs besides the lists. All of it is in the units of their panels."""

    reach: Reach
    centres: np.ndarray
    excess: np.ndarray
    """The mean in each panel."""
    lengths: np.ndarray
    """Panels × slots: where the sum for a row starts, as `add_term` wants it."""

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        index: IvfIndex,
        excess: np.ndarray,
        reach: Reach,
        quantizer: Quantizer | None,
    ) -> tuple[Self, IvfIndex]:
        """With the lists sorted by `excess`, and in 16 bits if there is a `quantizer`."""
        order = _inner_rows_first(index)
        members = index.members[order]
        panels = Panels.of(X if quantizer is None else quantizer.quantize(X), members, index.sizes)
        slots = panels.rows.reshape(-1, PANEL)
        means = excess[slots].mean(axis=1, where=slots >= 0)
        if quantizer is None:
            probing = cls(reach, index.centres, means, np.zeros(slots.shape, X.dtype))
        else:
            lengths = squared_lengths(panels.values)
            probing = cls(
                reach, quantizer.quantize(index.centres), means / quantizer.step**2, lengths
            )
        return probing, index._replace(
            panels=panels, squared_distances=index.squared_distances[order]
        )

    def search(self, index: IvfIndex, list_id: int, count: int) -> np.ndarray:
        """The `count` nearest that each row of one list finds."""
        centres, excess, lengths = map(as_writable, self[1:])
        visits, own = index.around(list_id, self.reach.n_visits), index.panels.of_list(list_id)
        visited = Panels.of(centres, visits)
        whole, yardsticks = self.reach.marks(all_squared_distances(own, visited)[:, : len(visits)])
        to_centres = all_squared_distances(visited, own)  # again, which is faster than transposing
        own_excess = excess[index.panels.starts[list_id] + np.arange(len(whole)) // PANEL]
        limits = self.reach.stretch * yardsticks + allowance(own_excess)
        asking = own.as_matrix()
        asking = doubled_and_negated(asking) if asking.dtype.kind == "i" else asking
        nearest = Nearest.of_none(len(asking), count, asking.dtype)
        probe(asking, *index.panels, excess, lengths, visits, to_centres, whole, limits, *nearest)
        return nearest.rows


@kernel
def probe(
    asking: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    excess: np.ndarray,
    lengths: np.ndarray,
    visits: np.ndarray,
    to_centres: np.ndarray,
    whole: np.ndarray,
    limits: np.ndarray,
    keys: np.ndarray,
    found: np.ndarray,
) -> None:
    """Find the nearest rows to each row of `asking` (rows × width), in the lists `visits`.

    `values`, `rows` and `starts` are the `Panels` of all lists, `excess` has the mean excess in
    each panel, and `lengths` (panels × slots) is where each sum starts. `to_centres` (visits ×
    rows) holds the squared distances to the lists' centres. Row i reads all of a list that lies
    within `whole[i]`. In any other, it stops at the first panel where that distance plus the excess
    is above `limits[i]`.

    `keys` and `found` (rows × candidates) keep the best sums and their rows, in rising order. Four
    asking rows meet one panel at a time, so that their sums stay in registers.
    """
    last, spilled = keys.shape[1] - 1, np.zeros((1, PANEL), values.dtype)
    askers, margins = np.zeros(len(keys) + 4, np.int64), np.zeros(len(keys))
    all_margins, panel_excess = np.full((1, to_centres.shape[1]), -np.inf), excess.reshape(1, -1)
    for visit in range(len(visits)):
        first_panel, stop = starts[visits[visit]], starts[visits[visit] + 1]
        for i in range(len(keys)):
            squared_distance = to_centres[visit, i]
            all_margins[0, i] = (
                np.inf
                if (visit == 0) | (squared_distance <= whole[i])
                else limits[i] - squared_distance
            )
        n_askers, first_excess = 0, repeat_wide(panel_excess, 0, first_panel)
        for first in range(0, len(keys), PANEL):
            lanes = lanes_below(first_excess, load_wide(all_margins, 0, first))
            while lanes:
                i, lanes = first + trailing_zeros(lanes), lanes & (lanes - 1)
                askers[n_askers], margins[n_askers] = i, all_margins[0, i]
                n_askers += 1
        for panel in range(first_panel, stop):
            n_before, n_askers, least = n_askers, 0, excess[panel]
            for place in range(n_before):
                i, margin = askers[place], margins[place]
                askers[np.uint64(n_askers)], margins[np.uint64(n_askers)] = i, margin
                n_askers += margin >= least
            if n_askers == 0:
                break
            for first in range(0, n_askers, 4):
                i, j, k, m = four_from(askers, first)
                a = b = c = d = load_wide(lengths, panel, 0)
                column = 0
                while column < asking.shape[1]:  # LLVM would unroll a `for`, and lack registers
                    row = load_wide(values, panel, PANEL * column)
                    a = add_term(a, row, repeat_wide(asking, i, column))
                    b = add_term(b, row, repeat_wide(asking, j, column))
                    c = add_term(c, row, repeat_wide(asking, k, column))
                    d = add_term(d, row, repeat_wide(asking, m, column))
                    column += 1
                if not (
                    lanes_below(a, repeat_wide(keys, i, last))
                    | lanes_below(b, repeat_wide(keys, j, last))
                    | lanes_below(c, repeat_wide(keys, k, last))
                    | lanes_below(d, repeat_wide(keys, m, last))
                ):
                    continue
                sums = a, b, c, d
                for member in range(min(4, n_askers - first)):
                    asker = askers[first + member]
                    nearer = lanes_below(sums[member], repeat_wide(keys, asker, last))
                    if nearer:
                        store(spilled, 0, 0, sums[member])
                        insert(spilled, nearer, rows, PANEL * panel, keys, found, asker)
