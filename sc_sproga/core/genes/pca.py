"""Principal components from row blocks, so that a sparse matrix is never dense as a whole."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..machine.threads import bounds_every, over_shares, side_by_side, thread_limit
from .blocks import Block
from .sparse_products import add_products, columns_of, times_dense

_DENSE_ENTRIES, _GENES_PER_PANEL = 2**21, 128
# With this many genes for each axis, Lanczos is faster than a full reduction of the scatter matrix.
_LANCZOS_FROM = 30
# With more non-zeros or fewer genes, dense products are faster.
_MOST_DENSITY, _LEAST_SPARSE_WIDTH = 0.2, 200


def densify(block: Block, genes: np.ndarray) -> np.ndarray:
    """The columns `genes`, dense and in float64."""
    part = block[:, genes]
    return np.asarray(
        part if isinstance(part, np.ndarray) else part.toarray(), np.float64, order="C"
    )


def is_sparse(nonzeros_per_row: float, width: int) -> bool:
    """Whether products are faster from the non-zeros alone."""
    return bool(width >= _LEAST_SPARSE_WIDTH and nonzeros_per_row <= _MOST_DENSITY * width)


def _is_sparse_as_it_is(block: Block, genes: np.ndarray) -> bool:
    return (
        not isinstance(block, np.ndarray)
        and len(genes) == block.shape[1]
        and is_sparse(block.nnz / max(block.shape[0], 1), len(genes))
        and block.has_sorted_indices
    )


def _chunk_of(block: Block, genes: np.ndarray, first: int, stop: int) -> Block:
    """Some rows of the columns `genes`, in float64.

    Their content, not their storage, decides whether they are sparse.
    """
    if not isinstance(block, np.ndarray):
        rows = columns_of(block, genes, first, stop)
    else:
        rows = block[first:stop] if len(genes) == block.shape[1] else block[first:stop, genes]
    n_nonzero = np.count_nonzero(rows if isinstance(rows, np.ndarray) else rows.data)
    if is_sparse(n_nonzero / (stop - first), len(genes)):
        rows = rows if sparse.issparse(rows) else sparse.csr_matrix(rows, dtype=np.float64)
        return rows if rows.has_sorted_indices else rows.sorted_indices()
    if isinstance(rows, np.ndarray):
        return np.array(rows, np.float64, order="C")
    return rows.toarray()


def _chunks(block: Block, genes: np.ndarray) -> Iterator[Block]:
    """All runs of rows in order. Threads cut out a few at a time."""
    tasks = [partial(_chunk_of, block, genes, *pair) for pair in pairwise(_bounds(block, genes))]
    for first in range(0, len(tasks), at_once := thread_limit()):
        yield from side_by_side(4 * block.size, *tasks[first : first + at_once])


def _bounds(block: Block, genes: np.ndarray) -> list[int]:
    """Runs of rows that are small even when dense."""
    return bounds_every(max(1, _DENSE_ENTRIES // len(genes)), block.shape[0])


def _add_dense_products(rows: np.ndarray, products: np.ndarray) -> None:
    """Add the lower triangle of rowsᵀ·rows to `products`, the longest panel of genes first."""
    width = rows.shape[1]

    def add_panel(start: int, stop: int) -> None:
        first, last = width - stop, width - start
        products[first:last, :last] += rows[:, first:last].T @ rows[:, :last]

    over_shares(add_panel, bounds_every(_GENES_PER_PANEL, width), rows.size * width // 8)


def scatter_matrix(block: Block, genes: np.ndarray, *, mean: np.ndarray) -> np.ndarray:
    """The lower triangle of a block's share of (X − mean)ᵀ(X − mean)."""
    scatter, sums, n_sparse = np.zeros((len(genes), len(genes))), np.zeros(len(genes)), 0
    for chunk in _chunks(block, genes):
        if isinstance(chunk, np.ndarray):
            chunk -= mean
            _add_dense_products(chunk, scatter)
        else:
            add_products(chunk, scatter)
            sums += np.bincount(chunk.indices, chunk.data, len(genes))
            n_sparse += chunk.shape[0]
    if n_sparse:  # centring those rows earlier would have made them dense
        scatter = linalg.blas.dsyr2(
            -1.0, sums - n_sparse * mean / 2, mean, a=scatter.T, overwrite_a=True
        ).T
    return scatter


def axes_of_scatter(scatter: np.ndarray, count: int) -> np.ndarray:
    """The leading `count` axes, as columns, from the lower triangle."""
    size = len(scatter)
    if size >= _LANCZOS_FROM * count:
        product = partial(linalg.blas.dsymv, 1.0, np.asfortranarray(scatter.T))
        with suppress(ArpackError):
            return _leading_axes(product, size, count, tol=0)
    return _oriented(linalg.eigh(scatter, subset_by_index=(size - count, size - 1))[1])


def axes_by_lanczos(block: Block, genes: np.ndarray, mean: np.ndarray, count: int) -> np.ndarray:
    """The same axes without the genes × genes matrix, for a wide matrix in memory."""
    part = block[:, genes].astype(np.float64, copy=False)

    def times_scatter(vector: np.ndarray) -> np.ndarray:
        scores = part @ vector - mean @ vector
        return np.asarray(part.T @ scores - mean * scores.sum())

    return _leading_axes(times_scatter, len(genes), count, tol=1e-10)


def _leading_axes(
    times_scatter: Callable[[np.ndarray], np.ndarray], size: int, count: int, tol: float
) -> np.ndarray:
    operator = LinearOperator((size, size), times_scatter, dtype=np.float64)
    start = np.random.default_rng(0).normal(size=size)  # converged axes do not depend on it
    return _oriented(eigsh(operator, count, v0=start, tol=tol)[1])


def project(block: Block, genes: np.ndarray, *, mean: np.ndarray, axes: np.ndarray) -> np.ndarray:
    if _is_sparse_as_it_is(block, genes):
        return times_dense(block, axes, mean)
    axes, scores = np.ascontiguousarray(axes), np.empty((block.shape[0], axes.shape[1]))

    def project_chunk(first: int, stop: int) -> None:
        chunk = _chunk_of(block, genes, first, stop)
        if isinstance(chunk, np.ndarray):
            chunk -= mean
            np.matmul(chunk, axes, out=scores[first:stop])
        else:
            scores[first:stop] = times_dense(chunk, axes, mean)

    over_shares(project_chunk, _bounds(block, genes), 4 * block.size)
    return scores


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
