"""The two products of a PCA, from the non-zeros alone. The order of every sum is fixed."""

from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import bounds_every, over_rows, over_shares, side_by_side
from ..machine.vectors import LANES, empty_rows, load, splat, store
from .blocks import Block, csr_of, stack_rows

_GENES_PER_SHARE, _ENTRIES_PER_SHARE = 64, 2**20
_PANEL = 2 * LANES


def sparse_columns(block: Block, genes: np.ndarray) -> sparse.csr_matrix:
    """`block[:, genes]` with sorted indices, cut out on threads."""

    def of_rows(first: int, stop: int) -> sparse.csr_matrix:
        if isinstance(block, np.ndarray):
            return sparse.csr_matrix(block[first:stop, genes])
        rows = columns_of(block, genes, first, stop, block.dtype)
        rows.data, rows.indices = rows.data.copy(), rows.indices.copy()  # frees the spare room
        rows.sort_indices()
        return rows

    n_rows = block.shape[0]
    bounds = bounds_every(max(1, _ENTRIES_PER_SHARE * n_rows // max(block.size, 1)), n_rows)
    tasks = [partial(of_rows, *pair) for pair in pairwise(bounds if n_rows else [0, 0])]
    columns: sparse.csr_matrix = stack_rows(side_by_side(2 * block.size, *tasks))
    columns.has_canonical_format = True
    return columns


def columns_of(
    block: sparse.csr_matrix, genes: np.ndarray, first: int, stop: int, dtype: DTypeLike = float
) -> sparse.csr_matrix:
    """`block[first:stop, genes]` as `dtype`, in one pass where SciPy takes three."""
    columns = np.full(block.shape[1], -1, np.int32)
    columns[genes] = np.arange(len(genes))
    room = min(int(block.indptr[stop] - block.indptr[first]), (stop - first) * len(genes)) + 1
    data, indices, indptr = (
        np.empty(room, dtype),
        np.empty(room, np.int32),
        np.zeros(stop - first + 1, np.int32),
    )
    _keep_columns(
        block.indptr[first : stop + 1], block.indices, block.data, columns, indptr, indices, data
    )
    return csr_of(data[: indptr[-1]], indices[: indptr[-1]], indptr, (stop - first, len(genes)))


def add_products(rows: sparse.csr_matrix, products: np.ndarray) -> None:
    """Add the lower triangle of rowsᵀ·rows to `products`. Each row's indices must be sorted."""
    indptr, width = rows.indptr.astype(np.int64), rows.shape[1]
    by_gene = sparse.csr_matrix(
        (np.arange(rows.nnz, dtype=np.int32), rows.indices, rows.indptr), rows.shape
    ).tocsc()
    bounds, work = bounds_every(_GENES_PER_SHARE, width), rows.nnz**2 // (len(indptr) * 2)
    columns = by_gene.indptr, by_gene.indices, by_gene.data
    over_shares(_add_products, bounds, work, indptr, rows.indices, rows.data, *columns, products)


def times_dense(
    rows: sparse.csr_matrix, axes: np.ndarray, mean: np.ndarray | None = None
) -> np.ndarray:
    """rows · axes in float64, or (rows − mean) · axes."""
    offsets = np.zeros(axes.shape[1]) if mean is None else mean @ axes
    width, indptr = axes.shape[1], rows.indptr.astype(np.int64)
    panels = empty_rows(len(axes), width + -width % _PANEL, np.float64)
    panels[:, :width], panels[:, width:] = axes, 0
    scores = np.empty((rows.shape[0], width))
    arguments = indptr, rows.indices, rows.data, panels, offsets, scores
    over_rows(_multiply, indptr, panels.shape[1] // 4, *arguments)
    return scores


@kernel
def _keep_columns(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    columns: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_data: np.ndarray,
) -> None:
    """Copy CSR rows with column k renamed to `columns[k]`, and left out where that is −1."""
    size = np.uint64(0)
    for i in range(len(indptr) - 1):
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            column = columns[np.uint64(indices[e])]
            new_indices[size], new_data[size] = column, data[e]
            size += np.uint64(column >= 0)  # no processor could predict a branch here
        new_indptr[i + 1] = size


@kernel
def _add_products(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    gene_starts: np.ndarray,
    cells: np.ndarray,
    entries: np.ndarray,
    products: np.ndarray,
) -> None:
    """Add some rows of the lower triangle of XᵀX to `products` (genes × genes), for a CSR matrix X.

    `gene_starts`, `cells` and `entries` are X by columns, with each entry's place in `data`. It
    takes one gene at a time, so that its row of `products` stays in the nearest cache.
    """
    # The last genes have the longest rows, so their shares go first.
    for gene in range(len(products) - stop, len(products) - start):
        row = products[gene]
        for place in range(gene_starts[gene], gene_starts[gene + 1]):
            own = np.uint64(entries[place])
            value = np.float64(data[own])
            for e in range(np.uint64(indptr[cells[place]]), own + np.uint64(1)):
                row[np.uint64(indices[e])] += value * data[e]


@vector_kernel
def _multiply(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    axes: np.ndarray,
    offsets: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Write CSR rows (cells × genes) times `axes`, less `offsets`, to `scores` (cells × axes).

    The sums of one panel of axes stay in registers. `axes` is padded to whole panels.
    """
    product = np.empty((1, axes.shape[1]))
    for i in range(start, stop):
        for first in range(0, axes.shape[1], _PANEL):
            left = right = splat(axes, 0.0)
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                gene, value = np.uint64(indices[e]), splat(axes, np.float64(data[e]))
                left = left + value * load(axes, gene, first)
                right = right + value * load(axes, gene, first + LANES)
            store(product, 0, first, left)
            store(product, 0, first + LANES, right)
        for k in range(scores.shape[1]):
            scores[i, k] = product[0, k] - offsets[k]
