"""The coordinates that solvers work in, and the way back from them."""

import numpy as np
from numpy.typing import DTypeLike

from ..machine.vectors import padded
from .norms import surviving_columns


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
        # Relative to a row, so that a constant column is centred exactly.
        self._origin = X[0] + np.einsum("i,ik->k", mass / mass.sum(), X - X[0])
        if norm == 2 and self.n_features > len(X):
            self._basis = np.linalg.qr((X - self._origin).T)[0]

    def enter(self, rows: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
        """`rows` in these coordinates, padded for the kernels."""
        if self._kept is not None:
            return padded(rows[:, self._kept], dtype)
        if self._basis is not None:
            return padded((rows - self._origin) @ self._basis, dtype)
        inside = padded(rows, np.float64)
        inside[:, : self.n_features] -= self._origin
        return inside if inside.dtype == dtype else padded(inside, dtype)

    def leave(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `enter`, in float64."""
        if self._kept is not None:
            outside = np.zeros((len(rows), self.n_features))
            outside[:, self._kept] = rows[:, : len(self._kept)]
            return outside
        if self._basis is not None:
            return np.asarray(rows[:, : self._basis.shape[1]] @ self._basis.T + self._origin)
        return np.asarray(rows[:, : self.n_features] + self._origin)
