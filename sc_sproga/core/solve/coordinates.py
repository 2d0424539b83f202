"""The coordinates that solvers work in, and the way back from them."""

import numpy as np
from numpy.typing import DTypeLike

from ..machine.threads import bounds_every, over_shares
from ..machine.vectors import empty_rows, padded, padded_width
from .norms import mean_row, surviving_columns

_ENTRIES_AT_ONCE = 2**17
_SAMPLED_ROWS = 256


class Coordinates:
    """An exact change of coordinates that makes a problem smaller and better scaled.

    With γ = 0 the objective ignores shifts, so X is centred; for q = 2 it ignores rotations too,
    so a wide X is rotated into the span of its rows. With γ > 0, features too weak to survive at
    any λ are left out, and their share of the objective is `offset`.
    """

    def __init__(
        self, X: np.ndarray, mass: np.ndarray, norm: float, shrinkage: np.ndarray | None
    ) -> None:
        self.n_features, self.offset = X.shape[1], 0.0
        self._origin = np.zeros(self.n_features)
        self._basis: np.ndarray | None = None
        self._kept: np.ndarray | None = None
        self.shrinkage = None
        if shrinkage is not None:
            alive, self.offset = surviving_columns(X, mass, shrinkage)
            self._kept = np.flatnonzero(alive)
            self.shrinkage = padded(shrinkage[None, alive])[0]
            return
        self._origin = mean_row(X, mass)
        if norm == 2 and self.n_features > len(X):
            self._basis = np.linalg.qr((X - self._origin).T)[0]

    def enter(
        self, rows: np.ndarray, dtype: DTypeLike = np.float64, unit: float = 1.0
    ) -> np.ndarray:
        """`rows` in these coordinates and in multiples of `unit`, padded for the kernels."""
        size = max(_SAMPLED_ROWS, _ENTRIES_AT_ONCE // self.n_features)
        width = self._convert(rows[:1]).shape[1]
        inside = empty_rows(len(rows), padded_width(width), dtype)

        def convert(start: int, stop: int) -> None:
            inside[start:stop, :width] = self._convert(rows[start:stop]) / np.float64(unit)
            inside[start:stop, width:] = 0

        # In small shares, to spare large data a whole copy in float64.
        over_shares(convert, bounds_every(size, len(rows)), 8 * inside.size)
        return inside

    def extent(self, rows: np.ndarray) -> float:
        """The largest coordinate in a sample of `rows`, or 1 if that is 0."""
        sample = self._convert(rows[:: max(1, len(rows) // _SAMPLED_ROWS)])
        return float(np.abs(sample).max(initial=0)) or 1.0

    def _convert(self, rows: np.ndarray) -> np.ndarray:
        if self._kept is not None:
            return rows[:, self._kept]
        centred: np.ndarray = rows - self._origin
        return centred if self._basis is None else centred @ self._basis

    def leave(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `enter`, in float64."""
        if self._kept is not None:
            outside = np.zeros((len(rows), self.n_features))
            outside[:, self._kept] = rows[:, : len(self._kept)]
            return outside
        if self._basis is not None:
            return np.asarray(rows[:, : self._basis.shape[1]] @ self._basis.T + self._origin)
        return np.asarray(rows[:, : self.n_features] + self._origin)
