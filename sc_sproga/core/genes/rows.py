"""What is done to each cell's row of a block: its totals, and scaling it."""

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel
from ..machine.threads import over_range, over_rows
from .blocks import Block


def row_totals(block: Block, genes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each row, and its number of non-zeros, in the mask `genes` or in all."""
    genes = np.ones(block.shape[1], bool) if genes is None else genes
    if isinstance(block, np.ndarray):
        part = block if genes.all() else block[:, genes]
        return part.sum(axis=1, dtype=np.float64), np.count_nonzero(part, axis=1)
    totals, counts = np.empty(block.shape[0]), np.empty(block.shape[0], np.int64)
    over_rows(
        _sum_rows, block.indptr, 2, block.indptr, block.indices, block.data, genes, totals, counts
    )
    return totals, counts


def normalised_logarithms(block: Block, divisors: np.ndarray) -> Block:
    """log(1 + value / the row's divisor), in float32 as in Scanpy. A negative value gets no log."""
    divisors = divisors.astype(np.float32)
    if isinstance(block, np.ndarray):
        result = entries = np.divide(block, divisors[:, None], dtype=np.float32, order="C")
    else:
        entries = np.empty(len(block.data), np.float32)
        over_rows(_divide_rows, block.indptr, 2, block.indptr, block.data, divisors, entries)
        # With indices of its own, or sorting one matrix in place would scramble the other.
        result = sparse.csr_matrix(
            (entries, block.indices.copy(), block.indptr.copy()), block.shape
        )
    over_range(_take_logarithms, entries.size, 4 * entries.size, entries.reshape(-1))
    return result


def without_logarithms(block: Block, base: float) -> Block:
    """The inverse of log(1 + value) to `base`. A sparse result shares its indices with `block`."""
    entries = block if isinstance(block, np.ndarray) else block.data
    with np.errstate(over="ignore"):
        entries = np.expm1(entries if base == np.e else entries * np.log(base))
    if isinstance(block, np.ndarray):
        return entries
    return sparse.csr_matrix((entries, block.indices, block.indptr), block.shape)


def least_positive(block: Block) -> np.ndarray:
    """The lowest value above zero in each row, or infinity."""
    rows = sparse.csr_matrix(block)
    entries = np.append(np.where(rows.data > 0, rows.data, np.inf), np.inf)
    least = np.minimum.reduceat(entries, rows.indptr[:-1])
    return np.where(np.diff(rows.indptr) > 0, least, np.inf)


def _take_logarithms(start: int, stop: int, entries: np.ndarray) -> None:
    own = entries[start:stop]
    np.log1p(own, out=own, where=True if own.min(initial=0) >= 0 else own > 0)


@kernel
def _sum_rows(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    genes: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
) -> None:
    for i in range(start, stop):
        total, count = 0.0, 0
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value = np.float64(data[e]) * genes[np.uint64(indices[e])]
            total, count = total + value, count + (value != 0)
        totals[i], counts[i] = total, count


@kernel
def _divide_rows(
    start: int,
    stop: int,
    indptr: np.ndarray,
    data: np.ndarray,
    divisors: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(start, stop):
        divisor = divisors[i]
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[e] = np.float32(data[e]) / divisor
