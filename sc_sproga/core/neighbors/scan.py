"""The inner loop of the neighbour search: the cells of one list against those of others."""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..groups import ranges
from ..machine.compiled import inlined, kernel
from ..machine.threads import over_range
from ..machine.vectors import WIDE_LANES as PANEL
from ..machine.vectors import (
    add_squared_difference,
    empty_rows,
    lanes_below,
    load_wide,
    prefetch_row,
    repeat_wide,
    store,
)

_LEADING_COLUMNS = 10


class Panels(NamedTuple):
    """Rows in lists, laid out for `scan`.

    A panel holds `PANEL` rows, transposed, so that one vector has one coordinate of them all. Each
    list fills whole panels, and its last row also stands in the empty slots. The values are
    floats, or int32 that each hold two coordinates (see `quantize`).
    """

    values: np.ndarray
    """Panels × (coordinates · `PANEL`)."""
    rows: np.ndarray
    """The row in each slot, or −1."""
    starts: np.ndarray
    """The first panel of each list, and the end of the last."""

    @classmethod
    def of(cls, X: np.ndarray, members: np.ndarray, sizes: np.ndarray | None = None) -> "Panels":
        """`members` lists rows of `X`, list after list. By default they form one list."""
        sizes = np.array([len(members)]) if sizes is None else sizes
        starts = np.append(0, np.cumsum(-(-sizes // PANEL)))
        rows = np.full(PANEL * starts[-1], -1, np.int32)
        rows[ranges(PANEL * starts[:-1], sizes)] = members
        values = empty_rows(starts[-1], PANEL * X.shape[1], X.dtype)
        over_range(_pack, len(values), 4 * values.size, X, rows, values)
        return cls(values, rows, starts)

    def slots(self, first: int, stop: int) -> slice:
        """The slots of the lists `first:stop`."""
        return slice(PANEL * self.starts[first], PANEL * self.starts[stop])

    def of_list(self, number: int) -> "Panels":
        """One list alone."""
        first, stop = self.starts[number : number + 2]
        return Panels(
            self.values[first:stop],
            self.rows[PANEL * first : PANEL * stop],
            np.array([0, stop - first]),
        )

    @property
    def n_rows(self) -> int:
        return int(np.count_nonzero(self.rows >= 0))

    def as_matrix(self) -> np.ndarray:
        """The rows of one list, laid out as usual."""
        rows = self.values.reshape(len(self.values), -1, PANEL).transpose(0, 2, 1)
        return np.ascontiguousarray(rows.reshape(len(self.rows), -1)[: self.n_rows])


class Nearest(NamedTuple):
    """For each asking row, the squared distances and rows of the nearest, nearest first."""

    squared_distances: np.ndarray
    rows: np.ndarray

    @classmethod
    def of_none(cls, n_rows: int, count: int, dtype: np.dtype) -> "Nearest":
        farthest = np.inf if dtype.kind == "f" else np.iinfo(dtype).max
        return cls(
            np.full((n_rows, count), farthest, dtype), np.full((n_rows, count), -1, np.int32)
        )


def scan(
    asking: Panels,
    targets: Panels,
    count: int,
    list_ids: np.ndarray | None = None,
    bounds: np.ndarray | None = None,
) -> Nearest:
    """The nearest rows to those of the one list `asking`, among `list_ids` of `targets` or all.

    An asking row passes over the list in place p if it has found enough rows within
    `bounds[p, row]`, the least squared distance that the list can have.
    """
    list_ids = np.arange(len(targets.starts) - 1) if list_ids is None else list_ids
    bounds = np.empty((0, 0)) if bounds is None else bounds
    nearest = Nearest.of_none(asking.n_rows, count, asking.values.dtype)
    room = np.zeros((1, PANEL), asking.values.dtype), *np.zeros((2, asking.n_rows + 4), np.int64)
    _scan(asking.values, *targets, list_ids, bounds, *room, *nearest)
    return nearest


def all_squared_distances(asking: Panels, targets: Panels) -> np.ndarray:
    """The squared distance from each row of one list to each slot of another."""
    squared_distances = np.empty((asking.n_rows, len(targets.rows)), asking.values.dtype)
    _all_squared_distances(asking.values, targets.values, squared_distances)
    return squared_distances


@kernel
def _pack(start: int, stop: int, X: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Copy rows of `X` (rows × width) into the panels `start:stop` of `values`.

    `rows` and `values` are as in `Panels`.
    """
    for panel in range(start, stop):
        row = 0
        for slot in range(PANEL):
            prefetch_row(X, rows[min(PANEL * (panel + 1) + slot, len(rows) - 1)])
            if rows[PANEL * panel + slot] >= 0:
                row = rows[PANEL * panel + slot]
            for k in range(X.shape[1]):
                values[panel, PANEL * k + slot] = X[row, k]


@inlined
def _add_squares(
    sums: Any, asking: np.ndarray, places: Any, values: np.ndarray, panel: int, k: int, stop: int
) -> Any:
    """Add the columns `k:stop` of a panel to its squared distances from four asking rows.

    Those start at `places`; more than four would not fit the registers of AVX2. Differences are
    squared directly, since ‖a‖² − 2a·b + ‖b‖² would cancel in float32.
    """
    a, b, c, d = sums
    while k < stop:  # LLVM would unroll a `for`, and run out of registers
        row = load_wide(values, panel, k)
        a = add_squared_difference(a, row, repeat_wide(asking, 0, places[0] + k))
        b = add_squared_difference(b, row, repeat_wide(asking, 0, places[1] + k))
        c = add_squared_difference(c, row, repeat_wide(asking, 0, places[2] + k))
        d = add_squared_difference(d, row, repeat_wide(asking, 0, places[3] + k))
        k += PANEL
    return a, b, c, d


@inlined
def _is_any_nearer(sums: Any, squared_distances: np.ndarray, askers: Any) -> bool:
    """Whether any of the sums is below the last entry in the list of its asking row."""
    last = squared_distances.shape[1] - 1
    return bool(
        lanes_below(sums[0], repeat_wide(squared_distances, askers[0], last))
        | lanes_below(sums[1], repeat_wide(squared_distances, askers[1], last))
        | lanes_below(sums[2], repeat_wide(squared_distances, askers[2], last))
        | lanes_below(sums[3], repeat_wide(squared_distances, askers[3], last))
    )


@inlined
def four_from(values: np.ndarray, first: int) -> Any:
    return values[first], values[first + 1], values[first + 2], values[first + 3]


@inlined
def _place_of(row: int, width: int) -> int:
    """Where a row's first coordinate stands, counted from the start of the panels."""
    return row // PANEL * width + row % PANEL


@kernel
def _all_squared_distances(
    asking: np.ndarray, values: np.ndarray, squared_distances: np.ndarray
) -> None:
    """Fill `squared_distances` (asking rows × slots), from the panels `asking` to `values`.

    Both are laid out as `Panels.values`.
    """
    zero, places = load_wide(np.zeros((1, PANEL), values.dtype), 0, 0), np.empty(4, np.int64)
    width = values.shape[1]
    for first in range(0, len(squared_distances), 4):
        for member in range(4):
            places[member] = _place_of(first + member, width)
        four = four_from(places, 0)
        for panel in range(len(values)):
            sums = _add_squares((zero, zero, zero, zero), asking, four, values, panel, 0, width)
            for member in range(min(4, len(squared_distances) - first)):
                store(squared_distances, first + member, PANEL * panel, sums[member])


@kernel
def _scan(
    asking: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    list_ids: np.ndarray,
    bounds: np.ndarray,
    spilled: np.ndarray,
    askers: np.ndarray,
    places: np.ndarray,
    squared_distances: np.ndarray,
    found: np.ndarray,
) -> None:
    """Find the nearest rows to each row in the panels `asking`, in the lists `list_ids`.

    `values`, `rows` and `starts` are the `Panels` of all lists. `bounds` (lists × asking rows) is
    as in `scan`, or empty. `squared_distances` and `found` (asking rows × count) keep the best so
    far, nearest first. Four asking rows meet one panel at a time, so that their sums stay in
    registers. `spilled` (1 × `PANEL`), `askers` and `places` (asking rows + 4) start as zeros.
    """
    last, zero, width = squared_distances.shape[1] - 1, load_wide(spilled, 0, 0), values.shape[1]
    lead = min(width, PANEL * _LEADING_COLUMNS)  # the leading PCs alone rule out most far rows
    for visit in range(len(list_ids)):
        n_askers = 0
        for i in range(len(squared_distances)):
            askers[n_askers], places[n_askers] = i, _place_of(i, width)
            n_askers += len(bounds) == 0 or squared_distances[i, last] > bounds[visit, i]
        for first in range(0, n_askers, 4):
            four, four_askers = four_from(places, first), four_from(askers, first)
            for panel in range(starts[list_ids[visit]], starts[list_ids[visit] + 1]):
                sums = _add_squares((zero, zero, zero, zero), asking, four, values, panel, 0, lead)
                if not _is_any_nearer(sums, squared_distances, four_askers):
                    continue
                sums = _add_squares(sums, asking, four, values, panel, lead, width)
                if not _is_any_nearer(sums, squared_distances, four_askers):
                    continue
                for member in range(4):
                    i = askers[first + member]
                    nearer = lanes_below(sums[member], repeat_wide(squared_distances, i, last))
                    if nearer and first + member < n_askers:
                        store(spilled, 0, 0, sums[member])
                        insert(spilled, nearer, rows, PANEL * panel, squared_distances, found, i)


@inlined
def insert(
    spilled: np.ndarray,
    lanes: int,
    rows: np.ndarray,
    first_slot: int,
    squared_distances: np.ndarray,
    found: np.ndarray,
    asker: int,
) -> None:
    """Put the given `lanes` of `spilled` in the list of `asker`. Of equals the first stays."""
    last, i = squared_distances.shape[1] - 1, np.uint64(asker)
    while lanes:
        lane, lanes = trailing_zeros(lanes), lanes & (lanes - 1)
        squared_distance, place = spilled[0, lane], last
        if squared_distance < squared_distances[i, last] and rows[first_slot + lane] >= 0:
            while place > 0 and squared_distances[i, np.uint64(place - 1)] > squared_distance:
                below, here = np.uint64(place - 1), np.uint64(place)
                squared_distances[i, here], found[i, here] = (
                    squared_distances[i, below],
                    found[i, below],
                )
                place -= 1
            squared_distances[i, place], found[i, place] = squared_distance, rows[first_slot + lane]
