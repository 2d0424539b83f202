"""The form in which kernels take rows of an expression matrix."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel

Block: TypeAlias = np.ndarray | sparse.csr_matrix


def csr_of(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_matrix:
    """A matrix of these very arrays. SciPy's constructor would scan them, and copy any view."""
    matrix = sparse.csr_matrix(shape, dtype=data.dtype)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    return matrix


def has_repeated_entries(block: sparse.csr_matrix) -> bool:
    """Whether an element is stored twice, as SciPy allows: its value is then the sum."""
    if block.has_canonical_format:
        return False
    return bool(_repeats_a_column(block.indptr, block.indices, np.full(block.shape[1], -1)))


@kernel
def _repeats_a_column(indptr: np.ndarray, indices: np.ndarray, last_row: np.ndarray) -> bool:
    """Whether a CSR row lists a column twice. `last_row` (genes) starts at −1.

    Rows that are merely unsorted are common, and this spares them a sorted copy.
    """
    for i in range(len(indptr) - 1):
        for k in indices[indptr[i] : indptr[i + 1]]:
            if last_row[k] == i:
                return True
            last_row[k] = i
    return False
