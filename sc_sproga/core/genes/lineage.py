"""The embedding of one lineage: PCs of its own, without its batches and the depth of its cells.

Within a type, variable genes are mostly noise. So every gene that is on in some of its cells
counts, and few PCs are kept.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..groups import Groups
from .blocks import Block
from .rows import row_totals
from .sparse_products import columns_of, times_dense
from .sums import sum_genes

N_PCS = 10
LEAST_SHARE_ON = 0.03
# A batch's mean is shrunk as if by this many cells at the mean of the cluster.
_SHRINKAGE = 10.0
# The axes are the best in a Krylov space of so many blocks, each of so many vectors.
_N_BLOCKS, _BLOCK_WIDTH = 8, 16
_ROWS_AT_ONCE = 2000
# In standard deviations. The halves of a Gaussian have 2.7, and those of an even stretch 3.5.
_PLAIN_MODES, _LEAST_IN_MODE = 4.0, 10


class Nuisance(NamedTuple):
    """What must not divide a lineage. Both act within each cluster that it was made of."""

    clusters: np.ndarray
    pairs: np.ndarray
    """A number for each cell's cluster and batch."""
    depths: np.ndarray
    """The logarithm of each cell's number of genes, centred and of unit length."""

    @classmethod
    def of(cls, clusters: np.ndarray, batches: np.ndarray, n_genes: np.ndarray) -> Self:
        clusters = np.unique(clusters, return_inverse=True)[1]
        pairs = np.unique(clusters * (batches.max() + 1) + batches, return_inverse=True)[1]
        depths = np.log(np.maximum(n_genes, 1))[:, None]
        depths = _without_batches(depths, clusters, pairs)
        depths -= _means(depths, clusters)
        length = np.linalg.norm(depths)
        return cls(clusters, pairs, depths / length if length > 1e-6 else 0 * depths)

    def removed_from(self, rows: np.ndarray) -> np.ndarray:
        rows = _without_batches(rows - rows.mean(axis=0), self.clusters, self.pairs)
        return np.asarray(rows - self.depths * (self.depths * rows).sum(axis=0))

    def removed_from_scores(self, scores: np.ndarray) -> np.ndarray:
        """As `removed_from`, but with the slope on depth fitted within any plain subtypes.

        Subtypes may differ in their number of genes. One slope across them would smear them into
        each other, however far apart they lie.
        """
        scores = _without_batches(scores - scores.mean(axis=0), self.clusters, self.pairs)
        groups = self.clusters.copy()
        for values in scores.T:
            for members in (np.flatnonzero(groups == group) for group in range(groups.max() + 1)):
                is_upper = _upper_mode(values[members], self.depths[members])
                groups[members[is_upper]] = groups.max() + 1
        return np.asarray(scores - self.depths * _slopes(scores, self.depths, groups))

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of the linear map `removed_from`."""
        rows = rows - self.depths * (self.depths * rows).sum(axis=0)
        shrunk = _trust(self.pairs) * _means(rows, self.pairs)
        rows = rows - shrunk + _means(shrunk, self.clusters)
        return np.asarray(rows - rows.mean(axis=0))


def _means(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row, the mean of its group."""
    return Groups.of(labels).means(np.ascontiguousarray(rows), np.ones(len(rows)))[labels]


