"""The coordinates that solvers work in, and the way back from them."""

import numpy as np
from numpy.typing import DTypeLike

from ..machine.vectors import empty_rows, padded, padded_width
from .norms import mean_row, surviving_columns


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

    def enter(self, rows: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
        """`rows` in these coordinates, padded for the kernels."""
        if self._kept is not None:
            return padded(rows[:, self._kept], dtype)
        if self._basis is not None:
            return padded((rows - self._origin) @ self._basis, dtype)
        inside = empty_rows(len(rows), padded_width(self.n_features), dtype)
        with np.errstate(over="ignore"):  # whoever asks for float32 checks that it suits
            np.subtract(rows, self._origin, out=inside[:, : self.n_features], casting="same_kind")
        inside[:, self.n_features :] = 0
        return inside

    def leave(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `enter`, in float64."""
        if self._kept is not None:
            outside = np.zeros((len(rows), self.n_features))
            outside[:, self._kept] = rows[:, : len(self._kept)]
            return outside
        if self._basis is not None:
            return np.asarray(rows[:, : self._basis.shape[1]] @ self._basis.T + self._origin)
        return np.asarray(rows[:, : self.n_features] + self._origin)
