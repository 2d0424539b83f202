"""The embedding of one lineage: PCs of its own, without its batches and the depth of its cells.

Within a type, variable genes are mostly noise. So every gene that is on in some of its cells
counts, and few PCs are kept.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from ..groups import Groups
from .blocks import Block
from .rows import row_totals
from .sparse_products import columns_of, times_dense
from .sums import GeneSums, sum_genes

N_PCS = 10
LEAST_SHARE_ON = 0.03
# The axes are the best in a Krylov space of so many blocks, each of so many vectors.
_N_BLOCKS, _BLOCK_WIDTH = 8, 16
_ROWS_AT_ONCE = 2000
# In standard deviations. The halves of a Gaussian have 2.7, and those of an even stretch 3.5.
_PLAIN_MODES, _LEAST_IN_MODE = 4.0, 10


class Nuisance(NamedTuple):
    """What must not divide a lineage: its batches, its cells' depth, and the user's covariates.

    Batches and depth act within each of the clusters that the lineage was made of.
    """

    clusters: np.ndarray
    pairs: np.ndarray
    """A number for each cell's cluster and batch."""
    covariates: np.ndarray
    """Orthonormal and centred columns, of which there may be none."""
    log_genes: np.ndarray
    """The logarithm of each cell's number of genes, as a column."""
    depths: np.ndarray
    """The same without the covariates, batches and clusters, and of unit length."""

    @classmethod
    def of(
        cls, clusters: np.ndarray, batches: np.ndarray, n_genes: np.ndarray, covariates: np.ndarray
    ) -> Self:
        clusters = np.unique(clusters, return_inverse=True)[1]
        pairs = np.unique(clusters * (batches.max() + 1) + batches, return_inverse=True)[1]
        covariates = _new_directions(covariates, np.full((len(pairs), 1), len(pairs) ** -0.5))
        log_genes = np.log(np.maximum(n_genes, 1))[:, None]
        depths = _without_batches(_without(covariates, log_genes), clusters, pairs)
        return cls(clusters, pairs, covariates, log_genes, _unit_within(clusters, depths))

    def removed_from(self, rows: np.ndarray) -> np.ndarray:
        rows = _without(self.covariates, rows - rows.mean(axis=0))
        return _without(self.depths, _without_batches(rows, self.clusters, self.pairs))

    def transposed(self, rows: np.ndarray) -> np.ndarray:
        """The transpose of the linear map `removed_from`."""
        rows = _without(self.depths, rows)
        shrunk = _trust(self.pairs) * _means(rows, self.pairs)
        rows = _without(self.covariates, rows - shrunk + _means(shrunk, self.clusters))
        return np.asarray(rows - rows.mean(axis=0))

    def removed_from_scores(self, scores: np.ndarray) -> np.ndarray:
        """As `removed_from`, with the finer fits that a few columns allow.

        The batches are random effects. The slope on depth is fitted within any plain subtypes,
        since those may differ in their number of genes, and one slope across them would smear them
        into each other.
        """
        table = np.hstack([scores, self.log_genes])
        table = _without(self.covariates, table - table.mean(axis=0))
        table -= _random_offsets(table - _means(table, self.clusters), self.pairs, self.clusters)
        scores, depths = table[:, :-1], _unit_within(self.clusters, table[:, -1:])
        groups = self.clusters.copy()
        for values in scores.T:
            for members in (np.flatnonzero(groups == group) for group in range(groups.max() + 1)):
                is_upper = _upper_mode(values[members], depths[members])
                groups[members[is_upper]] = groups.max() + 1
        return np.asarray(scores - depths * _slopes(scores, depths, groups))


def _without(directions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The residuals of a regression on orthonormal columns."""
    return np.asarray(rows - directions @ (directions.T @ rows))


def _unit_within(clusters: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The column centred in each cluster, and of unit length unless it is constant."""
    column = column - _means(column, clusters)
    length = np.linalg.norm(column)
    return np.asarray(column / length if length > 1e-6 else 0 * column)


def _random_offsets(rows: np.ndarray, pairs: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The best linear prediction of the offset of each row's batch, for rows centred by cluster.

    Along a direction in which batches differ far more than their cells, as between chemistries, a
    batch loses its whole mean even if it has one cell. Along a direction in which they do not, it
    loses nothing, so the subtypes of small batches stay. No fixed shrinkage does both.
    """
    sizes, means = np.bincount(pairs), _means(rows, pairs)
    n_between, n_within = len(sizes) - clusters.max() - 1, len(rows) - len(sizes)
    if not n_between:
        return np.zeros_like(rows)
    # One more cell with the total variances keeps the matrix regular where batches are tiny.
    within = (rows - means).T @ (rows - means) + np.diag(rows.var(axis=0) + 1e-12)
    within /= n_within + 1
    ratios, directions = linalg.eigh(means.T @ means / n_between, within)
    # The method of moments: a ratio is 1 + the usual batch's size × the offsets' relative variance.
    usual_size = (len(rows) - (sizes[pairs] / np.bincount(clusters)[clusters]).sum()) / n_between
    evidence = sizes[pairs, None] * np.maximum(ratios - 1, 0) / usual_size
    return np.asarray((evidence / (evidence + 1) * (means @ directions)) @ directions.T @ within)


def _means(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row, the mean of its group."""
    return Groups.of(labels).means(np.ascontiguousarray(rows), np.ones(len(rows)))[labels]


def _slopes(rows: np.ndarray, depths: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The slope of each column on the `depths`, within the `groups`."""
    depths = depths - _means(depths, groups)
    return np.asarray((depths * rows).sum(axis=0) / max((depths**2).sum(), 1e-12))


def _upper_mode(values: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """A mask of the values above Otsu's threshold, if depth aside they form a mode of their own."""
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
    """How much of its batch's mean each cell loses while the axes are sought."""
    sizes = np.bincount(pairs)
    return np.asarray((sizes / (sizes + 1))[pairs, None])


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


def _sums_of(rows: sparse.csr_matrix) -> GeneSums:
    return sum_genes(rows, np.arange(rows.shape[1]), np.zeros(rows.shape[0], np.int64), n_groups=1)


def common_genes(rows: sparse.csr_matrix) -> np.ndarray:
    return np.flatnonzero(_sums_of(rows).n_positive[0] >= LEAST_SHARE_ON * rows.shape[0])


def leading_axes(rows: sparse.csr_matrix, nuisance: Nuisance) -> np.ndarray:
    """Genes × axes, for what is left of the `rows` without the `nuisance`.

    That matrix is dense, so it is never formed: only its products with a few vectors are.
    """
    columns, width = rows.T.tocsr(), min(_BLOCK_WIDTH, *rows.shape)
    # The start looks random. It comes from each gene's values, so no order of genes can change it.
    sums = _sums_of(rows)
    block = np.sin(np.outer(sums.squares[0] + sums.n_positive[0], np.sqrt(np.arange(width) + 1.5)))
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
