"""Reading an expression matrix block by block, however it is stored."""

import warnings
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from anndata import AnnData
from scipy import sparse

from ...core.checks import as_writable
from ...core.genes.blocks import Block, has_repeated_entries, is_canonical
from ...core.machine.blas import single_threaded_blas
from ...core.machine.progress import track

T = TypeVar("T")

# The size of a block read from a file, counted as if it were dense.
_ENTRIES_PER_BLOCK = 2**25


def in_memory(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix)


def is_dask(matrix: Any) -> bool:
    return hasattr(matrix, "to_delayed")  # Dask is optional, so its types cannot be named


def is_split_by_genes(matrix: Any) -> bool:
    """Whether reading any rows of all genes would read the whole matrix."""
    if is_dask(matrix):
        return bool(matrix.numblocks[1] > 1 and matrix.numblocks[0] == 1)
    return not in_memory(matrix) and getattr(matrix, "format", None) == "csc"


def as_block(matrix: Any) -> Block:
    """A plain array or CSR matrix of a type that the kernels take, copied only if need be."""
    if hasattr(matrix, "to_scipy_sparse"):  # Dask's other kind of sparse chunk
        matrix = matrix.to_scipy_sparse()
    if not sparse.issparse(matrix):
        return _for_kernels(np.asarray(matrix))
    block = sparse.csr_matrix(matrix)
    block.data, block.indices, block.indptr = map(
        _for_kernels, (block.data, block.indices, block.indptr)
    )
    # A CSR matrix remembers that it is canonical, which spares later calls a pass.
    if matrix.format == "csr" and is_canonical(matrix):
        block.has_canonical_format = True
    elif has_repeated_entries(block):
        block = block.astype(np.float64)  # a copy, in which the sums cannot overflow
        block.sum_duplicates()
    return block


def subset_cells(adata: AnnData, cells: np.ndarray) -> AnnData:
    """A copy with the cells in a mask. Names that repeat have been pointed out before."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        return adata[cells].copy()


def _for_kernels(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "b" or values.dtype == np.float16:
        return values.astype(np.float32)
    if values.dtype.itemsize > 8:
        return values.astype(np.float64)
    return as_writable(values.astype(values.dtype.newbyteorder("="), copy=False))


def fold(
    matrix: Any,
    name: str,
    cells: np.ndarray,
    genes: np.ndarray,
    function: Callable[..., T],
    combine: Callable[[T, T], T],
    *per_cell: np.ndarray,
) -> T:
    """Combine, in order, `function(block, columns, *per_cell[rows])` over blocks of rows.

    Only the rows in the mask `cells` are passed on, and `per_cell` has entries for those alone.
    `columns` says where in the block the sorted `genes` are.
    """
    if in_memory(matrix):
        return _apply(function, [matrix], genes, cells, *per_cell)
    before = np.concatenate([[0], cells.cumsum()])

    def share(start: int, stop: int) -> tuple[np.ndarray, ...]:
        return cells[start:stop], *(values[before[start] : before[stop]] for values in per_cell)

    try:
        if is_dask(matrix):
            return _fold_dask(matrix, genes, function, combine, share)
        return reduce(combine, _map_file(matrix, genes, function, share))
    except MemoryError:
        raise
    except Exception as error:
        raise OSError(
            f"Could not read {name} block by block ({type(error).__name__}: {error}). Check that "
            "its file is whole and open and that any workers are running; adata is unchanged."
        ) from error


@single_threaded_blas  # a Dask worker has a BLAS of its own
def _apply(
    function: Callable[..., T],
    pieces: list[Any],
    columns: np.ndarray,
    cells: np.ndarray,
    *per_cell: np.ndarray,
) -> T:
    if len(pieces) > 1:
        pieces = [as_block(piece) for piece in pieces]
        is_sparse = any(map(sparse.issparse, pieces))
        pieces = [
            sparse.hstack([*map(sparse.csr_matrix, pieces)]) if is_sparse else np.hstack(pieces)
        ]
    block = as_block(pieces[0])
    return function(block if cells.all() else block[cells], columns, *per_cell)


def _take_columns(piece: Any, columns: np.ndarray) -> Any:
    return as_block(piece)[:, columns]


def _map_file(
    matrix: Any,
    genes: np.ndarray,
    function: Callable[..., T],
    share: Callable[[int, int], tuple[np.ndarray, ...]],
) -> Iterator[T]:
    n_cells, n_genes = matrix.shape
    if is_split_by_genes(matrix):
        yield _apply(function, [matrix[:, genes]], np.arange(len(genes)), *share(0, n_cells))
        return
    size = max(1, _ENTRIES_PER_BLOCK // n_genes)
    with track("reading cells") as report:
        for start in range(0, n_cells, size):
            stop = min(start + size, n_cells)
            yield _apply(function, [matrix[start:stop]], genes, *share(start, stop))
            report(stop / n_cells)


def _fold_dask(
    matrix: Any,
    genes: np.ndarray,
    function: Callable[..., T],
    combine: Callable[[T, T], T],
    share: Callable[[int, int], tuple[np.ndarray, ...]],
) -> T:
    from dask import delayed

    row_bounds, gene_bounds = (np.cumsum([0, *sizes]).tolist() for sizes in matrix.chunks)
    wanted = [
        genes[(left <= genes) & (genes < right)] - left for left, right in pairwise(gene_bounds)
    ]
    # Shipped to each worker once, not with every block.
    shared_function = delayed([function], traverse=False)[0]
    columns = delayed(genes if len(wanted) == 1 else np.arange(len(genes)))
    results = []
    for row, (start, stop) in zip(matrix.to_delayed(), pairwise(row_bounds), strict=True):
        pieces = list(row)
        if len(wanted) > 1:
            pairs = zip(row, wanted, strict=True)
            pieces = [delayed(_take_columns)(piece, some) for piece, some in pairs if len(some)]
        results.append(delayed(_apply)(shared_function, pieces, columns, *share(start, stop)))
    while len(results) > 1:  # in pairs, so that few partial results are alive at once
        pairs = zip(results[::2], results[1::2], strict=False)
        results = [delayed(combine)(*pair) for pair in pairs] + results[len(results) // 2 * 2 :]
    result: T = results[0].compute()
    return result
