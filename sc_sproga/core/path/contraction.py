"""A problem that shrinks as its cells fuse, solved at one λ after another."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..graph.adjacency import Adjacency, Groups, join
from ..graph.lengths import edge_lengths, short_edges
from ..machine.compiled import vector_kernel
from ..machine.threads import over_rows
from ..machine.vectors import empty_like, padded, width_tag
from ..solve.certificate import relative_gap
from ..solve.problem import Problem
from ..solve.pull import OBJECTIVE, RESIDUAL, SHORTEST, SLACK, sweep
from ..solve.solvers import Settings, certify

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
        problem, settings = self.problem, self.settings
        if settings.has_one_pass_kernel and problem.shrinkage is None and problem.lam > 0:
            return self._sweep()
        (centres, labels, objective), history = certify(problem, settings, self.U)
        np.take(centres, labels, axis=0, out=self.U, mode="clip")  # "raise" would buffer a copy
        fused_nodes = np.flatnonzero(np.bincount(labels)[labels] > 1)
        heads, tails = short_edges(*problem.graph[:2], self.U, fused_nodes, 0.0)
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
            # Once few nodes are left, their errors would hide in the objective of all cells.
            # Passes over them are cheap, so the tolerance tightens.
            allowed = self.settings.tol * min(1.0, np.sqrt(10 * len(V) / self._n_original))
            gap = relative_gap(objective, objective - residual - slack)
            done = (gap <= allowed and n_iter >= _MIN_SWEEPS) or n_iter >= self.settings.max_iter
            groups = None
            if done or residual <= _NEARLY_SOLVED * allowed * objective:
                close = np.flatnonzero(report[SHORTEST] < self._radius)
                if done or slack > residual or len(close) > _WORTH_CONTRACTING * len(V):
                    groups = self._fuse(*short_edges(*graph[:2], V, close, self._radius))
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
