"""The two products of a PCA, from the non-zeros alone. The order of every sum is fixed."""

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import over_rows, over_shares

_GENES_PER_SHARE = 64


def add_products(rows: sparse.csr_matrix, products: np.ndarray) -> None:
    """Add the lower triangle of rowsᵀ·rows to `products`. Each row's indices must be sorted."""
    indptr, width = rows.indptr.astype(np.int64), rows.shape[1]
    by_gene = sparse.csr_matrix(
        (np.arange(rows.nnz, dtype=np.int32), rows.indices, rows.indptr), rows.shape
    ).tocsc()
    bounds, work = [*range(0, width, _GENES_PER_SHARE), width], rows.nnz**2 // (len(indptr) * 2)
    columns = by_gene.indptr, by_gene.indices, by_gene.data
    over_shares(_add_products, bounds, work, indptr, rows.indices, rows.data, *columns, products)


def times_dense(rows: sparse.csr_matrix, axes: np.ndarray) -> np.ndarray:
    product, indptr = np.zeros((rows.shape[0], axes.shape[1])), rows.indptr.astype(np.int64)
    over_rows(_multiply, indptr, axes.shape[1], indptr, rows.indices, rows.data, axes, product)
    return product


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
    """One gene at a time, so that its row of `products` stays in the nearest cache."""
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
    for i in range(start, stop):
        row = product[i]
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            axis, value = axes[np.uint64(indices[e])], np.float64(data[e])
            for k in range(len(row)):
                row[k] += value * axis[k]
