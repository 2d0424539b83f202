"""What is done to each cell's row of a block: its totals, its scaling and its logarithms."""

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import over_rows
from .blocks import Block, csr_of

# Nearly all counts are below this, so each cell's logarithms come from a short table.
_COUNTS_IN_TABLE = 32


def row_totals(block: Block, genes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each row, and its number of non-zeros, in the mask `genes` or in all."""
    genes = None if genes is None or genes.all() else genes
    if isinstance(block, np.ndarray):
        part = block if genes is None else block[:, genes]
        return part.sum(axis=1, dtype=np.float64), np.count_nonzero(part, axis=1)
    totals, counts = np.empty(block.shape[0]), np.empty(block.shape[0], np.int64)
    over_rows(
        _sum_rows, block.indptr, 2, block.indptr, block.indices, block.data, genes, totals, counts
    )
    return totals, counts


def normalised_logarithms(block: Block, divisors: np.ndarray) -> Block:
    """log(1 + value / the row's divisor), in float32 as in Scanpy. A negative value gets no log.

    A sparse result shares its indices with `block`.
    """
    if isinstance(block, np.ndarray):
        indptr, data = block.shape[1] * np.arange(len(block) + 1), block.ravel()
    else:
        indptr, data = block.indptr, block.data
    divisors, entries = divisors.astype(np.float32), np.empty(len(data), np.float32)

    def of_rows(start: int, stop: int) -> None:
        table = np.empty(_COUNTS_IN_TABLE, np.float32)
        _take_logarithms(start, stop, indptr, data, divisors, table, entries)

    over_rows(of_rows, indptr, 4)
    if isinstance(block, np.ndarray):
        return entries.reshape(block.shape)
    result = csr_of(entries, block.indices, indptr.copy(), block.shape)
    if block.has_canonical_format:
        result.has_canonical_format = True
    return result


def without_logarithms(block: Block, base: float) -> Block:
    """The inverse of log(1 + value) to `base`. A sparse result shares its indices with `block`."""
    entries = block if isinstance(block, np.ndarray) else block.data
    with np.errstate(over="ignore"):
        entries = np.expm1(entries if base == np.e else entries * np.log(base))
    if isinstance(block, np.ndarray):
        return entries
    return csr_of(entries, block.indices, block.indptr, block.shape)


def least_positive(block: Block) -> np.ndarray:
    """The lowest value above zero in each row, or infinity."""
    rows = sparse.csr_matrix(block)
    entries = np.append(np.where(rows.data > 0, rows.data, np.inf), np.inf)
    least = np.minimum.reduceat(entries, rows.indptr[:-1])
    return np.where(np.diff(rows.indptr) > 0, least, np.inf)


@vector_kernel
def _sum_rows(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    genes: np.ndarray | None,
    totals: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Write each CSR row's sum to `totals` (cells), and its number of non-zeros to `counts`.

    Only the columns in the mask `genes` count, or with `None` all.
    """
    for i in range(start, stop):
        total, count = 0.0, 0
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value = np.float64(data[e])
            if genes is not None:
                value *= genes[np.uint64(indices[e])]
            total, count = total + value, count + (value != 0)
        totals[i], counts[i] = total, count


@kernel
def _take_logarithms(
    start: int,
    stop: int,
    indptr: np.ndarray,
    data: np.ndarray,
    divisors: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write log(1 + `data` / `divisors[i]`) to `out`, for the entries of each CSR row i."""
    for i in range(start, stop):
        divisor, n_tabled = divisors[i], min(len(table), indptr[i + 1] - indptr[i])
        for count in range(n_tabled):
            table[count] = np.log1p(np.float32(count) / divisor)
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value = np.float32(data[e])
            if 0 <= value < n_tabled and np.int32(value) == value:
                out[e] = table[np.uint32(np.int32(value))]
            else:
                out[e] = np.log1p(value / divisor) if value > 0 else value / divisor
