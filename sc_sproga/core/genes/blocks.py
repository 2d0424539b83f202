"""The form in which kernels take rows of an expression matrix."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel
from ..machine.threads import bounds_every, over_shares, side_by_side

Block: TypeAlias = np.ndarray | sparse.csr_matrix
T = TypeVar("T")

_ENTRIES_PER_RUN = 2**20


def csr_of(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_matrix:
    """A matrix that shares the arrays. SciPy's constructor would scan them, and copy any view."""
    matrix = sparse.csr_matrix(shape, dtype=data.dtype)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def map_runs(function: Callable[[int, int], T], block: Block) -> list[T]:
    """`function(first, stop)` on threads, for runs of rows with about equally many entries."""
    n_rows = block.shape[0]
    bounds = bounds_every(max(1, _ENTRIES_PER_RUN * n_rows // max(block.size, 1)), n_rows)
    tasks = [partial(function, *pair) for pair in pairwise(bounds if n_rows else [0, 0])]
    return side_by_side(2 * block.size, *tasks)


def is_canonical(block: sparse.csr_matrix) -> bool:
    """`has_canonical_format`, found out on threads. As in SciPy, the matrix remembers it."""

    def of_rows(first: int, stop: int) -> bool:
        rows = csr_of(
            block.data,
            block.indices,
            block.indptr[first : stop + 1],
            (stop - first, block.shape[1]),
        )
        return bool(rows.has_canonical_format)

    if block.nnz > _ENTRIES_PER_RUN and not hasattr(block, "_has_canonical_format"):
        block.has_canonical_format = all(map_runs(of_rows, block))
    return bool(block.has_canonical_format)


def stack_rows(blocks: Sequence[Block]) -> Block:
    """The blocks below one another, copied on threads. One sparse block makes the result sparse."""
    if len(blocks) == 1:
        return blocks[0]
    if not any(map(sparse.issparse, blocks)):
        return np.concatenate(blocks)
    parts = [sparse.csr_matrix(b) if isinstance(b, np.ndarray) else b for b in blocks]
    first_rows = np.cumsum([0, *(part.shape[0] for part in parts)])
    first_entries = np.cumsum([0, *(part.nnz for part in parts)])
    size = int(first_entries[-1])
    dtype = np.result_type(*{part.dtype for part in parts})
    index_type = np.int32 if size < 2**31 else np.int64
    data, indices = np.empty(size, dtype), np.empty(size, index_type)
    indptr = np.zeros(first_rows[-1] + 1, index_type)

    def copy(number: int, _: int) -> None:
        part, entries = parts[number], slice(*first_entries[number : number + 2])
        data[entries], indices[entries] = part.data[: part.nnz], part.indices[: part.nnz]
        indptr[1:][slice(*first_rows[number : number + 2])] = part.indptr[1:] + entries.start

    over_shares(copy, range(len(parts) + 1), 2 * size)
    return csr_of(data, indices, indptr, (len(indptr) - 1, parts[0].shape[1]))


def has_repeated_entries(block: sparse.csr_matrix) -> bool:
    """Whether an element is stored twice, as SciPy allows: its value is then the sum."""
    if is_canonical(block):
        return False
    return bool(_repeats_a_column(block.indptr, block.indices, np.full(block.shape[1], -1)))


@kernel
def _repeats_a_column(indptr: np.ndarray, indices: np.ndarray, last_row: np.ndarray) -> bool:
    """Whether a CSR row lists a column twice. `last_row` (genes) starts at −1.

    Rows that are merely unsorted are common, and need no sorted copy for this test.
    """
    for i in range(len(indptr) - 1):
        for k in indices[indptr[i] : indptr[i + 1]]:
            if last_row[k] == i:
                return True
            last_row[k] = i
    return False
