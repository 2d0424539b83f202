"""Principal components from row blocks, so that a sparse matrix is never dense as a whole."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ..machine.compiled import vector_kernel
from ..machine.threads import bounds_every, over_range, over_shares, side_by_side, thread_limit
from .blocks import Block
from .sparse_products import add_products, columns_of, times_dense

_DENSE_ENTRIES, _GENES_PER_PANEL = 2**21, 128
_ENTRIES_PER_BAND, _MOST_BANDS = 2**17, 32
# A sparse matrix of this size stays in the cache as a whole.
_MOST_UNCHUNKED = 2**21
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

    The share of non-zeros, and not the block's format, decides whether the result is sparse.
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
    if _is_sparse_as_it_is(block, genes) and block.size <= _MOST_UNCHUNKED:
        yield block
        return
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
            add_products(chunk, scatter, sums)
            n_sparse += chunk.shape[0]
    if n_sparse:  # centring those rows earlier would have made them dense
        scatter = linalg.blas.dsyr2(
            -1.0, sums - n_sparse * mean / 2, mean, a=scatter.T, overwrite_a=True
        ).T
    return scatter


def axes_of_scatter(scatter: np.ndarray, count: int, tol: float = 0) -> np.ndarray:
    """The leading `count` axes, as columns, from the lower triangle."""
    size = len(scatter)
    if size >= _LANCZOS_FROM * count:
        with suppress(ArpackError):
            return _leading_axes(_multiplier(scatter), size, count, tol)
    return _oriented(linalg.eigh(scatter, subset_by_index=(size - count, size - 1))[1])


def _multiplier(scatter: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The product of a vector with a symmetric matrix, given by its lower triangle.

    Threads take bands of rows with equal areas, whose number depends on the matrix alone.
    """
    size, scatter = len(scatter), np.ascontiguousarray(scatter)
    n_bands = min(1 + size**2 // (2 * _ENTRIES_PER_BAND), _MOST_BANDS)
    bounds = np.append(size * np.sqrt(np.arange(n_bands) / n_bands) // 4 * 4, size).astype(np.int64)

    def multiply(vector: np.ndarray) -> np.ndarray:
        shares, vector = np.zeros((n_bands, size)), np.array(vector)
        over_range(_multiply_bands, n_bands, 2 * size**2, scatter, bounds, vector, shares)
        return np.asarray(shares.sum(axis=0))

    return multiply


@vector_kernel
def _multiply_bands(
    start: int,
    stop: int,
    lower: np.ndarray,
    bounds: np.ndarray,
    vector: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Add to `shares` (bands × size) what each band of `lower` and its mirror image contribute."""
    for band in range(start, stop):
        share, end = shares[band], bounds[band + 1]
        for first in range(bounds[band], end, 4):
            # Four rows at a time, to the left of them all. The rest is a small triangle.
            n_columns = first if first + 4 <= end else 0
            if n_columns:
                a, b, c, d = lower[first], lower[first + 1], lower[first + 2], lower[first + 3]
                va, vb, vc, vd = (
                    vector[first],
                    vector[first + 1],
                    vector[first + 2],
                    vector[first + 3],
                )
                sa = sb = sc = sd = 0.0
                for j in range(np.uint64(n_columns)):
                    v = vector[j]
                    sa, sb, sc, sd = sa + a[j] * v, sb + b[j] * v, sc + c[j] * v, sd + d[j] * v
                    share[j] += a[j] * va + b[j] * vb + c[j] * vc + d[j] * vd
                share[first], share[first + 1], share[first + 2], share[first + 3] = sa, sb, sc, sd
            for i in range(first, min(first + 4, end)):
                for k in range(n_columns, i):
                    share[i] += lower[i, k] * vector[k]
                    share[k] += lower[i, k] * vector[i]
                share[i] += lower[i, i] * vector[i]


def axes_by_lanczos(
    block: Block, genes: np.ndarray, mean: np.ndarray, count: int, tol: float
) -> np.ndarray:
    """The leading axes without the genes × genes matrix, for a wide matrix in memory."""
    part = block[:, genes].astype(np.float64, copy=False)

    def times_scatter(vector: np.ndarray) -> np.ndarray:
        scores = part @ vector - mean @ vector
        return np.asarray(part.T @ scores - mean * scores.sum())

    return _leading_axes(times_scatter, len(genes), count, max(tol, 1e-10))


def _leading_axes(
    times_scatter: Callable[[np.ndarray], np.ndarray], size: int, count: int, tol: float
) -> np.ndarray:
    operator = LinearOperator((size, size), times_scatter, dtype=np.float64)
    start = np.random.default_rng(0).normal(size=size)  # converged axes do not depend on it
    return _oriented(eigsh(operator, count, v0=start, tol=tol)[1])


def project(
    block: Block, genes: np.ndarray, *, mean: np.ndarray, axes: np.ndarray, dtype: DTypeLike = float
) -> np.ndarray:
    if _is_sparse_as_it_is(block, genes):
        return times_dense(block, axes, mean, dtype)
    axes, scores = np.ascontiguousarray(axes), np.empty((block.shape[0], axes.shape[1]), dtype)

    def project_chunk(first: int, stop: int) -> None:
        chunk = _chunk_of(block, genes, first, stop)
        if isinstance(chunk, np.ndarray):
            chunk -= mean
            scores[first:stop] = chunk @ axes
        else:
            scores[first:stop] = times_dense(chunk, axes, mean)

    over_shares(project_chunk, _bounds(block, genes), 4 * block.size)
    return scores


def _oriented(rising_axes: np.ndarray) -> np.ndarray:
    """The axes with the strongest first, each with its largest loading positive."""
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
