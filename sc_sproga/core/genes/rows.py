"""What is done to each cell's row of a block: its totals, and scaling it."""

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel
from ..machine.threads import over_rows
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


def divided_rows(block: Block, divisors: np.ndarray) -> Block:
    """In float32. A sparse result shares its indices with `block`."""
    divisors = divisors.astype(np.float32)
    if isinstance(block, np.ndarray):
        return np.divide(block, divisors[:, None], dtype=np.float32)
    data = np.empty(len(block.data), np.float32)
    over_rows(_divide_rows, block.indptr, 2, block.indptr, block.data, divisors, data)
    return sparse.csr_matrix((data, block.indices, block.indptr), block.shape)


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
