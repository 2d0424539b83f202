"""The two products of a PCA, from the non-zeros alone. The order of every sum is fixed."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import DTypeLike
from scipy import sparse

from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import bounds_every, over_shares
from ..machine.vectors import LANES, empty_rows, load, splat, store
from .blocks import Block, csr_of, map_runs, stack_rows

_GENES_PER_SHARE, _ROWS_PER_SHARE = 32, 1024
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

    columns: sparse.csr_matrix = stack_rows(map_runs(of_rows, block))
    columns.has_canonical_format = True
    return columns


def columns_of(
    block: sparse.csr_matrix, genes: np.ndarray, first: int, stop: int, dtype: DTypeLike = float
) -> sparse.csr_matrix:
    """`block[first:stop, genes]` as `dtype`, in one pass where SciPy takes three."""
    columns = np.full(block.shape[1], -1, np.int32)
    columns[genes] = np.arange(len(genes))
    room = min(int(block.indptr[stop] - block.indptr[first]), (stop - first) * len(genes))
    data, indices, indptr = (
        np.empty(room, dtype),
        np.empty(room, np.int32),
        np.zeros(stop - first + 1, np.int32),
    )
    _keep_columns(
        block.indptr[first : stop + 1], block.indices, block.data, columns, indptr, indices, data
    )
    return csr_of(data[: indptr[-1]], indices[: indptr[-1]], indptr, (stop - first, len(genes)))


def add_products(rows: sparse.csr_matrix, products: np.ndarray, sums: np.ndarray) -> None:
    """Add the lower triangle of rowsᵀ·rows to `products`, and the rows to `sums`.

    Each row's indices must be sorted.
    """
    indptr, width = rows.indptr.astype(np.int64), rows.shape[1]
    by_gene = sparse.csr_matrix(
        (np.arange(rows.nnz, dtype=np.int32), rows.indices, rows.indptr), rows.shape
    ).tocsc()
    bounds, work = bounds_every(_GENES_PER_SHARE, width), rows.nnz**2 // len(indptr)
    columns = by_gene.indptr, by_gene.indices, by_gene.data
    over_shares(
        _add_products, bounds, work, indptr, rows.indices, rows.data, *columns, products, sums
    )


def times_dense(
    rows: sparse.csr_matrix,
    axes: np.ndarray,
    mean: np.ndarray | None = None,
    dtype: DTypeLike = float,
) -> np.ndarray:
    """rows · axes, or (rows − mean) · axes. It is summed in float64, and returned as `dtype`."""
    width, indptr = axes.shape[1], rows.indptr.astype(np.int64)
    panels = empty_rows(len(axes), width + -width % _PANEL, np.float64)
    panels[:, :width], panels[:, width:] = axes, 0
    offsets, scores = 0.0 if mean is None else mean @ axes, np.empty((rows.shape[0], width), dtype)

    def of_rows(first: int, stop: int) -> None:
        product = empty_rows(stop - first, panels.shape[1], np.float64)
        _multiply(indptr[first : stop + 1], rows.indices, rows.data, panels, product)
        np.subtract(product[:, :width], offsets, out=scores[first:stop], casting="same_kind")

    over_shares(of_rows, bounds_every(_ROWS_PER_SHARE, len(scores)), rows.nnz * panels.shape[1])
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
    size, one, n_bits = np.uint64(0), np.uint64(1), np.uint64(64)
    for i in range(len(indptr) - 1):
        first, stop = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while first < stop:
            # The entries to keep are noted as bits, since no processor could predict a branch.
            kept = np.uint64(0)
            for bit in range(min(n_bits, stop - first)):
                kept |= np.uint64(columns[np.uint64(indices[first + bit])] >= 0) << bit
            while kept:
                e = first + np.uint64(trailing_zeros(kept))
                new_indices[size], new_data[size] = columns[np.uint64(indices[e])], data[e]
                size, kept = size + one, kept & (kept - one)
            first += n_bits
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
    sums: np.ndarray,
) -> None:
    """Add some rows of the lower triangle of XᵀX to `products` (genes × genes), for a CSR matrix X.

    `gene_starts`, `cells` and `entries` are X by columns, with each entry's place in `data`. It
    takes one gene at a time, so that its row of `products` stays in the nearest cache. `sums`
    (genes) gets the sums of X.
    """
    # The last genes have the longest rows, so their shares go first.
    for gene in range(len(products) - stop, len(products) - start):
        row = products[gene]
        for place in range(gene_starts[gene], gene_starts[gene + 1]):
            own = np.uint64(entries[place])
            value = np.float64(data[own])
            sums[gene] += value
            for e in range(np.uint64(indptr[cells[place]]), own + np.uint64(1)):
                row[np.uint64(indices[e])] += value * data[e]


@vector_kernel
def _multiply(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    axes: np.ndarray,
    product: np.ndarray,
) -> None:
    """Write CSR rows (cells × genes) times `axes` (genes × axes) to `product` (cells × axes).

    The sums of one panel of axes stay in registers. `axes` is padded to whole panels.
    """
    for i in range(len(product)):
        for first in range(0, axes.shape[1], _PANEL):
            left = right = splat(axes, 0.0)
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                gene, value = np.uint64(indices[e]), splat(axes, np.float64(data[e]))
                left = left + value * load(axes, gene, first)
                right = right + value * load(axes, gene, first + LANES)
            store(product, i, first, left)
            store(product, i, first + LANES, right)
