"""What is done to each cell's row of a block: its totals, its scaling and its logarithms."""

import numpy as np
from scipy import sparse

from ..machine.compiled import inlined, kernel, vector_kernel
from ..machine.threads import over_range, over_rows
from .blocks import Block, csr_of

_SLOT_BITS = 8
# Fibonacci hashing: the highest bits of this product depend on all bits of the value.
_MULTIPLIER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(64 - _SLOT_BITS)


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
    """log(1 + value / the row's divisor), in float32 as in Scanpy. A negative value gets no log."""
    if isinstance(block, np.ndarray):
        indptr, data = block.shape[1] * np.arange(len(block) + 1), block.ravel()
    else:
        indptr, data = block.indptr, block.data
    divisors, entries = divisors.astype(np.float32), np.empty(len(data), np.float32)

    def of_rows(start: int, stop: int) -> None:
        _take_logarithms(start, stop, indptr, data, divisors, new_memo(), entries)

    over_rows(of_rows, indptr, 4)
    if isinstance(block, np.ndarray):
        return entries.reshape(block.shape)
    # With indices of its own, or sorting one matrix in place would scramble the other.
    indices = np.empty_like(block.indices)
    over_range(_copy, len(indices), len(indices), block.indices, indices)
    result = csr_of(entries, indices, indptr.copy(), block.shape)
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


def _copy(start: int, stop: int, source: np.ndarray, out: np.ndarray) -> None:
    out[start:stop] = source[start:stop]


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
    memo: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write log(1 + `data` / `divisors[i]`) to `out`, for the entries of each CSR row i."""
    for i in range(start, stop):
        divisor = divisors[i]
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value = np.float32(data[e]) / divisor
            out[e] = remembered_log1p(value, memo) if value > 0 else value


def new_memo() -> np.ndarray:
    """Slots × (argument, result), in which log1p or expm1 remembers its last results.

    A cell's counts take a few dozen distinct values, so nearly every logarithm has just been
    computed. Both functions take 0 to 0, so zeros are true entries.
    """
    return np.zeros((2**_SLOT_BITS, 2))


@inlined
def _slot_of(value: float) -> np.uint64:
    return (np.float64(value).view(np.uint64) * _MULTIPLIER) >> _SHIFT


@inlined
def remembered_log1p(value: float, memo: np.ndarray) -> float:
    """In the precision of `value`."""
    slot = _slot_of(value)
    if memo[slot, 0] != value:
        memo[slot, 0], memo[slot, 1] = value, np.log1p(value)
    return memo[slot, 1]  # type: ignore[no-any-return]


@inlined
def remembered_expm1(value: float, memo: np.ndarray) -> float:
    slot = _slot_of(value)
    if memo[slot, 0] != value:
        # exp is several times as fast as expm1, and away from 0 it is as accurate.
        memo[slot, 0], memo[slot, 1] = value, np.exp(value) - 1 if value > 0.1 else np.expm1(value)
    return memo[slot, 1]  # type: ignore[no-any-return]
