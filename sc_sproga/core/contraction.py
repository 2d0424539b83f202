"""A problem that shrinks as its cells fuse, solved at one λ after another."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .adjacency import Adjacency, Groups, join
from .certificate import relative_gap
from .compiled import over_rows, vector_kernel
from .kernels import OBJECTIVE, RESIDUAL, SHORTEST, SLACK, sweep
from .norms import edge_lengths
from .problem import Problem
from .simd import empty_like, padded, width_tag
from .solvers import Settings, certify

# A rebuild of the graph costs about two sweeps. It pays once this share of nodes can go.
_WORTH_CONTRACTING = 0.15
# Fusion is final, so it waits until the residual is within this factor of the tolerance.
_NEARLY_SOLVED = 30.0
_MIN_SWEEPS = 3


class Outcome(NamedTuple):
    """How a solve at one λ ended. The gap is that of the problem as contracted so far."""

    objective: float
    gap: float
    n_iter: int


class Contraction:
    """The state of a path: the contracted problem, its centroids, and the merges so far.

    Lengths are in units of a typical edge, and nodes fuse within `radius`. `nodes` names each
    current node by the lowest of the original nodes in it, and merges are pairs of such names.

    Arrays are written over once they are spent, `problem.X` among them: on large data, fresh
    memory costs more than the arithmetic that fills it.
    """

    def __init__(self, problem: Problem, settings: Settings, radius: float) -> None:
        self.problem, self.settings = problem, settings
        self.nodes = np.arange(len(problem.X))
        self.merges = [np.empty((0, 2), np.int64)]
        self.U, self._before = padded(problem.X), padded(problem.X)
        self._ahead, self._spare = empty_like(self.U), empty_like(self.U)
        self._given_graph = problem.graph
        self._spare_graph: Adjacency | None = None
        self._last_step = 0.0
        self._n_original = len(problem.X)
        self._radius = radius

    def advance(self, lam: float) -> Outcome:
        """Solve at `lam`, starting where the last two solutions point, and fuse what has met."""
        step = lam - self.problem.lam
        self.problem = replace(self.problem, lam=lam)
        if step > 0:
            ratio = step / self._last_step if self._last_step else 0.0
            self.U, self._before, self._last_step = self._before, self.U, step
            _predict(self._before, ratio, self.U)
        outcome = self._solve()
        if outcome.gap > self.settings.tol:  # continuing from here would compound the error
            self._last_step = 0.0
        return outcome

    def _solve(self) -> Outcome:
        settings = self.settings
        fused_kernel = settings.solver == "sproga" and settings.norm == 2
        if fused_kernel and self.problem.shrinkage is None:
            if self.problem.lam > 0:
                return self._sweep()
            self._fuse(*_short_edges(*self.problem.graph[:2], self.U, np.arange(len(self.U)), 0.0))
            return Outcome(self.problem.offset, 0.0, 0)
        (centres, labels, objective), history = certify(self.problem, settings, self.U)
        self.U[:] = centres[labels]
        heads, tails, _ = self.problem.edges
        inside = labels[heads] == labels[tails]
        self._fuse(heads[inside], tails[inside])
        return Outcome(objective, history[-1][1], history[-1][0])

    def next_possible_fusion(self) -> float:
        """The λ at which the first edge would close if both its ends moved at full speed."""
        heads, tails, _ = self.problem.edges
        speed = self.problem.graph.degrees() / self.problem.mass
        lengths = edge_lengths(self.U, heads, tails, np.inf if self.problem.norm == 1 else 2.0)
        with np.errstate(over="ignore"):
            return self.problem.lam + float((lengths / (speed[heads] + speed[tails])).min())

    def _sweep(self) -> Outcome:
        """The main path, q = 2 and γ = 0: one pass an iteration, contracting along the way."""
        age, report = np.zeros(len(self.U)), np.empty((4, len(self.U)))
        self._ahead = self._ahead[: len(age)]
        self._ahead[:] = self.U
        n_iter = 0
        while True:
            problem, graph = self.problem, self.problem.graph
            V, next_V = self._ahead, self._spare[: len(age)]
            given = (*graph, problem.X, problem.mass, problem.lam, self._radius)
            state = (V, self.U, next_V, age, report)
            over_rows(sweep, graph.indptr, V.shape[1], *given, *state, width_tag(V))
            self._ahead, self._spare = next_V, V
            n_iter += 1
            totals = report[:SHORTEST].sum(axis=1)
            objective = problem.offset + totals[OBJECTIVE]
            residual, slack = totals[RESIDUAL], totals[SLACK]
            # A small remainder is cheap, and its errors would hide in the objective of the whole.
            allowed = self.settings.tol * min(1.0, np.sqrt(10 * len(V) / self._n_original))
            gap = relative_gap(objective, objective - residual - slack)
            done = (gap <= allowed and n_iter >= _MIN_SWEEPS) or n_iter >= self.settings.max_iter
            groups = None
            if done or residual <= _NEARLY_SOLVED * allowed * objective:
                close = np.flatnonzero(report[SHORTEST] < self._radius)
                if done or slack > residual or len(close) > _WORTH_CONTRACTING * len(V):
                    groups = self._fuse(*_short_edges(*graph[:2], V, close, self._radius))
            if done:
                return Outcome(float(objective), gap, n_iter)
            if groups is not None:
                self._ahead, age = self._average(groups, next_V, problem.mass), age[groups.firsts]
                report = np.empty((4, len(age)))

    def _fuse(self, heads: np.ndarray, tails: np.ndarray) -> Groups | None:
        """Contract the given edges, those that were shortest at the λ before first."""
        if not len(heads):
            return None
        order = np.argsort(edge_lengths(self._before, heads, tails, 2.0))
        labels, joins = join(len(self.U), heads[order], tails[order])
        groups, old = Groups.of(labels), self.problem
        self.merges.append(self.nodes[joins])
        self.nodes = self.nodes[groups.firsts]
        self.U = self._average(groups, self.U, old.mass)
        self._before = self._average(groups, self._before, old.mass)
        self.problem, self._spare = old.contract(groups, self._spare, self._spare_graph), old.X
        self._spare_graph = None if old.graph is self._given_graph else old.graph
        return groups

    def _average(self, groups: Groups, rows: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The means of the groups. `rows` is spent, and becomes the spare matrix."""
        means, self._spare = groups.means_and_scatter(rows, mass, self._spare)[0], rows
        return means


@vector_kernel
def _predict(latest: np.ndarray, ratio: float, older: np.ndarray) -> None:
    """Overwrite `older` with the straight continuation from it through `latest`."""
    for i in range(len(latest)):
        for k in range(latest.shape[1]):
            older[i, k] = latest[i, k] + ratio * (latest[i, k] - older[i, k])


@vector_kernel
def _short_edges(
    indptr: np.ndarray, indices: np.ndarray, V: np.ndarray, rows: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The edges shorter than `radius` among `rows`, give or take rounding."""
    listed, capacity = np.zeros(len(V), np.bool_), 0
    for i in rows:
        listed[i] = True
        capacity += indptr[i + 1] - indptr[i]
    heads, tails, count = np.empty(capacity, np.int32), np.empty(capacity, np.int32), 0
    for i in rows:
        for j in indices[indptr[i] : indptr[i + 1]]:
            if j > i and listed[j]:
                squared = V.dtype.type(0)
                for k in range(V.shape[1]):
                    squared += (V[i, k] - V[j, k]) * (V[i, k] - V[j, k])
                if squared <= 1.001 * radius * radius:
                    heads[count], tails[count] = i, j
                    count += 1
    return heads[:count], tails[:count]
