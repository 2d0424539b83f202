"""Rows sorted into compact buckets of a few hundred, and which buckets lie near which."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..machine.compiled import vector_kernel
from ..machine.threads import over_range
from ..machine.vectors import prefetch_row
from .adjacency import Groups
from .memory_order import divide_by_position
from .scan import Panels, all_squares, scan

# In a round of K-means, a row chooses among this many buckets near its own.
_N_CHOICES = 256
# A larger bucket, as of duplicates, is cut into several.
_LARGEST_BUCKET = 1024
_FIRST_SIZE = 512
_LOOKAHEAD = 8
# More than the relative error of a squared distance in float32.
_ROUNDING = 1e-4


class Buckets(NamedTuple):
    panels: Panels
    sizes: np.ndarray
    centres: np.ndarray
    squares: np.ndarray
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

        The buckets come from repeated 2-means, and then `n_rounds` of K-means.
        """
        places, sizes = divide_by_position(X, order, _LARGEST_BUCKET if are_large else _FIRST_SIZE)
        members = order[places]
        for rounds_left in range(n_rounds, -1, -1):
            sizes = _capped(sizes)
            buckets = cls(Panels.of(X, members, sizes), sizes, *_describe(X, members, sizes))
            if rounds_left:
                moved = buckets._nearest_centres()
                groups = Groups.of(np.cumsum(np.bincount(moved) > 0)[moved] - 1)
                members, sizes = members[groups.members], np.diff(groups.starts)
                del buckets
            if report:
                report(1 - rounds_left / (n_rounds + 1))
        return buckets

    @property
    def members(self) -> np.ndarray:
        """The rows, bucket after bucket."""
        return np.asarray(self.panels.rows[self.panels.rows >= 0], np.int64)

    @property
    def firsts(self) -> np.ndarray:
        """Where each bucket starts in `members`."""
        return np.asarray(self.sizes.cumsum() - self.sizes)

    def around(self, bucket: int, count: int) -> np.ndarray:
        """The `count` buckets whose centres are nearest, from this one on."""
        squares = _squares_from(self.centres, self.centres[bucket])
        squares[bucket] = -1
        order = np.arange(len(squares))
        if count < len(squares):
            order = np.flatnonzero(squares <= np.partition(squares, count)[count])
        return np.asarray(order[np.argsort(squares[order], kind="stable")[:count]])

    def nearest_to(self, asking: "Buckets", bucket: int, count: int) -> np.ndarray:
        """The rows that are exactly nearest to each row in one bucket of `asking`."""
        own = asking.panels.bucket(bucket)
        return scan(own, self.panels, count, *self.visits_from(asking, bucket)).rows

    def visits_from(self, asking: "Buckets", bucket: int) -> tuple[np.ndarray, np.ndarray]:
        """All buckets, nearest first, and the least squared distance of each from each asking row.

        Two rows are at least as far apart as their shadows on the line between their centres,
        which rules out most buckets once the nearest have been read.
        """
        own, centre = asking.panels.bucket(bucket), asking.centres[bucket]
        apart = _squares_from(self.centres, centre)
        visits = np.argsort(apart, kind="stable")
        # ‖x − centre‖² − ‖x − other centre‖² is the shadow of x, times twice their distance.
        to_centre = all_squares(Panels.of(asking.centres, np.array([bucket])), self.panels)[0]
        shadows = (1 - _ROUNDING) * to_centre[self.panels.rows >= 0] - (
            1 + _ROUNDING
        ) * self.squares
        to_others = all_squares(Panels.of(self.centres, visits), own)[:, : own.n_rows]
        own_squares = asking.squares[asking.firsts[bucket] :][: own.n_rows]
        own_shadows = (1 + _ROUNDING) * own_squares - (1 - _ROUNDING) * to_others
        gaps = np.maximum(np.minimum.reduceat(shadows, self.firsts)[visits, None] - own_shadows, 0)
        bounds = (gaps / (2 * np.sqrt(np.where(apart > 0, apart, np.inf))[visits, None])) ** 2
        return visits, bounds.astype(np.float64)

    def _nearest_centres(self) -> np.ndarray:
        """The new bucket of each row, in the order of the present buckets."""
        moved = [np.empty(0)] * len(self.sizes)

        def choose(start: int, stop: int) -> None:
            for bucket in range(start, stop):
                centres = Panels.of(self.centres, self.around(bucket, _N_CHOICES))
                moved[bucket] = scan(self.panels.bucket(bucket), centres, 1).rows[:, 0]

        over_range(choose, len(self.sizes), _N_CHOICES * self.panels.values.size)
        return np.concatenate(moved)


def _capped(sizes: np.ndarray) -> np.ndarray:
    counts = -(-sizes // _LARGEST_BUCKET)
    capped = np.repeat(sizes // counts, counts)
    capped[counts.cumsum() - 1] += sizes % counts
    return capped


def _describe(X: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """The centres, and each member's squared distance to its own."""
    centres, squares = np.empty((len(sizes), X.shape[1]), X.dtype), np.empty(len(members))
    starts = np.append(0, sizes.cumsum())
    over_range(_measure, len(sizes), 2 * X.size, X, members, starts, centres, squares)
    return centres, squares


@vector_kernel
def _measure(
    start: int,
    stop: int,
    X: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    centres: np.ndarray,
    squares: np.ndarray,
) -> None:
    for bucket in range(start, stop):
        rows, total = members[starts[bucket] : starts[bucket + 1]], np.zeros(X.shape[1])
        for place, i in enumerate(rows):
            prefetch_row(X, rows[min(place + _LOOKAHEAD, len(rows) - 1)])
            for k in range(X.shape[1]):
                total[k] += X[i, k]
        for k in range(X.shape[1]):
            centres[bucket, k] = total[k] / len(rows)
        for place, i in enumerate(rows):
            square = 0.0
            for k in range(X.shape[1]):
                square += (np.float64(X[i, k]) - centres[bucket, k]) ** 2
            squares[starts[bucket] + place] = square


@vector_kernel
def _squares_from(centres: np.ndarray, centre: np.ndarray) -> np.ndarray:
    squares = np.empty(len(centres), centres.dtype)
    for other in range(len(centres)):
        square = centres.dtype.type(0)
        for k in range(centres.shape[1]):
            square += (centres[other, k] - centre[k]) * (centres[other, k] - centre[k])
        squares[other] = square
    return squares
