"""What a solver must offer, and the schedule of the smoothing radius μ."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...graph.lengths import edge_lengths, typical_length
from ...groups import join
from ..norms import DUAL_NORM
from ..problem import Problem

# Fused cells settle up to μ apart where their edge is slack, and a little more where it is taut.
_FUSION_RADIUS = 2.0
_SMOOTHING_DECAY = 0.3
_SETTLED_SHARE = 0.5


class Iterate(NamedTuple):
    """Where a solver stands. The arrays are only valid until it advances again."""

    centroids: np.ndarray
    pull: np.ndarray
    """λ·div(wα) for some dual feasible α."""
    labels: np.ndarray
    """The groups that look fused."""


class Solver(ABC):
    """An iterative method. The caller certifies its iterates and decides when to stop."""

    def __init__(self, problem: Problem, start: np.ndarray | None) -> None:
        self.problem = problem
        # At this μ the smoothed problem has a small condition number, whatever λ is.
        self.mu = 0.05 * problem.lam * float(np.mean(problem.graph.degrees() / problem.mass))
        if start is not None:  # a larger μ would blur what the start has already found
            reach = max(typical_length(rows, problem.edges) for rows in (problem.X, start))
            self.mu = min(self.mu, 0.03 * reach)

    @abstractmethod
    def advance(self, n_steps: int) -> Iterate:
        """Run `n_steps` iterations."""

    def review(self, residual: float, gap: float) -> None:
        """Shrink μ once smoothing, and not the smoothed problem's `residual`, dominates `gap`."""
        if residual < _SETTLED_SHARE * gap:
            floor = np.finfo(self.problem.X.dtype).eps * float(np.abs(self.problem.X).max())
            self.mu = max(self.mu * _SMOOTHING_DECAY, floor)

    def near_groups(self, U: np.ndarray) -> np.ndarray:
        """The components of the edges within the smoothing radius."""
        heads, tails, _ = self.problem.edges
        lengths = edge_lengths(U, heads, tails, DUAL_NORM[self.problem.norm])
        short = lengths < _FUSION_RADIUS * self.mu
        return join(len(U), heads[short], tails[short])[0]
