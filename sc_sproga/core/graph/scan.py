"""The inner loop of the neighbour search: the cells of one bucket against those of others."""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..machine.compiled import inlined, kernel
from ..machine.threads import over_range
from ..machine.vectors import WIDE_LANES as PANEL
from ..machine.vectors import (
    add_squared_difference,
    empty_rows,
    lanes_below,
    load_wide,
    repeat_wide,
    store,
)

_ROWS_AT_ONCE = 2**14
_LEADING_COLUMNS = 10


class Panels(NamedTuple):
    """Rows in buckets, laid out for `scan`.

    A panel holds `PANEL` rows, transposed, so that one vector has one coordinate of them all. Each
    bucket fills whole panels, and its last row also stands in the empty slots. The values are
    floats, or int32 that each hold two coordinates (see `quantised`).
    """

    values: np.ndarray
    """Panels × (coordinates · `PANEL`)."""
    rows: np.ndarray
    """The row in each slot, or −1."""
    starts: np.ndarray
    """The first panel of each bucket, and the end of the last."""

    @classmethod
    def of(cls, X: np.ndarray, members: np.ndarray, sizes: np.ndarray | None = None) -> "Panels":
        """`members` lists rows of `X`, bucket after bucket. By default they form one bucket."""
        sizes = np.array([len(members)]) if sizes is None else sizes
        starts = np.append(0, np.cumsum(-(-sizes // PANEL)))
        shifts = PANEL * starts[:-1] - np.append(0, sizes.cumsum()[:-1])
        rows = np.full(PANEL * starts[-1], -1, np.int32)
        rows[np.arange(len(members)) + np.repeat(shifts, sizes)] = members
        values = empty_rows(starts[-1], PANEL * X.shape[1], X.dtype)
        over_range(_pack, len(values), 4 * values.size, X, rows, values)
        return cls(values, rows, starts)

    def slots(self, first: int, stop: int) -> slice:
        """Those of the buckets `first:stop`."""
        return slice(PANEL * self.starts[first], PANEL * self.starts[stop])

    def bucket(self, number: int) -> "Panels":
        """One bucket alone."""
        first, stop = self.starts[number : number + 2]
        return Panels(
            self.values[first:stop],
            self.rows[PANEL * first : PANEL * stop],
            np.array([0, stop - first]),
        )

    @property
    def n_rows(self) -> int:
        return int(np.count_nonzero(self.rows >= 0))


class Nearest(NamedTuple):
    """For each asking row, the squared distances and rows of the nearest, nearest first."""

    squares: np.ndarray
    rows: np.ndarray


def quantised(X: np.ndarray, origin: np.ndarray, step: float) -> np.ndarray:
    """`X` in whole steps from `origin`, two columns to an int32, which halves the work."""
    pairs = np.zeros((len(X), X.shape[1] + X.shape[1] % 2), np.int16)
    for first in range(0, len(X), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        pairs[rows, : X.shape[1]] = np.rint((X[rows] - origin) / step)
    return pairs.view(np.int32)


def finest_step(spans: np.ndarray) -> float:
    """The least step at which no coordinate overflows int16, and no squared distance int32."""
    return float(max(spans.max() / 32_000, np.linalg.norm(spans) / (45_000 - np.sqrt(len(spans)))))


def scan(
    asking: Panels,
    targets: Panels,
    count: int,
    buckets: np.ndarray | None = None,
    *,
    bounds: np.ndarray | None = None,
    wanted: np.ndarray | None = None,
) -> Nearest:
    """The nearest rows to those of the one bucket `asking`, among `buckets` of `targets` or all.

    An asking row passes over the bucket in place p if `wanted[p, row]` is false, or if it has found
    enough rows within `bounds[p]`, the least squared distance that the bucket can have.
    """
    buckets = np.arange(len(targets.starts) - 1) if buckets is None else buckets
    bounds = np.zeros(len(buckets)) if bounds is None else bounds
    wanted = np.empty((0, 0), bool) if wanted is None else wanted
    dtype, shape = asking.values.dtype, (asking.n_rows, count)
    farthest = np.inf if dtype.kind == "f" else np.iinfo(dtype).max
    nearest = Nearest(np.full(shape, farthest, dtype), np.full(shape, -1, np.int32))
    _scan(asking.values, *targets, buckets, bounds, wanted, *nearest)
    return nearest


def all_squares(asking: Panels, targets: Panels) -> np.ndarray:
    """The squared distance from each row of one bucket to each row of another."""
    squares = np.empty((asking.n_rows, len(targets.rows)), asking.values.dtype)
    _all_squares(asking.values, targets.values, squares)
    return squares[:, : targets.n_rows]


@kernel
def _pack(start: int, stop: int, X: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    for panel in range(start, stop):
        row = 0
        for slot in range(PANEL):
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
def _is_any_nearer(sums: Any, squares: np.ndarray, askers: Any) -> bool:
    """Whether any of the sums is below the last entry in the list of its asking row."""
    last = squares.shape[1] - 1
    return bool(
        lanes_below(sums[0], repeat_wide(squares, askers[0], last))
        | lanes_below(sums[1], repeat_wide(squares, askers[1], last))
        | lanes_below(sums[2], repeat_wide(squares, askers[2], last))
        | lanes_below(sums[3], repeat_wide(squares, askers[3], last))
    )


@inlined
def _four_from(values: np.ndarray, first: int) -> Any:
    return values[first], values[first + 1], values[first + 2], values[first + 3]


@inlined
def _place_of(row: int, width: int) -> int:
    """Where a row's first coordinate stands, counted from the start of the panels."""
    return row // PANEL * width + row % PANEL


@kernel
def _all_squares(asking: np.ndarray, values: np.ndarray, squares: np.ndarray) -> None:
    zero, places = load_wide(np.zeros((1, PANEL), values.dtype), 0, 0), np.empty(4, np.int64)
    width = values.shape[1]
    for first in range(0, len(squares), 4):
        for member in range(4):
            places[member] = _place_of(first + member, width)
        four = _four_from(places, 0)
        for panel in range(len(values)):
            sums = _add_squares((zero, zero, zero, zero), asking, four, values, panel, 0, width)
            for member in range(min(4, len(squares) - first)):
                store(squares, first + member, PANEL * panel, sums[member])


@kernel
def _scan(
    asking: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    buckets: np.ndarray,
    bounds: np.ndarray,
    wanted: np.ndarray,
    squares: np.ndarray,
    found: np.ndarray,
) -> None:
    """Four asking rows meet one panel at a time. Their distances rarely leave the registers."""
    last, spilled = squares.shape[1] - 1, np.zeros((1, PANEL), values.dtype)
    zero, width = load_wide(spilled, 0, 0), values.shape[1]
    # The leading PCs alone rule out most far rows. A row that probes meets only near ones.
    lead = width if len(wanted) else min(width, PANEL * _LEADING_COLUMNS)
    askers, places = np.zeros(len(squares) + 4, np.int64), np.zeros(len(squares) + 4, np.int64)
    for visit in range(len(buckets)):
        n_askers = 0
        for i in range(len(squares)):
            askers[n_askers], places[n_askers] = i, _place_of(i, width)
            n_askers += (len(wanted) == 0 or wanted[visit, i]) & (squares[i, last] > bounds[visit])
        for first in range(0, n_askers, 4):
            four, four_askers = _four_from(places, first), _four_from(askers, first)
            for panel in range(starts[buckets[visit]], starts[buckets[visit] + 1]):
                sums = _add_squares((zero, zero, zero, zero), asking, four, values, panel, 0, lead)
                if not _is_any_nearer(sums, squares, four_askers):
                    continue
                sums = _add_squares(sums, asking, four, values, panel, lead, width)
                if not _is_any_nearer(sums, squares, four_askers):
                    continue
                for member in range(4):
                    i = askers[first + member]
                    nearer = lanes_below(sums[member], repeat_wide(squares, i, last))
                    if nearer and first + member < n_askers:
                        store(spilled, 0, 0, sums[member])
                        _insert(spilled, nearer, rows, PANEL * panel, squares, found, i)


@inlined
def _insert(
    spilled: np.ndarray,
    lanes: int,
    rows: np.ndarray,
    first_slot: int,
    squares: np.ndarray,
    found: np.ndarray,
    asker: int,
) -> None:
    """Put the given `lanes` of `spilled` in the list of `asker`. Of equals the first stays."""
    last, i = squares.shape[1] - 1, np.uint64(asker)
    while lanes:
        lane, lanes = trailing_zeros(lanes), lanes & (lanes - 1)
        square, place = spilled[0, lane], last
        if square < squares[i, last] and rows[first_slot + lane] >= 0:
            while place > 0 and squares[i, np.uint64(place - 1)] > square:
                below, here = np.uint64(place - 1), np.uint64(place)
                squares[i, here], found[i, here] = squares[i, below], found[i, below]
                place -= 1
            squares[i, place], found[i, place] = square, rows[first_slot + lane]
