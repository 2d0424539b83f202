"""Each cluster's markers, by effect sizes against every other cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..machine.compiled import vector_kernel
from ..machine.threads import map_blocks
from .presence import MINOR_SHARE
from .sums import GeneSums

# A gene that is all but absent from two clusters has no variance there, and no great effect.
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True)
class Profiles:
    """Statistics of each gene in each cluster. The tables are clusters × genes."""

    scores: np.ndarray
    """Cohen's d against each other cluster, capped at its mean over them, and averaged."""
    totals: np.ndarray
    """Each cluster's mean times its size. Without batches, these are the plain sums."""
    sums: GeneSums
    """Those of the plain values."""
    unexplained: np.ndarray
    """For each gene, the share of its scatter within clusters that no batches explain."""
    reference: np.ndarray
    """A mask of the clusters that each is compared with."""

    def means_of(self, genes: np.ndarray | slice) -> np.ndarray:
        return np.asarray(np.divide(self.totals[:, genes], self.sums.sizes[:, None], order="F"))

    @cached_property
    def specificity(self) -> np.ndarray:
        """The score, lowered for a gene that the other clusters have too."""
        table = np.empty_like(self.scores)

        def of_genes(genes: slice) -> None:
            shares = np.asfortranarray(self.sums.n_positive[:, genes]) / self.sums.sizes[:, None]
            scores, means = self.scores[:, genes], self.means_of(genes)
            table[:, genes] = _specificity(scores, means, shares, self.reference)

        map_blocks(of_genes, table.shape[1], 4 * len(table))
        return table

    def of_two_sides(self, left: np.ndarray, right: np.ndarray) -> "Profiles":
        """The profiles of two sets of clusters, each pooled, and compared with the other."""
        rows = np.concatenate([left, right])
        members = np.repeat(np.eye(2), [len(left), len(right)], axis=1)
        own, totals = self.sums.of_groups(rows), self.totals[rows]
        pooled, sizes = own.pooled(members), own.sizes[:, None]
        pooled_totals = members @ totals
        means = pooled_totals / pooled.sizes[:, None]
        squares = members @ (sizes * _variances(own, self.unexplained) + totals**2 / sizes)
        scores = _mean_effects(means, squares / pooled.sizes[:, None] - means**2)
        return Profiles(scores, pooled_totals, pooled, self.unexplained, np.ones(2, bool))


def profiles_of(
    plain: GeneSums, adjusted: GeneSums, reference: np.ndarray, *, has_negative_values: bool
) -> Profiles:
    """Score the genes from the clusters' `plain` sums, and those `adjusted` for any batches.

    Each cluster is compared with the others in the mask `reference`.
    """
    # Threads take genes, so a gene's clusters lie side by side in memory.
    scores, unexplained = np.empty(plain.sums.shape, order="F"), np.ones(plain.sums.shape[1])
    totals, sizes = plain.sums if adjusted is plain else np.empty_like(scores), plain.sizes[:, None]

    def of_genes(genes: slice) -> None:
        some = plain.of_genes(genes)
        scores[:, genes] = _scores(some.group_means, _variances(some, np.ones(1)), reference)

    def within_batches(genes: slice) -> None:
        some, fitted = plain.of_genes(genes), adjusted.of_genes(genes)
        residual, within = (
            fitted.total_scatter - fitted.between_scatter,
            some.group_scatter.sum(axis=0),
        )
        unexplained[genes], means = residual / np.where(within > 0, within, 1), fitted.group_means
        found = _scores(means, _variances(some, unexplained[genes]), reference)
        if not has_negative_values:
            means = _scaled_means(some.group_means, means, sizes)
            # No model makes a marker of a gene that is rarer in the cluster than elsewhere.
            is_rarer = (
                some.n_positive * sizes[reference].sum()
                < some.n_positive[reference].sum(axis=0) * sizes
            )
            found[is_rarer] = np.minimum(found[is_rarer], 0)
        scores[:, genes], totals[:, genes] = found, means * sizes

    map_blocks(of_genes if adjusted is plain else within_batches, len(unexplained), 4 * len(sizes))
    return Profiles(scores, totals, plain, unexplained, reference)


def _scores(means: np.ndarray, variances: np.ndarray, reference: np.ndarray) -> np.ndarray:
    if reference.all():
        return _mean_effects(means, variances)
    scores = np.empty_like(means)
    scores[reference] = _mean_effects(means[reference], variances[reference])
    for cluster in np.flatnonzero(~reference):
        rows = np.append(cluster, np.flatnonzero(reference))
        scores[cluster] = _mean_effects(means[rows], variances[rows])[0]
    return scores


