"""Each cluster's markers, by effect sizes against every other cluster."""

from typing import NamedTuple

import numpy as np

from ..machine.compiled import vector_kernel
from ..machine.threads import bounds_every, over_shares
from .presence import MINOR_SHARE
from .sums import GeneSums

# A gene that is all but absent from two clusters has no variance there, and no great effect.
_LEAST_VARIANCE = 0.01
_GENES_PER_SHARE = 128


class Profiles(NamedTuple):
    """Statistics of each gene in each cluster. All but `sizes` are clusters × genes."""

    scores: np.ndarray
    """Cohen's d against each other cluster, capped at its mean over them, and averaged."""
    specificity: np.ndarray
    """The score, lowered for a gene that the other clusters have too."""
    means: np.ndarray
    variances: np.ndarray
    n_positive: np.ndarray
    sizes: np.ndarray

    def of_two_sides(self, left: np.ndarray, right: np.ndarray) -> "Profiles":
        """The profiles of two sets of clusters, each pooled, and compared with the other."""
        members = np.zeros((2, len(self.sizes)))
        members[0, left] = members[1, right] = 1
        sizes = members @ self.sizes
        weights = members * self.sizes / sizes[:, None]
        means, n_positive = weights @ self.means, members @ self.n_positive
        variances = weights @ (self.variances + self.means**2) - means**2
        scores = _mean_effects(means, variances)
        specificity = _specificity(scores, means, n_positive / sizes[:, None], np.ones(2, bool))
        return Profiles(scores, specificity, means, variances, n_positive, sizes)


def profiles_of(
    plain: GeneSums, adjusted: GeneSums, reference: np.ndarray, *, has_negative_values: bool
) -> Profiles:
    """Score the genes from the clusters' `plain` sums, and those `adjusted` for any batches.

    Each cluster is compared with the others in the mask `reference`.
    """
    sizes, means, scatter = plain.sizes[:, None], plain.group_means, plain.group_scatter
    compared = means
    if has_batches := adjusted is not plain:
        residual, within = adjusted.total_scatter - adjusted.between_scatter, scatter.sum(axis=0)
        compared = adjusted.group_means
        scatter = scatter * residual / np.where(within > 0, within, 1)
        means = compared if has_negative_values else _scaled_means(means, compared, sizes)
    variances, n_positive = scatter / np.maximum(sizes - 1, 1), plain.n_positive
    scores = np.empty_like(compared)
    scores[reference] = _mean_effects(compared[reference], variances[reference])
    for cluster in np.flatnonzero(~reference):
        rows = np.append(cluster, np.flatnonzero(reference))
        scores[cluster] = _mean_effects(compared[rows], variances[rows])[0]
    if has_batches and not has_negative_values:
        # No model makes a marker of a gene that is rarer in the cluster than elsewhere.
        is_rarer = n_positive * sizes[reference].sum() < n_positive[reference].sum(axis=0) * sizes
        scores[is_rarer] = np.minimum(scores[is_rarer], 0)
    specificity = _specificity(scores, means, n_positive / sizes, reference)
    return Profiles(scores, specificity, means, variances, n_positive, plain.sizes)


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
    means, variances = np.ascontiguousarray(means), np.ascontiguousarray(variances)
    scores = np.zeros_like(means)
    bounds = bounds_every(_GENES_PER_SHARE, means.shape[1])
    over_shares(_score_genes, bounds, 4 * len(means) * means.size, means, variances, scores)
    return scores


@vector_kernel
def _score_genes(
    start: int, stop: int, means: np.ndarray, variances: np.ndarray, scores: np.ndarray
) -> None:
    """Add `Profiles.scores` of the genes `start:stop` to `scores`. All are clusters × genes.

    Without the cap, what a whole lineage shares would win by its huge effects against distant
    clusters.
    """
    n_clusters, width = len(means), stop - start
    effects, caps, n_others = np.empty((n_clusters, width)), np.empty(width), max(n_clusters - 1, 1)
    for own in range(n_clusters):
        caps[:] = 0
        own_means, own_variances = means[own, start:stop], variances[own, start:stop]
        for other in range(n_clusters):
            its_means, its_variances = means[other, start:stop], variances[other, start:stop]
            for k in range(width):
                variance = max((own_variances[k] + its_variances[k]) / 2, _LEAST_VARIANCE)
                effects[other, k] = (own_means[k] - its_means[k]) / np.sqrt(variance)
                caps[k] += effects[other, k]
        own_scores = scores[own, start:stop]
        for k in range(width):
            caps[k] /= n_others
        for other in range(n_clusters):
            if other != own:
                for k in range(width):
                    own_scores[k] += min(effects[other, k], caps[k])
        for k in range(width):
            own_scores[k] /= n_others
