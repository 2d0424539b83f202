"""`solver="sproga"`: FISTA on the smoothed problem, with a step per cell and restarts."""

import numpy as np

from ...graph.lengths import edge_lengths
from ...groups import Groups
from ...machine.compiled import vector_kernel
from ...machine.threads import over_range
from ...machine.vectors import empty_like, padded
from ..norms import column_norms
from ..one_pass import take_pass
from ..problem import Problem
from ..step import compute_pull, descend
from .base import Iterate, Solver


class TunedSolver(Solver):
    """Holds three matrices the size of X, and nothing of size edges × features."""

    def __init__(self, problem: Problem, start: np.ndarray | None) -> None:
        super().__init__(problem, start)
        self.U = padded(problem.X if start is None else start)
        self.V = padded(self.U)
        self.spare = empty_like(self.U)
        self.age = 0
        self._last: tuple[np.ndarray, float] | None = None

    def advance(self, n_steps: int) -> Iterate:
        if self._last is not None:
            self._move_groups(*self._last)
        self._iterate(n_steps)
        compute_pull(self.problem, self.U, self.mu, self.spare)
        labels = self.near_groups(self.U)
        self._last = labels, self.mu
        return Iterate(self.U, self.spare, labels)

    def _iterate(self, n_steps: int) -> None:
        uphill = np.empty(len(self.U))
        for _ in range(n_steps):
            curvature = descend(self.problem, self.V, self.mu, self.spare)
            self.U, self.spare = self.spare, self.U
            arguments = (self.U, self.spare, self.age / (self.age + 3), self.V, uphill)
            over_range(_extrapolate, len(uphill), self.U.size, *arguments)
            self.age += 1
            if (uphill * curvature).sum() > 0:
                self.V[:], self.age = self.U, 0

    def _move_groups(self, labels: np.ndarray, old_mu: float) -> None:
        """Step each fused group as one body, and narrow it in proportion to μ.

        The stiff edges inside a group make its cells' steps tiny, though they do not resist a
        common shift. And narrowing keeps their dual values, so a new μ starts nearly solved.
        """
        problem, large = self.problem, np.bincount(labels) > 1
        if not large.any():
            return
        count = int(large.sum())
        labels = np.where(large, large.cumsum() - 1, count)[labels]  # the rest form a last group
        groups, mass = Groups.of(labels), np.bincount(labels, problem.mass)[:, None]
        heads, tails, weights = problem.edges
        outer = labels[heads] != labels[tails]
        heads, tails = heads[outer], tails[outer]
        lengths = edge_lengths(self.U, heads, tails, 2.0) if problem.norm == 2 else 0.0
        springs = problem.lam * weights[outer] / np.maximum(lengths, self.mu)
        stiffness = sum(np.bincount(labels[end], springs, len(mass)) for end in (heads, tails))

        centres = groups.means(self.U, problem.mass)
        shifts = groups.means(self.spare, np.ones(len(labels)))  # `spare` still holds the pull
        shifts *= -np.diff(groups.starts)[:, None] / mass
        shifts += groups.means(problem.X, problem.mass)
        shifts -= centres
        curvature = 1 + 2 * np.reshape(stiffness, mass.shape) / mass
        if problem.shrinkage is not None:  # majorised by a ridge; zero columns stay zero
            norms = column_norms(self.U, problem.mass)
            ridge = problem.shrinkage / np.where(norms > 0, norms, np.inf)
            shifts -= ridge * centres
            shifts *= norms > 0
            curvature = curvature + ridge
        shifts /= curvature
        _displace(labels, count, centres, shifts, self.mu / old_mu, self.U, self.V)


class OnePassSolver(TunedSolver):
    """For q = 2 in float32: the iteration of the path. `V` holds the iterate before `U`."""

    def __init__(self, problem: Problem, start: np.ndarray | None) -> None:
        super().__init__(problem, start)
        self._ages = np.zeros(len(self.U), np.float32)

    def _iterate(self, n_steps: int) -> None:
        for _ in range(n_steps):
            take_pass(self.problem, self.mu, self.U, self.V, self._ages)
            self.U, self.V = self.V, self.U


@vector_kernel
def _displace(
    labels: np.ndarray,
    count: int,
    centres: np.ndarray,
    shifts: np.ndarray,
    scale: float,
    U: np.ndarray,
    V: np.ndarray,
) -> None:
    """Scale the first `count` groups about their `centres`, and move them by `shifts`.

    Those are groups × width. `U` and `V` (nodes × width) change alike, which keeps the momentum.
    """
    for i in range(len(U)):
        group = labels[i]
        if group < count:
            for k in range(U.shape[1]):
                change = shifts[group, k] + (scale - 1) * (U[i, k] - centres[group, k])
                U[i, k] += change
                V[i, k] += change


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
    """Move `V` past `U` by momentum. These and `previous` are nodes × width.

    `uphill` (nodes) gets how far each node's move went against its gradient.
    """
    for i in range(start, stop):
        total = 0.0
        for k in range(U.shape[1]):
            move = U[i, k] - previous[i, k]
            total += (V[i, k] - U[i, k]) * move
            V[i, k] = U[i, k] + momentum * move
        uphill[i] = total
