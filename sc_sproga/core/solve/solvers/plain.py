"""`solver="numpy"`: the paper's Algorithm 1, corrected, to be read beside it.

Cells are rows here, so the paper's UC is `C @ U`. Masses are 1 until the path contracts cells.
"""

import numpy as np
from scipy import sparse

from ..norms import project_rows
from ..problem import Problem
from .base import Iterate, Solver


class PlainSolver(Solver):
    """Takes the edges a block at a time, so that nothing has size edges × features."""

    def __init__(self, problem: Problem, start: np.ndarray | None) -> None:
        super().__init__(problem, start)
        heads, tails, weights = problem.edges
        identity = sparse.identity(len(problem.X), format="csr")
        C = identity[heads] - identity[tails]
        size = max(len(problem.X) // 2, 2**15 // problem.X.shape[1], 1)
        self.blocks = [
            (
                C[first : first + size],
                C[first : first + size].T,
                weights[first : first + size, None],
            )
            for first in range(0, len(weights), size)
        ]
        degrees = problem.graph.degrees() / problem.mass
        self.degree_bound = (degrees[heads] + degrees[tails]).max()
        self.U = self.V = problem.X if start is None else start
        self.tau = 1.0

    def pull(self, V: np.ndarray) -> np.ndarray:
        """Line 4, and the λACᵀ of line 5."""
        total = np.zeros_like(V)
        for C, C_transposed, weights in self.blocks:
            total += C_transposed @ (weights * project_rows(C @ V / self.mu, self.problem.norm))
        return self.problem.lam * total

    def advance(self, n_steps: int) -> Iterate:
        X, mass, shrinkage = self.problem.X, self.problem.mass[:, None], self.problem.shrinkage
        L = 1 + self.problem.lam / self.mu * self.degree_bound  # the paper has 2Σw for the bound
        for _ in range(n_steps):
            gradient = self.V - X + self.pull(self.V) / mass  # line 5
            U = self.V - gradient / L  # line 6
            if shrinkage is not None:  # lines 7 to 9
                norms = np.sqrt((mass * U**2).sum(axis=0))
                U *= np.maximum(norms - shrinkage / L, 0) / np.where(norms > 0, norms, 1)
            if (mass * (self.V - U) * (U - self.U)).sum() > 0:  # momentum points uphill: restart
                self.tau = 1.0
            tau = (1 + np.sqrt(1 + 4 * self.tau**2)) / 2  # line 13
            self.V = U + (self.tau - 1) / tau * (U - self.U)  # line 14, with a plus
            self.U, self.tau = U, tau
        return Iterate(self.U, self.pull(self.U), self.near_groups(self.U))
