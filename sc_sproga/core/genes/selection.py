"""Which genes to start from, and which of them separate given clusters."""

from typing import Any, NamedTuple, Self

import numpy as np

from .. import checks
from .sums import GeneSums


class GeneRule(NamedTuple):
    """How γ is set: as a number, by a count of genes, or with neither, by the extended BIC."""

    gamma: float | None
    n_genes: int | None
    adaptive: bool

    @classmethod
    def checked(cls, gamma: Any, n_genes: Any, weights: Any, noun: str = "gene") -> Self:
        checks.one_of(f"{noun}_weights", weights, ("adaptive", "uniform"))
        gamma = checks.nonnegative_or_auto("gamma", gamma)
        gamma = None if gamma == "auto" else gamma
        checks.at_most_one(**{"gamma": gamma, f"n_{noun}s": n_genes})
        return cls(gamma, checks.optional_whole(f"n_{noun}s", n_genes), weights == "adaptive")


class GeneSelection(NamedTuple):
    selected: np.ndarray
    scores: np.ndarray
    gamma: float


def dispersions(sums: GeneSums) -> np.ndarray:
    """Variance over mean. Values below zero have no such ratio, and get their variance."""
    variance = sums.total_scatter / max(sums.sizes.sum() - 1, 1)
    if sums.values and sums.values.lowest < 0:
        return np.asarray(variance)
    return np.asarray(variance / np.where(sums.mean > 0, sums.mean, 1))


def top(scores: np.ndarray, count: int) -> np.ndarray:
    """A mask of the `count` highest scores."""
    mask = np.zeros(len(scores), bool)
    mask[np.argsort(-scores, kind="stable")[:count]] = True
    return mask


def select_for_clusters(sums: GeneSums, rule: GeneRule) -> GeneSelection:
    """Minimise the gene penalty with the clusters held fixed.

    A gene's centroids are then its cluster means, soft-thresholded by γν. With B their sum of
    squares, the gene stays while √B > γν. Its score is the γ at which it leaves: B for the
    adaptive ν = 1/√B, and √B for ν = 1.
    """
    scores = sums.between_scatter if rule.adaptive else np.sqrt(sums.between_scatter)
    gamma = choose_gamma(scores, sums, rule)
    if rule.n_genes is None:
        return GeneSelection(scores > gamma, scores, gamma)
    return GeneSelection(top(scores, rule.n_genes) & (scores > 0), scores, gamma)


def choose_gamma(scores: np.ndarray, sums: GeneSums, rule: GeneRule) -> float:
    """γ by `rule`, for genes that each leave when γ reaches their score."""
    if rule.gamma is not None:
        return rule.gamma
    count = rule.n_genes or int((_bic_gains(sums) > 0).sum())
    if count >= len(scores):
        return 0.0
    falling = np.sort(scores)[::-1]
    return float(np.sqrt(falling[count - 1]) * np.sqrt(falling[count]) if count else falling[0])


def _bic_gains(sums: GeneSums) -> np.ndarray:
    """How much the extended BIC improves when a gene gets one mean per cluster."""
    n_cells, (n_clusters, n_genes), total = sums.sizes.sum(), sums.sums.shape, sums.total_scatter
    unexplained = 1 - sums.between_scatter / np.where(total > 0, total, 1)
    price = (n_clusters - 1) * np.log(n_cells) + 2 * np.log(n_genes)
    return np.asarray(-n_cells * np.log(np.maximum(unexplained, 1e-12)) - price)
