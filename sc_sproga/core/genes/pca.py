"""Principal components from row blocks, so that a sparse matrix is never dense as a whole."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .blocks import Block
from .sparse_products import add_products, times_dense

_DENSE_ENTRIES = 2**21
# With more non-zeros or fewer genes, dense products are faster.
_MOST_DENSITY, _LEAST_SPARSE_WIDTH = 0.2, 200


def densify(block: Block, genes: np.ndarray) -> np.ndarray:
    """The columns `genes`, dense and in float64."""
    part = block[:, genes]
    return np.asarray(
        part if isinstance(part, np.ndarray) else part.toarray(), np.float64, order="C"
    )


def _rows_of(block: Block, first: int, stop: int) -> Block:
    """A view. SciPy would copy the rows, both in slicing and in its constructor."""
    if isinstance(block, np.ndarray):
        return block[first:stop]
    rows = sparse.csr_matrix((stop - first, block.shape[1]), dtype=block.dtype)
    entries = slice(block.indptr[first], block.indptr[stop])
    rows.data, rows.indices = block.data[entries], block.indices[entries]
    rows.indptr = block.indptr[first : stop + 1] - block.indptr[first]
    return rows


def _chunks(block: Block, genes: np.ndarray) -> Iterator[Block]:
    """Runs of rows of the columns `genes`. Their content, not their storage, makes them sparse."""
    size = max(1, _DENSE_ENTRIES // len(genes))
    for first in range(0, block.shape[0], size):
        rows = _rows_of(block, first, min(first + size, block.shape[0]))
        rows = rows if len(genes) == block.shape[1] else rows[:, genes]
        n_nonzero = np.count_nonzero(rows if isinstance(rows, np.ndarray) else rows.data)
        if len(genes) >= _LEAST_SPARSE_WIDTH and n_nonzero <= _MOST_DENSITY * np.prod(rows.shape):
            rows = sparse.csr_matrix(rows, dtype=np.float64)
            yield rows if rows.has_sorted_indices else rows.sorted_indices()
        else:
            yield (
                np.array(rows, np.float64, order="C")
                if isinstance(rows, np.ndarray)
                else rows.toarray().astype(np.float64)
            )


def scatter_matrix(block: Block, genes: np.ndarray, *, mean: np.ndarray) -> np.ndarray:
    """The lower triangle of a block's share of (X − mean)ᵀ(X − mean)."""
    scatter, sums, n_sparse = np.zeros((len(genes), len(genes))), np.zeros(len(genes)), 0
    for chunk in _chunks(block, genes):
        if isinstance(chunk, np.ndarray):
            chunk -= mean
            scatter = linalg.blas.dsyrk(1.0, chunk.T, 1.0, scatter.T, overwrite_c=True).T
        else:
            add_products(chunk, scatter)
            sums += np.bincount(chunk.indices, chunk.data, len(genes))
            n_sparse += chunk.shape[0]
    if n_sparse:  # those rows are centred only now, which would have filled them
        scatter = linalg.blas.dsyr2(
            -1.0, sums - n_sparse * mean / 2, mean, a=scatter.T, overwrite_a=True
        ).T
    return scatter


def axes_of_scatter(scatter: np.ndarray, count: int) -> np.ndarray:
    """The leading `count` axes, as columns, from the lower triangle."""
    size = len(scatter)
    return _oriented(linalg.eigh(scatter, subset_by_index=(size - count, size - 1))[1])


def axes_by_lanczos(block: Block, genes: np.ndarray, mean: np.ndarray, count: int) -> np.ndarray:
    """The same axes without the genes × genes matrix, for a wide matrix in memory."""
    part = block[:, genes].astype(np.float64, copy=False)

    def times_scatter(vector: np.ndarray) -> np.ndarray:
        scores = part @ vector - mean @ vector
        return np.asarray(part.T @ scores - mean * scores.sum())

    operator = LinearOperator((len(genes), len(genes)), times_scatter, dtype=np.float64)
    start = np.random.default_rng(0).normal(size=len(genes))  # converged axes do not depend on it
    return _oriented(eigsh(operator, count, v0=start, tol=1e-10)[1])


def project(block: Block, genes: np.ndarray, *, mean: np.ndarray, axes: np.ndarray) -> np.ndarray:
    axes = np.ascontiguousarray(axes)
    scores = [
        (chunk - mean) @ axes
        if isinstance(chunk, np.ndarray)
        else times_dense(chunk, axes) - mean @ axes
        for chunk in _chunks(block, genes)
    ]
    return np.concatenate([np.empty((0, axes.shape[1])), *scores])


def _oriented(rising_axes: np.ndarray) -> np.ndarray:
    """Strongest first, each with its largest loading positive."""
    axes = rising_axes[:, ::-1]
    return np.asarray(axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])]))


def leading_components(X: np.ndarray, count: int) -> np.ndarray:
    """The rows of a dense `X` on its first `count` axes; `X` itself if it has no more than that."""
    n_rows, width = X.shape
    if width <= count:
        return X
    columns, mean = np.arange(width), X.mean(axis=0, dtype=np.float64)
    if n_rows >= width:
        axes = axes_of_scatter(scatter_matrix(X, columns, mean=mean), count)
        return project(X, columns, mean=mean, axes=axes)
    centred = X - mean
    variances, scores = np.linalg.eigh(centred @ centred.T)
    return np.asarray((scores * np.sqrt(np.maximum(variances, 0)))[:, -count:])