def _variances(sums: GeneSums, unexplained: np.ndarray) -> np.ndarray:
    scatter = sums.group_scatter
    scatter *= unexplained
    scatter /= np.maximum(sums.sizes - 1, 1)[:, None]
    return scatter


def _specificity(
    scores: np.ndarray, means: np.ndarray, shares: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """Weigh each positive score by how far the other clusters lack the gene, from 0 to 1.

    Between close types, Cohen's d alone favours genes that are high and steady in every cell, such
    as ribosomal ones. In sparse counts the weight is the gain in the share of cells that have the
    gene. In deep plates and cytometry every cell has some of it, so the weight may also be the
    squared part of its level that the others lack, times the share of cells that have it.
    """
    is_counted = reference[:, None]

    def mean_of_others(values: np.ndarray) -> np.ndarray:
        totals = values[reference].sum(axis=0) - is_counted * values
        return np.asarray(totals / np.maximum(reference.sum() - is_counted, 1))

    levels = above_background(means)
    lacking = np.maximum(levels - mean_of_others(levels), 0) / np.where(levels > 0, levels, 1)
    weights = np.maximum(shares - mean_of_others(shares), shares * lacking**2)
    return np.asarray(np.minimum(scores, scores * weights))


def above_background(means: np.ndarray) -> np.ndarray:
    """Clusters' means above zero, or above the lowest of them if that is negative."""
    return np.asarray(means - np.minimum(means.min(axis=0), 0))


def _scaled_means(observed: np.ndarray, adjusted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Adjust the means for batches by a factor, since a difference could make a mean negative.

    The factor is the gene's mean over what that would be in the cluster's own batches.
    """
    level = np.maximum((sizes * observed).sum(axis=0) / sizes.sum(), 1e-300)
    in_own_batches = np.maximum(level + observed - adjusted, MINOR_SHARE * level)
    return np.asarray(observed * (level / in_own_batches))


def _mean_effects(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    scores = np.empty(means.shape[::-1])
    _score_genes(np.ascontiguousarray(means.T), np.ascontiguousarray(variances.T), scores)
    return scores.T


@vector_kernel
def _score_genes(means: np.ndarray, variances: np.ndarray, scores: np.ndarray) -> None:
    """Write `Profiles.scores` to `scores`. All three are genes × clusters.

    Without the cap, what a whole lineage shares would win by its huge effects against distant
    clusters. Most genes are rare. So the clusters that lack a gene are scored once for all, and
    no root is taken between two clusters that are both below the least variance.
    """
    n_clusters, most = means.shape[1], means.shape[1] + 1
    its_means, its_variances, effects = np.empty(most), np.empty(most), np.empty(most)
    clusters, n_others = np.empty(most, np.int64), max(n_clusters - 1, 1)
    for gene in range(len(means)):
        # The clusters above the least variance, then those below, then one for all without it.
        size = n_varied = 0
        for is_varied in (True, False):
            n_varied = size
            for cluster in range(n_clusters):
                mean, variance = means[gene, cluster], variances[gene, cluster]
                its_means[size], its_variances[size], clusters[size] = mean, variance, cluster
                size += ((variance > _LEAST_VARIANCE) == is_varied) & (
                    (mean != 0) | (variance != 0)
                )
        its_means[size] = its_variances[size] = 0.0
        n_lacking = n_clusters - size
        for own in range(size, -1, -1):
            mean, variance, total = its_means[own], its_variances[own], 0.0
            n_roots = np.uint64(size + 1 if own < n_varied else n_varied)
            for other in range(n_roots):
                pooled = max((variance + its_variances[other]) / 2, _LEAST_VARIANCE)
                effects[other] = (mean - its_means[other]) / np.sqrt(pooled)
            for other in range(n_roots, np.uint64(size + 1)):
                effects[other] = (mean - its_means[other]) * _LEAST_VARIANCE**-0.5
            for other in range(size):
                total += effects[other]
            cap = (total + n_lacking * effects[size]) / n_others
            total = n_lacking * min(effects[size], cap) - min(0.0, cap)  # not against itself
            for other in range(size):
                total += min(effects[other], cap)
            if own == size:
                scores[gene] = total / n_others
            else:
                scores[gene, clusters[own]] = total / n_others
