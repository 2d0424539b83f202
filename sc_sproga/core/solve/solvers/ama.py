"""`solver="ama"`: accelerated projected ascent on the dual, which is S-AMA when γ > 0."""

import numpy as np

from ...graph.lengths import edge_lengths
from ...groups import Groups, join
from ...machine import memory
from ...machine.compiled import vector_kernel
from ...machine.threads import over_range, over_rows
from ..norms import column_norms, project
from ..problem import Problem
from .base import Iterate, Solver


def require_memory(n_edges: int, n_features: int) -> None:
    """Refuse a problem whose two dual matrices would not fit."""
    memory.require(
        2 * 8 * n_edges * n_features,
        f"solver='ama' on {n_edges:,} edges × {n_features:,} features",
        "Use solver='sproga' or solver='numpy', which store nothing of that size.",
    )


class AmaSolver(Solver):
    """Needs no smoothing, at the price of two matrices of edges × features."""

    def __init__(self, problem: Problem, start: np.ndarray | None) -> None:
        super().__init__(problem, start)
        heads, tails, weights = problem.edges
        require_memory(len(weights), problem.X.shape[1])
        self.strength = problem.lam * weights
        self.ends = Groups.of(np.concatenate([heads, tails, np.arange(len(problem.X))]))
        reach = np.diff(problem.graph.indptr) / problem.mass
        self.steps = 1 / (self.strength * (reach[heads] + reach[tails]))
        self.alpha = np.zeros((len(weights), problem.X.shape[1]))
        self.ahead = np.zeros_like(self.alpha)
        self.slack, self.downhill = np.empty(len(weights), bool), np.empty(len(weights))
        self.pull, self.age = np.empty_like(problem.X), 0
        if start is not None:
            self._ascend(start, np.full(len(weights), 100 / self.mu), 0.0)

    def _centroids(self, alpha: np.ndarray) -> np.ndarray:
        """The primal point S(X − λ·div(wα)) of a dual one."""
        problem, ends = self.problem, self.ends
        arguments = (ends.starts, ends.members, self.strength, alpha, self.pull)
        over_rows(_divergence, ends.starts, alpha.shape[1], *arguments)
        U: np.ndarray = problem.X - self.pull / problem.mass[:, None]
        if problem.shrinkage is not None:
            norms = column_norms(U, problem.mass)
            U *= np.maximum(norms - problem.shrinkage, 0) / np.where(norms > 0, norms, 1)
        return U

    def _ascend(self, U: np.ndarray, steps: np.ndarray, momentum: float) -> None:
        heads, tails, _ = self.problem.edges
        arguments = (U, heads, tails, steps, self.problem.norm, momentum)
        state = (self.alpha, self.ahead, self.slack, self.downhill)
        over_range(_ascend, len(heads), 2 * self.alpha.size, *arguments, *state)

    def advance(self, n_steps: int) -> Iterate:
        for _ in range(n_steps):
            self._ascend(self._centroids(self.ahead), self.steps, self.age / (self.age + 3))
            self.age += 1
            if (self.downhill * self.strength).sum() > 0:
                self.ahead[:], self.age = self.alpha, 0
        U = self._centroids(self.alpha)
        # Slack edges are fused. Their lengths show how short a fused edge is at this accuracy.
        heads, tails, _ = self.problem.edges
        lengths = edge_lengths(U, heads, tails, 2.0)
        short = lengths <= lengths.max(where=self.slack, initial=0.0)
        return Iterate(U, self.pull, join(len(U), heads[short], tails[short])[0])


@vector_kernel
def _divergence(
    start: int,
    stop: int,
    starts: np.ndarray,
    ends: np.ndarray,
    strength: np.ndarray,
    alpha: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Write the sum of ±λwα over each node's edges to `pull` (nodes × width).

    `alpha` is edges × width, and `strength` has each edge's λw. Node i has `ends[starts[i] :
    starts[i + 1]]`: the edges that it heads, then those that it ends plus the number of edges, and
    last a placeholder.
    """
    n_edges = len(alpha)
    for i in range(start, stop):
        pull[i, :] = 0.0
        for end in ends[starts[i] : starts[i + 1] - 1]:
            edge = end if end < n_edges else end - n_edges
            factor = strength[edge] if end < n_edges else -strength[edge]
            for k in range(alpha.shape[1]):
                pull[i, k] += factor * alpha[edge, k]


@vector_kernel
def _ascend(
    start: int,
    stop: int,
    U: np.ndarray,
    heads: np.ndarray,
    tails: np.ndarray,
    steps: np.ndarray,
    norm: float,
    momentum: float,
    alpha: np.ndarray,
    ahead: np.ndarray,
    slack: np.ndarray,
    downhill: np.ndarray,
) -> None:
    """Take a projected gradient step from `ahead` to `alpha`, and put the next start in `ahead`.

    Both are edges × width, and `U` is nodes × width. For each edge, `slack` says whether the step
    stayed inside the dual ball, and `downhill` how far it moved against the gradient.
    """
    new = np.empty(U.shape[1])
    for edge in range(start, stop):
        i, j, step, total = heads[edge], tails[edge], steps[edge], 0.0
        for k in range(len(new)):
            new[k] = ahead[edge, k] + step * (U[i, k] - U[j, k])
        slack[edge] = project(new, norm)
        for k in range(len(new)):
            move = new[k] - alpha[edge, k]
            total += (ahead[edge, k] - new[k]) * move
            alpha[edge, k], ahead[edge, k] = new[k], new[k] + momentum * move
        downhill[edge] = total / step
