"""What the values of a matrix are: counts, other linear values, logarithms or scaled."""

from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..machine.threads import side_by_side
from .blocks import Block, csr_of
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
_CHUNK, _PER_TASK = 2**16, 2**22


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
        values = block.ravel("K") if isinstance(block, np.ndarray) else block.data
        parts = np.array_split(values, max(1, len(values) // _PER_TASK))
        tallies = side_by_side(4 * len(values), *(partial(_tally, part) for part in parts))
        lows, highs, *counts = zip(*tallies, strict=True)
        with np.errstate(all="ignore"):  # the caller reports values that are not finite
            totals = (
                row_totals(block)[0]
                if sparse.issparse(block)
                else block.sum(axis=1, dtype=np.float64)
            )
            positive, total = totals[totals > 0], float(totals.sum())
        cell_totals = float(positive.min(initial=np.inf)), float(positive.max(initial=0))
        n_nonzero, n_fractional, n_log2 = map(sum, counts)
        return cls(min(lows), max(highs), total, n_nonzero, n_fractional, n_log2, *cell_totals)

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


def _tally(values: np.ndarray) -> tuple[float, float, int, int, int]:
    """The first fields of `Values` but the total, from chunks that stay in the cache."""
    lowest = highest = 0.0
    n_nonzero = n_fractional = n_log2 = 0
    with np.errstate(all="ignore"):
        for first in range(0, len(values), _CHUNK):
            chunk = values[first : first + _CHUNK]
            lowest, highest = min(lowest, float(chunk.min())), max(highest, float(chunk.max()))
            is_fractional = chunk != np.rint(chunk)
            nonzero, fractional = np.count_nonzero(chunk != 0), np.count_nonzero(is_fractional)
            n_nonzero, n_fractional = n_nonzero + int(nonzero), n_fractional + int(fractional)
            if 0 < 2 * fractional < nonzero:
                powers = np.exp2(chunk[is_fractional])
                n_log2 += int((np.abs(powers - np.rint(powers)) < 0.01 * powers).sum())
    return lowest, highest, n_nonzero, n_fractional, n_log2
