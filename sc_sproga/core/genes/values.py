"""What the values of a matrix are: counts, other linear values, logarithms or scaled."""

from functools import partial, reduce
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..machine.compiled import vector_kernel
from .blocks import Block, csr_of, map_runs
from .rows import row_totals

Kind = Literal["counts", "fractional counts", "linear", "logarithms", "scaled"]

DESCRIPTIONS = {
    "counts": "raw counts",
    "fractional counts": "raw counts, some of them fractional",
    "linear": "linear values (TPM, RPKM or corrected counts)",
    "logarithms": "logarithms",
    "scaled": "scaled values",
}
# No logarithm of expression is this high: it is log₂ of a billion.
ABOVE_ALL_LOGARITHMS = 30.0
# Only deep data has logarithms above this, and then the mean is not far below the highest.
_ABOVE_SHALLOW_LOGARITHMS, _LONG_TAIL = 16.0, 6.0
LEAST_TELLING = 20
"""So many non-zero values show on which scale a single cell is."""


class Values(NamedTuple):
    """A summary of all values in a matrix. The summaries of its blocks add up with `plus`."""

    lowest: float
    highest: float
    total: float
    n_nonzero: int
    n_fractional: int
    n_log2_of_counts: int
    """How many of the fractional values are log₂ of a whole number."""
    least_cell_total: float
    greatest_cell_total: float
    """The lowest and the highest total, among the cells whose total is above 0."""

    @classmethod
    def of(cls, block: Block) -> Self:
        return reduce(cls.plus, map_runs(partial(cls._of_rows, block), block))

    @classmethod
    def _of_rows(cls, block: Block, first: int, stop: int) -> Self:
        if isinstance(block, np.ndarray):
            indptr, data = block.shape[1] * np.arange(stop - first + 1), block[first:stop].ravel()
        else:
            indptr, data = block.indptr[first : stop + 1].astype(np.int64), block.data
        totals, n_log2 = np.empty(stop - first), 0
        lowest, highest, n_nonzero, n_fractional = _tally(indptr, data, totals)
        with np.errstate(all="ignore"):  # the caller reports values that are not finite
            if 0 < 2 * n_fractional < n_nonzero:
                values = data[indptr[0] : indptr[-1]]
                powers = np.exp2(values[values != np.rint(values)])
                n_log2 = int((np.abs(powers - np.rint(powers)) < 0.01 * powers).sum())
            positive, total = totals[totals > 0], float(totals.sum())
        cell_totals = float(positive.min(initial=np.inf)), float(positive.max(initial=0))
        return cls(lowest, highest, total, n_nonzero, n_fractional, n_log2, *cell_totals)

    def plus(self, other: Self) -> Self:
        return type(self)(
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            self.total + other.total,
            self.n_nonzero + other.n_nonzero,
            self.n_fractional + other.n_fractional,
            self.n_log2_of_counts + other.n_log2_of_counts,
            min(self.least_cell_total, other.least_cell_total),
            max(self.greatest_cell_total, other.greatest_cell_total),
        )

    @property
    def kind(self) -> Kind:
        """The kind of values, judged without any of Scanpy's notes."""
        if self.lowest < 0:
            return "scaled"
        if self.highest <= 1:
            return "logarithms"  # or as good as: log1p would barely change them
        if not self.n_fractional:
            return "counts"
        # log₂(1 + count) is whole for the counts 1, 3, 7, …, and so for most values.
        is_log2 = self.n_log2_of_counts > 0.95 * self.n_fractional
        is_too_high = self.highest > ABOVE_ALL_LOGARITHMS
        if 2 * self.n_fractional < self.n_nonzero and (is_too_high or not is_log2):
            return "fractional counts"
        tail = self.highest / (self.total / self.n_nonzero)
        has_long_tail = self.highest > _ABOVE_SHALLOW_LOGARITHMS and tail > _LONG_TAIL
        is_normalised = tail > 2 and self.greatest_cell_total < 1.001 * self.least_cell_total
        return "linear" if is_too_high or has_long_tail or is_normalised else "logarithms"


def scales_of_cells(block: Block, _: np.ndarray) -> np.ndarray:
    """Two columns: whether a cell plainly holds counts, and whether it plainly holds logarithms."""
    rows = sparse.csr_matrix(block)

    def count(is_counted: np.ndarray) -> np.ndarray:
        return row_totals(csr_of(is_counted.view(np.uint8), rows.indices, rows.indptr, rows.shape))[
            0
        ]

    n_nonzero, n_fractional = count(rows.data != 0), count(rows.data != np.rint(rows.data))
    is_telling = n_nonzero >= LEAST_TELLING
    has_logarithms = (n_fractional > 0.95 * n_nonzero) & ~(
        count(rows.data > ABOVE_ALL_LOGARITHMS) > 0
    )
    has_counts = (n_fractional == 0) & (count(rows.data > 1) > 0)
    return np.column_stack([is_telling & has_counts, is_telling & has_logarithms])


@vector_kernel
def _tally(
    indptr: np.ndarray, data: np.ndarray, totals: np.ndarray
) -> tuple[float, float, int, int]:
    """The lowest and highest entry of CSR rows, and how many are not zero, and not whole.

    `totals` (rows) gets their sums. A running maximum would keep the loop from being vectorised,
    so the few rows that set a record are read again.
    """
    lowest = highest = 0.0
    n_nonzero = n_fractional = 0
    for i in range(len(totals)):
        first, stop, total, n_records = np.uint64(indptr[i]), np.uint64(indptr[i + 1]), 0.0, 0
        for e in range(first, stop):
            value = np.float64(data[e])
            total += value
            n_nonzero += int(value != 0)
            n_fractional += int(value != np.floor(value))
            n_records += int((value < lowest) | (value > highest))
        totals[i] = total
        for e in range(first, stop if n_records else first):
            value = np.float64(data[e])
            lowest, highest = min(lowest, value), max(highest, value)
    return lowest, highest, n_nonzero, n_fractional
