"""The two products of a PCA, from the non-zeros alone. The order of every sum is fixed."""

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import bounds_every, over_rows, over_shares
from ..machine.vectors import LANES, empty_rows, load, splat, store
from .blocks import csr_of

_GENES_PER_SHARE = 64
_PANEL = 2 * LANES


def columns_of(
    block: sparse.csr_matrix, genes: np.ndarray, first: int, stop: int
) -> sparse.csr_matrix:
    """`block[first:stop, genes]` in float64, in one pass where SciPy takes three."""
    columns = np.full(block.shape[1], -1, np.int32)
    columns[genes] = np.arange(len(genes))
    room = min(int(block.indptr[stop] - block.indptr[first]), (stop - first) * len(genes)) + 1
    data, indices, indptr = (
        np.empty(room),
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


def times_dense(rows: sparse.csr_matrix, axes: np.ndarray) -> np.ndarray:
    """In float64."""
    width, indptr = axes.shape[1], rows.indptr.astype(np.int64)
    panels = empty_rows(len(axes), width + -width % _PANEL, np.float64)
    panels[:, :width], panels[:, width:] = axes, 0
    product = empty_rows(rows.shape[0], panels.shape[1], np.float64)
    over_rows(_multiply, indptr, width, indptr, rows.indices, rows.data, panels, product)
    return np.ascontiguousarray(product[:, :width])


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
    product: np.ndarray,
) -> None:
    """Write CSR rows (cells × genes) times `axes` (genes × axes) to `product` (cells × axes).

    The sums of one panel of axes stay in registers.
    """
    for i in range(start, stop):
        for first in range(0, axes.shape[1], _PANEL):
            left = right = splat(axes, 0.0)
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                gene, value = np.uint64(indices[e]), splat(axes, np.float64(data[e]))
                left = left + value * load(axes, gene, first)
                right = right + value * load(axes, gene, first + LANES)
            store(product, i, first, left)
            store(product, i, first + LANES, right)