def _slopes(rows: np.ndarray, depths: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Of each column on the `depths`, within the `groups`."""
    depths = depths - _means(depths, groups)
    return np.asarray((depths * rows).sum(axis=0) / max((depths**2).sum(), 1e-12))


def _upper_mode(values: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """A mask of those above Otsu's threshold, if depth aside they plainly differ from the rest."""
    nothing = np.zeros(len(values), bool)
    if len(values) < 2 * _LEAST_IN_MODE:
        return nothing
    ranked, n_below = np.sort(values - values.mean()), np.arange(1, len(values))
    best = np.argmax(ranked.cumsum()[:-1] ** 2 / (n_below * (len(values) - n_below)))
    is_upper = values - values.mean() > ranked[best]
    if min(is_upper.sum(), (~is_upper).sum()) < _LEAST_IN_MODE:
        return nothing
    left = values - depths[:, 0] * _slopes(values[:, None], depths, is_upper.astype(np.int64))
    upper, lower = left[is_upper], left[~is_upper]
    spread = np.sqrt((upper.var() + lower.var()) / 2)
    return is_upper if upper.mean() - lower.mean() > _PLAIN_MODES * spread else nothing


def _trust(pairs: np.ndarray) -> np.ndarray:
    sizes = np.bincount(pairs)
    return np.asarray((sizes / (sizes + _SHRINKAGE))[pairs, None])


def _without_batches(rows: np.ndarray, clusters: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Each cluster keeps its mean, so that a batch's mix of clusters is not taken for an offset."""
    return np.asarray(rows - _trust(pairs) * (_means(rows, pairs) - _means(rows, clusters)))


def sparse_rows(block: Block, genes: np.ndarray) -> sparse.csr_matrix:
    """The columns `genes` in float32, with sorted rows, however they were stored."""
    rows = sparse.csr_matrix(block if len(genes) == block.shape[1] else block[:, genes])
    rows = rows.astype(np.float32, copy=False)
    return rows if rows.has_sorted_indices else rows.sorted_indices()


def count_genes_on(block: Block, genes: np.ndarray) -> np.ndarray:
    """For each row, how many of the `genes` are above zero."""
    is_wanted = np.isin(np.arange(block.shape[1]), genes)
    if isinstance(block, np.ndarray):
        return np.asarray(((block > 0) & is_wanted).sum(axis=1))
    return row_totals(block if block.data.min(initial=0) >= 0 else block.maximum(0), is_wanted)[1]


def common_genes(rows: sparse.csr_matrix) -> np.ndarray:
    n_on = sum_genes(
        rows, np.arange(rows.shape[1]), np.zeros(rows.shape[0], np.int64), 1
    ).n_positive[0]
    return np.flatnonzero(n_on >= LEAST_SHARE_ON * rows.shape[0])


def leading_axes(rows: sparse.csr_matrix, nuisance: Nuisance) -> np.ndarray:
    """Genes × axes, for what is left of the `rows` without the `nuisance`.

    That is dense, so it is never formed: only its products with a few vectors are.
    """
    columns, width = rows.T.tocsr(), min(_BLOCK_WIDTH, *rows.shape)
    block = np.sin(np.arange(1.0, rows.shape[1] * width + 1) ** 2).reshape(-1, width)
    basis, images = np.empty((rows.shape[1], 0)), list[np.ndarray]()
    for _ in range(_N_BLOCKS):
        if images:
            block = times_dense(columns, nuisance.transposed(images[-1]))
        if not (block := _new_directions(block, basis)).shape[1]:
            break
        basis = np.hstack([basis, block])
        images.append(nuisance.removed_from(times_dense(rows, block)))
    scores = np.hstack(images)
    axes = basis @ np.linalg.eigh(scores.T @ scores)[1][:, : -N_PCS - 1 : -1]
    return np.asarray(axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])]))


def _new_directions(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the `block` adds to that `basis`."""
    least = 1e-8 * np.linalg.norm(block)
    for _ in range(2):  # once leaves rounding errors that grow
        block = block - basis @ (basis.T @ block)
    directions, lengths, _ = np.linalg.svd(block, full_matrices=False)
    return np.ascontiguousarray(directions[:, lengths > least])


def scores_of(block: Block, genes: np.ndarray, *, axes: np.ndarray) -> np.ndarray:
    """The rows on the `axes`, which are over the `genes`."""
    parts = [np.empty((0, axes.shape[1]))]
    for first in range(0, block.shape[0], _ROWS_AT_ONCE):
        stop = min(first + _ROWS_AT_ONCE, block.shape[0])
        if isinstance(block, np.ndarray):
            parts.append(block[first:stop, genes] @ axes)
        else:
            parts.append(times_dense(columns_of(block, genes, first, stop), axes))
    return np.concatenate(parts)
