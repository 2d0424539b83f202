"""`solver="sproga"`: FISTA on the smoothed problem, with a step per cell and restarts."""

import numpy as np

from ..compiled import over_range, vector_kernel
from ..descent import compute_pull, descend
from ..problem import Problem
from ..simd import empty_rows, padded
from .base import Iterate, Solver


class TunedSolver(Solver):
    """Holds three matrices the size of X, and nothing of size edges × features."""

    def __init__(self, problem: Problem, start: np.ndarray | None) -> None:
        super().__init__(problem, start)
        self.U = padded(problem.X if start is None else start)
        self.V = padded(self.U)
        self.spare = empty_rows(*self.U.shape, self.U.dtype)
        self.age = 0

    def advance(self, n_steps: int) -> Iterate:
        uphill = np.empty(len(self.U))
        for _ in range(n_steps):
            curvature = descend(self.problem, self.V, self.mu, self.spare)
            self.U, self.spare = self.spare, self.U
            arguments = (self.U, self.spare, self.age / (self.age + 3), self.V, uphill)
            over_range(_extrapolate, len(uphill), self.U.size, *arguments)
            self.age += 1
            if (uphill * curvature).sum() > 0:
                self.V[:], self.age = self.U, 0
        compute_pull(self.problem, self.U, self.mu, self.spare)
        return Iterate(self.U, self.spare, self.near_groups(self.U))


@vector_kernel
def _extrapolate(
    start: int,
    stop: int,
    U: np.ndarray,
    previous: np.ndarray,
    momentum: float,
    V: np.ndarray,
    uphill: np.ndarray,
) -> None:
    """Move `V` past `U`, and note how far each cell's move went against its gradient."""
    for i in range(start, stop):
        total = 0.0
        for k in range(U.shape[1]):
            move = U[i, k] - previous[i, k]
            total += (V[i, k] - U[i, k]) * move
            V[i, k] = U[i, k] + momentum * move
        uphill[i] = total
