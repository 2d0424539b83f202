"""Each cluster's markers, by effect sizes against every other cluster."""

from typing import NamedTuple

import numpy as np

from ..machine.compiled import vector_kernel
from ..machine.threads import bounds_every, over_shares
from .blocks import Block
from .presence import MINOR_SHARE
from .sums import SQUARES, SUM, sum_by_group
from .within import fit_two_ways

# A gene that is all but absent from two clusters has no variance there, and no great effect.
_LEAST_VARIANCE = 0.01
_GENES_PER_SHARE = 128


class Moments(NamedTuple):
    """What markers need of the genes. Those of row blocks add up."""

    by_cluster: np.ndarray
    """Clusters × genes × (sum, sum of squares, number above zero)."""
    by_batch: np.ndarray
    """The sums in each batch, if there are several."""
    lowest: float
    highest: float

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.by_cluster[:, :, SQUARES]).all())

    def plain(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances in each cluster, without regard to batches."""
        sums, squares = self.by_cluster[:, :, SUM], self.by_cluster[:, :, SQUARES]
        means = sums / sizes[:, None]
        return means, np.maximum(squares - sums * means, 0) / np.maximum(sizes - 1, 1)[:, None]

    def plus(self, other: "Moments") -> "Moments":
        return self._with(other, self.by_cluster + other.by_cluster, self.by_batch + other.by_batch)

    def beside(self, other: "Moments") -> "Moments":
        """Together with further genes of the same cells."""
        return self._with(
            other, *(np.hstack(pair) for pair in zip(self[:2], other[:2], strict=True))
        )

    def _with(self, other: "Moments", *totals: np.ndarray) -> "Moments":
        extremes = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return Moments(totals[0], totals[1], *extremes)


class Profiles(NamedTuple):
    """Each is clusters × genes."""

    scores: np.ndarray
    """Cohen's d against each other cluster, capped at its mean over them, and averaged."""
    means: np.ndarray
    n_positive: np.ndarray


def sum_moments(
    block: Block,
    genes: np.ndarray,
    labels: np.ndarray,
    batches: np.ndarray,
    shape: tuple[int, ...],
    log_base: float | None = None,
) -> Moments:
    """`shape` is the number of `labels` and that of `batches`. `log_base` undoes logarithms."""
    totals, lowest, highest, _ = sum_by_group(block, genes, labels, shape[0], log_base)
    by_batch = np.empty((0, len(genes)))
    if shape[1] > 1:
        by_batch = sum_by_group(block, genes, batches, shape[1], log_base).totals[:, :, SUM].copy()
    return Moments(totals, by_batch, lowest, highest)


def profiles_of(moments: Moments, counts: np.ndarray) -> Profiles:
    """`counts` has the cells of each cluster in each batch."""
    sums, squares, n_positive = np.moveaxis(moments.by_cluster, 2, 0)
    sizes = counts.sum(axis=1)[:, None]
    means = compared = sums / sizes
    scatter = np.maximum(squares - sums * means, 0)
    if has_batches := len(moments.by_batch) > 0:
        fit = fit_two_ways(counts, sums, moments.by_batch)
        total = squares.sum(axis=0) - sums.sum(axis=0) ** 2 / sizes.sum()
        residual, within = np.maximum(total - fit.of_batches - fit.between, 0), scatter.sum(axis=0)
        compared, scatter = fit.means, scatter * residual / np.where(within > 0, within, 1)
        means = compared if moments.lowest < 0 else _scaled_means(means, compared, sizes)
    compared = np.ascontiguousarray(compared)
    variances = np.ascontiguousarray(scatter / np.maximum(sizes - 1, 1))
    scores = _mean_effects(compared, variances)
    if has_batches and moments.lowest >= 0:  # no model makes a marker of a gene that is rarer there
        is_rarer = n_positive * sizes.sum() < n_positive.sum(axis=0) * sizes
        scores[is_rarer] = np.minimum(scores[is_rarer], 0)
    return Profiles(scores, means, n_positive)


def _scaled_means(observed: np.ndarray, adjusted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The adjustment as a factor, since a difference could take a mean of expression below zero.

    The factor is the gene's mean over what that would be in the cluster's own batches.
    """
    level = np.maximum((sizes * observed).sum(axis=0) / sizes.sum(), 1e-300)
    in_own_batches = np.maximum(level + observed - adjusted, MINOR_SHARE * level)
    return np.asarray(observed * (level / in_own_batches))


def _mean_effects(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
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
