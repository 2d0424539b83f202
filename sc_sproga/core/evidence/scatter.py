"""Welch's correction of a test of shares, where one condition's samples scatter more than the rest.

Patients often differ among themselves far more than controls do. If they are also fewer, a pooled
variance understates the error of the difference. A few samples hardly show a variance, so the
conditions' variances are first compared in all clusters together.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import fdtrc

# The correction costs power, so it waits for evidence: an F-test at these levels, on all clusters
# together, and on a single cluster.
_CHANCE_IN_ALL, _CHANCE_IN_ONE = 0.05, 0.01
# A single cluster keeps its moderated variance, unless Welch's is so many times the pooled one.
_LEAST_RISE = 1.15
_N_ITERATIONS = 10
_TINY = 1e-12


class Scatter(NamedTuple):
    """The residuals of a least-squares fit, by condition. The reference is the last condition."""

    squares: np.ndarray
    """Conditions × clusters: the sums of the squared residuals."""
    mixing: np.ndarray
    """Conditions × conditions: how much of each variance is expected in each of those sums."""
    weights: np.ndarray
    """Effects × conditions: how much of each variance is in the variance of each effect."""

    @classmethod
    def of(
        cls, logits: np.ndarray, design: np.ndarray, inverse: np.ndarray, conditions: np.ndarray
    ) -> Self:
        """`conditions` is samples × conditions, with a 1 for each sample's own."""
        to_residuals = np.eye(len(design)) - design @ inverse
        return cls(
            conditions.T @ (to_residuals @ logits) ** 2,
            conditions.T @ to_residuals**2 @ conditions,
            inverse[: conditions.shape[1] - 1] ** 2 @ conditions,
        )

    @property
    def degrees(self) -> np.ndarray:
        """Each condition's degrees of freedom, as a column."""
        return np.asarray(self.mixing.sum(axis=1, keepdims=True))

    def welch(self, variances: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effects' variances and degrees, from the clusters' moderated ones.

        Both are effects × clusters. They are the usual ones wherever the scatter looks equal.
        """
        n_free, usual = self.degrees.sum(), self.weights.sum(axis=1, keepdims=True)
        pooled = np.maximum(self.squares.sum(axis=0) / n_free, _TINY)
        # Shares add up to one, so one cluster tells nothing new.
        n_independent = max((pooled > _TINY).sum() - 1, 1)
        common = self._common_squares(self.squares[:, pooled > _TINY])
        is_unequal = self._is_unequal(common, n_independent, _CHANCE_IN_ALL)
        factors, n_welch = self._satterthwaite(common)
        factors = np.where(is_unequal, np.maximum(factors, usual), usual)
        degrees = degrees * np.where(is_unequal, n_welch / n_free, 1)

        # One type alone may be erratic in the patients, as plasmablasts are in an infection.
        expected = common / np.maximum(self.degrees, _TINY) if is_unequal.any() else 1
        is_erratic = self._is_unequal(self.squares / np.maximum(expected, _TINY), 1, _CHANCE_IN_ONE)
        own_variances, own_degrees = self._satterthwaite(self.squares)
        is_erratic &= own_variances > _LEAST_RISE * factors * pooled
        return (
            np.where(is_erratic, own_variances, factors * variances),
            np.where(is_erratic, own_degrees, degrees),
        )

    def _common_squares(self, squares: np.ndarray) -> np.ndarray:
        """One column of sums of squares for all clusters, whose pooled variance is 1."""
        common = self.degrees + _TINY
        for _ in range(_N_ITERATIONS * bool(squares.size)):
            scales = (squares * self.degrees / common).sum(axis=0)
            common = (squares / scales).mean(axis=1, keepdims=True) + _TINY
            common *= self.degrees.sum() / common.sum()
        return np.asarray(common)

    def _is_unequal(self, squares: np.ndarray, n_clusters: int, chance: float) -> np.ndarray:
        """For each effect: whether its condition or the reference scatters more than the rest."""
        own, rest = self.degrees, self.degrees.sum() - self.degrees
        ratios = squares * rest / np.maximum((squares.sum(axis=0) - squares) * own, _TINY)
        is_testable = np.minimum(own, rest) > 0.5
        is_wider = is_testable & (fdtrc(n_clusters * own, n_clusters * rest, ratios) < chance)
        return np.asarray(is_wider[:-1] | is_wider[-1])

    def _satterthwaite(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each effect's variance and degrees, with a variance of its own for each condition."""
        # Covariates spread one condition's scatter over the residuals of all. This undoes that.
        variances = np.maximum(squares.sum(axis=0) / self.degrees.sum(), _TINY) + 0 * squares
        is_known = self.degrees > 0.5
        for _ in range(_N_ITERATIONS):
            gains = squares / np.maximum(self.mixing @ variances, _TINY)
            variances = np.maximum(np.where(is_known, variances * gains, variances), _TINY)
        degrees = np.where(is_known, self.degrees, self.degrees.sum())
        totals = self.weights @ variances
        return totals, totals**2 / (self.weights**2 @ (variances**2 / degrees))
