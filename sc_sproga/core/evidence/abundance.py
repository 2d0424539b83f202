"""Whether a cluster's share differs between conditions, with the sample as the unit.

It starts from propeller (Phipson et al. 2022): least squares on the logits of the shares, with each
cluster's variance moderated towards that of all clusters as in limma (Smyth 2004). It departs from
that where clusters are rare or erratic, where samples differ in size, and where one condition
scatters more than another.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, digamma, fdtrc, polygamma, stdtr, stdtrit

from .scatter import Scatter

_PSEUDOCOUNT = 0.5
_LEVEL = 0.05
# A variance of zero has no logarithm, so none counts as less than this share of the median.
_LEAST_VARIANCE = 1e-5
# From so many cells on, the logarithm of a count is about normal.
_LEAST_FOR_NORMAL = 5
# With so many samples to spare, a tenfold variance is very unlikely to pass for a usual one.
_LEAST_TO_SHOW_VARIANCE = 10
_ERRATIC_CHANCE = 0.01
# Where counting adds under this share of the variance, the test is propeller's.
_NEGLIGIBLE_NOISE = 0.1
_MOST_DEGREES = 1e6


class Effects(NamedTuple):
    """Arrays of effects × clusters. Without a sample to spare, only `log_odds` is known."""

    log_odds: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    """The bounds of the confidence interval."""
    pvals: np.ndarray


def compare_shares(counts: np.ndarray, effects: np.ndarray, others: np.ndarray) -> Effects:
    """`counts` are samples × clusters. The design has the columns `effects` and `others`.

    An effect is 1 in the samples of its condition, and the reference has none. The `others` hold
    the intercept, and may depend on one another.
    """
    # With the same pseudocount for all, the logit of an empty sample would tell only its size.
    sizes = counts.sum(axis=1, keepdims=True)
    padded = counts + _PSEUDOCOUNT * sizes / sizes.mean()
    logits = np.log(padded / (padded.sum(axis=1, keepdims=True) - padded))
    design = np.hstack([effects, others])
    inverse, n_effects = np.linalg.pinv(design), effects.shape[1]
    log_odds = inverse[:n_effects] @ logits

    in_reference = np.asarray(~effects.any(axis=1))
    own, reference = effects.T @ counts, counts[in_reference].sum(axis=0)
    # Covariates could otherwise give a cluster a rise where it has no cell.
    log_odds = log_odds.clip(np.where(reference > 0, -np.inf, 0), np.where(own > 0, np.inf, 0))
    log_odds[own + reference == 0] = np.nan
    if not (n_free := len(design) - int(np.linalg.matrix_rank(design))):
        return Effects(log_odds, *np.full((3, *log_odds.shape), np.nan))

    # If a cluster holds most cells, it is the few others whose count is uncertain.
    is_most = 2 * counts.sum(axis=0) > sizes.sum()
    fewer = np.where(is_most, sizes - counts, counts)
    conditions = np.column_stack([effects, in_reference])
    expected = sizes * (conditions @ (conditions.T @ fewer / (conditions.T @ sizes)))
    noise = 1 / (expected + _PSEUDOCOUNT) + 1 / (sizes - expected + _PSEUDOCOUNT)

    scatter = Scatter.of(logits, design, inverse, conditions)
    moderated = _moderated(scatter.squares.sum(axis=0) / n_free, noise.mean(axis=0), n_free)
    variances, degrees = scatter.welch(*moderated)
    found = _by_t_test(log_odds, np.sqrt(variances), degrees)

    # Samples may agree by chance more closely than their counts can, which is no evidence.
    by_counts = _by_t_test(log_odds, np.sqrt(inverse[:n_effects] ** 2 @ noise), np.inf)
    exact = _by_pooled_counts(fewer, sizes, effects, in_reference, np.where(is_most, -1, 1))
    is_rare = (effects + in_reference[:, None]).T @ (expected < _LEAST_FOR_NORMAL) > 0
    _, lows, highs, pvals = np.where(is_rare, exact, by_counts)
    return Effects(
        log_odds,
        np.minimum(found.lows, lows),
        np.maximum(found.highs, highs),
        np.maximum(found.pvals, pvals),
    )


def _by_t_test(log_odds: np.ndarray, errors: np.ndarray, degrees: np.ndarray | float) -> Effects:
    margins = stdtrit(degrees, 1 - _LEVEL / 2) * errors
    pvals = 2 * stdtr(degrees, -np.abs(log_odds) / errors)
    return Effects(log_odds, log_odds - margins, log_odds + margins, pvals)


def _by_pooled_counts(
    counts: np.ndarray,
    sizes: np.ndarray,
    effects: np.ndarray,
    in_reference: np.ndarray,
    signs: np.ndarray,
) -> Effects:
    """The exact binomial test of how a cluster's cells fall on the two conditions.

    Its interval is Clopper and Pearson's, and ends at the estimate on a side that has no bound.
    """
    own = effects.T @ counts
    reference = np.broadcast_to(counts[in_reference].sum(axis=0), own.shape)
    odds = effects.T @ sizes / sizes[in_reference].sum()
    estimates = np.log((own + _PSEUDOCOUNT * odds) / (reference + _PSEUDOCOUNT) / odds)
    tails, bounds = [], []
    for these, those, even, sign in ((own, reference, odds, 1), (reference, own, 1 / odds, -1)):
        some = np.where(these > 0, these, 1)
        tails.append(np.where(these > 0, betainc(some, those + 1, even / (1 + even)), 1))
        least = betaincinv(some, those + 1, _LEVEL / 2)
        bounds.append(np.where(these > 0, sign * np.log(least / (1 - least) / even), estimates))
    lows, highs = np.sort(signs * np.array(bounds), axis=0)
    return Effects(signs * estimates, lows, highs, np.minimum(2 * np.minimum(*tails), 1))


def _moderated(
    variances: np.ndarray, noise: np.ndarray, n_free: int
) -> tuple[np.ndarray, np.ndarray]:
    """The variances, shrunk towards a prior that is fitted to them all, and their degrees.

    `noise` is the part of each that counting alone would give, which is large for a rare cluster.
    """
    is_varying = variances > 1e-20
    if is_varying.sum() <= 2:  # two clusters mirror each other, so there is no prior to fit
        return np.maximum(variances, 1e-12), np.full(len(variances), n_free)
    usual = max(np.median((variances - noise)[is_varying]), 0)
    scales = usual + np.maximum(noise - _NEGLIGIBLE_NOISE * usual, 0)
    ratios = variances / scales
    ratios = np.maximum(ratios, _LEAST_VARIANCE * np.median(ratios[is_varying]))
    is_erratic = _find_erratic(ratios, is_varying, n_free)
    prior, n_prior = _fit_prior(ratios[is_varying & ~is_erratic], n_free)
    # With few samples an erratic cluster can look steady, so the prior gets less weight.
    n_prior = min(n_prior, n_free**2 / 8) if n_free < _LEAST_TO_SHOW_VARIANCE else n_prior
    n_priors = np.where(is_erratic, 0, n_prior)
    moderated = scales * (n_priors * prior + n_free * ratios) / (n_priors + n_free)
    return moderated, np.minimum(n_priors + n_free, is_varying.sum() * n_free)


def _find_erratic(variances: np.ndarray, is_varying: np.ndarray, n_free: int) -> np.ndarray:
    """A mask of the highest variances, which are unlikely under a prior fitted to the lower ones.

    At most a quarter of the clusters can be erratic.
    """
    ranked, limit = np.sort(variances[is_varying]), np.inf
    for n_below in range(len(ranked) - 1, max(2, len(ranked) * 3 // 4 - 1), -1):
        prior, n_prior = _fit_prior(ranked[:n_below], n_free)
        if fdtrc(n_free, min(n_prior, n_below * n_free), ranked[n_below] / prior) < _ERRATIC_CHANCE:
            limit = ranked[n_below]
    return np.asarray(variances >= limit)


def _fit_prior(variances: np.ndarray, n_free: int) -> tuple[float, float]:
    """The prior's variance and degrees of freedom, from the moments of the log variances."""
    from scipy.optimize import brentq

    logs = np.log(variances) - digamma(n_free / 2) + np.log(n_free / 2)
    excess = logs.var(ddof=1) - polygamma(1, n_free / 2)
    if excess <= 2 / _MOST_DEGREES:  # they vary no more than chance makes them, so all are the same
        return float(variances.mean()), _MOST_DEGREES
    n_prior = 2 * brentq(lambda half: polygamma(1, half) - excess, 1e-4, 1e9, xtol=1e-12)
    return np.exp(logs.mean() + digamma(n_prior / 2) - np.log(n_prior / 2)), n_prior


def adjusted(pvals: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment, over those that are not NaN."""
    from scipy.stats import false_discovery_control

    result, is_known = pvals.copy(), ~np.isnan(pvals)
    if is_known.any():
        result[is_known] = false_discovery_control(pvals[is_known])
    return result
