"""Whether a cluster's share differs between conditions, with the sample as the unit.

This is the method of propeller (Phipson et al. 2022): least squares on the logits of the shares,
with each cluster's variance moderated towards that of all clusters as in limma (Smyth 2004).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma, stdtr, stdtrit

_PSEUDOCOUNT = 0.5
_CONFIDENCE = 0.95
# A variance of zero has no logarithm, so none counts as less than this share of the median.
_LEAST_VARIANCE = 1e-5


class Effects(NamedTuple):
    """Each is effects × clusters. Without a sample to spare, all but the first are NaN."""

    log_odds: np.ndarray
    margins: np.ndarray
    """Half the width of the confidence interval."""
    pvals: np.ndarray


def compare_shares(counts: np.ndarray, effects: np.ndarray, others: np.ndarray) -> Effects:
    """`counts` are samples × clusters. The design has the columns `effects` and `others`.

    The `others` hold the intercept, and may depend on one another.
    """
    counts = counts + _PSEUDOCOUNT
    logits = np.log(counts / (counts.sum(axis=1, keepdims=True) - counts))
    design = np.hstack([effects, others])
    inverse = np.linalg.pinv(design)
    coefficients, n_effects = inverse @ logits, effects.shape[1]
    n_free = len(design) - int(np.linalg.matrix_rank(design))
    if not n_free:
        unknown = np.full_like(coefficients[:n_effects], np.nan)
        return Effects(coefficients[:n_effects], unknown, unknown.copy())
    variances = ((logits - design @ coefficients) ** 2).sum(axis=0) / n_free
    variances, degrees = _moderated(variances, n_free)
    errors = np.sqrt(np.outer((inverse[:n_effects] ** 2).sum(axis=1), variances))
    return Effects(
        coefficients[:n_effects],
        stdtrit(degrees, (1 + _CONFIDENCE) / 2) * errors,
        2 * stdtr(degrees, -np.abs(coefficients[:n_effects]) / errors),
    )


def _moderated(variances: np.ndarray, n_free: int) -> tuple[np.ndarray, float]:
    """The variances, shrunk towards a prior that is fitted to them all, and their degrees."""
    from scipy.optimize import brentq

    variances = np.maximum(variances, max(_LEAST_VARIANCE * np.median(variances), 1e-12))
    if len(variances) == 2:  # each is the other's complement, and lends it nothing
        return variances, n_free
    logs = np.log(variances) - digamma(n_free / 2) + np.log(n_free / 2)
    excess, most = logs.var(ddof=1) - polygamma(1, n_free / 2), len(variances) * n_free
    if excess <= 1e-8:  # they vary no more than chance makes them, so all are the same
        return np.full_like(variances, variances.mean()), most
    n_prior = 2 * brentq(lambda half: polygamma(1, half) - excess, 1e-4, 1e9, xtol=1e-12)
    prior = np.exp(logs.mean() + digamma(n_prior / 2) - np.log(n_prior / 2))
    return (n_prior * prior + n_free * variances) / (n_prior + n_free), min(n_free + n_prior, most)


def adjusted(pvals: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment, over those that are not NaN."""
    from scipy.stats import false_discovery_control

    result, is_known = pvals.copy(), ~np.isnan(pvals)
    if is_known.any():
        result[is_known] = false_discovery_control(pvals[is_known])
    return result
