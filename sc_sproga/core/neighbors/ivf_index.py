"""An inverted-file (IVF) index: the rows sorted into lists of a few hundred around a centre."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..graph.memory_order import divide_by_position
from ..groups import Groups
from ..machine.compiled import vector_kernel
from ..machine.threads import bounds_every, over_range, over_shares
from ..machine.vectors import prefetch_row
from .scan import Panels, all_squared_distances, scan

# In a round of K-means, a row chooses among this many lists near its own.
_N_CHOICES = 256
# A larger list, as of duplicates, is cut into several.
_LARGEST_LIST = 1024
_FIRST_SIZE = 512
_LOOKAHEAD, _LISTS_PER_SHARE = 8, 8
# More than the relative error of a squared distance in float32.
_ROUNDING = 1e-4


class IvfIndex(NamedTuple):
    panels: Panels
    sizes: np.ndarray
    centres: np.ndarray
    squared_distances: np.ndarray
    """The squared distance from each of `members` to its centre."""

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        order: np.ndarray,
        n_rounds: int,
        report: Callable[[float], None] | None = None,
        *,
        are_large: bool = False,
    ) -> Self:
        """`order` lists the rows of `X` in an order that does not depend on the input's.

        The lists come from repeated 2-means, and then `n_rounds` of K-means.
        """
        places, sizes = divide_by_position(X, order, _LARGEST_LIST if are_large else _FIRST_SIZE)
        members = order[places]
        for rounds_left in range(n_rounds, -1, -1):
            sizes = _capped(sizes)
            index = cls(Panels.of(X, members, sizes), sizes, *_describe(X, members, sizes))
            if rounds_left:
                moved = index._nearest_centres()
                groups = Groups.of(np.cumsum(np.bincount(moved) > 0)[moved] - 1)
                members, sizes = members[groups.members], np.diff(groups.starts)
                del index
            if report:
                report(1 - rounds_left / (n_rounds + 1))
        return index

    @property
    def members(self) -> np.ndarray:
        """The rows, list after list."""
        return np.asarray(self.panels.rows[self.panels.rows >= 0], np.int64)

    @property
    def firsts(self) -> np.ndarray:
        """Where each list starts in `members`."""
        return np.asarray(self.sizes.cumsum() - self.sizes)

    def around(self, list_id: int, count: int) -> np.ndarray:
        """The `count` lists whose centres are nearest, from this one on."""
        squared_distances = _squared_distances_from(self.centres, self.centres[list_id])
        squared_distances[list_id] = -1
        order = np.arange(len(squared_distances))
        if count < len(squared_distances):
            order = np.flatnonzero(
                squared_distances <= np.partition(squared_distances, count)[count]
            )
        return np.asarray(order[np.argsort(squared_distances[order], kind="stable")[:count]])

    def nearest_to(self, asking: "IvfIndex", list_id: int, count: int) -> np.ndarray:
        """The rows that are exactly nearest to each row in one list of `asking`."""
        own = asking.panels.of_list(list_id)
        return scan(own, self.panels, count, *self.visits_from(asking, list_id)).rows

    def visits_from(self, asking: "IvfIndex", list_id: int) -> tuple[np.ndarray, np.ndarray]:
        """All lists, nearest first, and the least squared distance of each from each asking row.

        Two rows are at least as far apart as their shadows on the line between their centres,
        which rules out most lists once the nearest have been read.
        """
        own, centre = asking.panels.of_list(list_id), asking.centres[list_id]
        apart = _squared_distances_from(self.centres, centre)
        visits = np.argsort(apart, kind="stable")
        # ‖x − centre‖² − ‖x − other centre‖² is the shadow of x, times twice their distance.
        to_centre = all_squared_distances(
            Panels.of(asking.centres, np.array([list_id])), self.panels
        )[0]
        shadows = (1 - _ROUNDING) * to_centre[self.panels.rows >= 0] - (
            1 + _ROUNDING
        ) * self.squared_distances
        to_others = all_squared_distances(Panels.of(self.centres, visits), own)[:, : own.n_rows]
        own_squared_distances = asking.squared_distances[asking.firsts[list_id] :][: own.n_rows]
        own_shadows = (1 + _ROUNDING) * own_squared_distances - (1 - _ROUNDING) * to_others
        gaps = np.maximum(np.minimum.reduceat(shadows, self.firsts)[visits, None] - own_shadows, 0)
        bounds = (gaps / (2 * np.sqrt(np.where(apart > 0, apart, np.inf))[visits, None])) ** 2
        return visits, bounds.astype(np.float64)

    def _nearest_centres(self) -> np.ndarray:
        """The new list of each row, in the order of the present lists."""
        moved = [np.empty(0)] * len(self.sizes)

        def choose(start: int, stop: int) -> None:
            for list_id in range(start, stop):
                centres = Panels.of(self.centres, self.around(list_id, _N_CHOICES))
                moved[list_id] = scan(self.panels.of_list(list_id), centres, 1).rows[:, 0]

        shares = bounds_every(_LISTS_PER_SHARE, len(self.sizes))
        over_shares(choose, shares, _N_CHOICES * self.panels.values.size)
        return np.concatenate(moved)


def _capped(sizes: np.ndarray) -> np.ndarray:
    counts = -(-sizes // _LARGEST_LIST)
    capped = np.repeat(sizes // counts, counts)
    capped[counts.cumsum() - 1] += sizes % counts
    return capped


def _describe(X: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The centres, and each member's squared distance to its own."""
    centres, squared_distances = np.empty((len(sizes), X.shape[1]), X.dtype), np.empty(len(members))
    starts = np.append(0, sizes.cumsum())
    over_range(_measure, len(sizes), 2 * X.size, X, members, starts, centres, squared_distances)
    return centres, squared_distances


@vector_kernel
def _measure(
    start: int,
    stop: int,
    X: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    centres: np.ndarray,
    squared_distances: np.ndarray,
) -> None:
    """Write each list's mean to `centres` (lists × width), and its rows' squared distances to it.

    List l has the rows `members[starts[l] : starts[l + 1]]` of `X` (rows × width).
    `squared_distances` is in the order of `members`.
    """
    for list_id in range(start, stop):
        rows, total = members[starts[list_id] : starts[list_id + 1]], np.zeros(X.shape[1])
        for place, i in enumerate(rows):
            prefetch_row(X, rows[min(place + _LOOKAHEAD, len(rows) - 1)])
            for k in range(X.shape[1]):
                total[k] += X[i, k]
        for k in range(X.shape[1]):
            centres[list_id, k] = total[k] / len(rows)
        for place, i in enumerate(rows):
            squared_distance = 0.0
            for k in range(X.shape[1]):
                squared_distance += (np.float64(X[i, k]) - centres[list_id, k]) ** 2
            squared_distances[starts[list_id] + place] = squared_distance


@vector_kernel
def _squared_distances_from(centres: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """From `centre` (width) to each of `centres` (lists × width)."""
    squared_distances = np.empty(len(centres), centres.dtype)
    for other in range(len(centres)):
        squared_distance = centres.dtype.type(0)
        for k in range(centres.shape[1]):
            squared_distance += (centres[other, k] - centre[k]) * (centres[other, k] - centre[k])
        squared_distances[other] = squared_distance
    return squared_distances
