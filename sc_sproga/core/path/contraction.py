"""A problem that shrinks as its cells fuse, solved at one λ after another."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..graph.lengths import edge_lengths, short_edges
from ..groups import Groups, join, stable_order
from ..machine.compiled import vector_kernel
from ..machine.threads import over_range, side_by_side
from ..machine.vectors import padded, zeros_like
from ..solve.certificate import relative_gap
from ..solve.one_pass import take_pass
from ..solve.problem import Problem
from ..solve.solvers import Settings, certify

# A rebuild of the graph costs about two sweeps. It pays once this share of nodes can go.
_WORTH_CONTRACTING = 0.15
# Fusion is final, so it waits until the residual is within this factor of the tolerance.
_NEARLY_SOLVED = 30.0
# Above this many nodes passes get dear, and large groups settle slowly, so fusion waits less.
_NODES_IN_CACHE = 50_000
_MIN_SWEEPS = 2
# The first steps after λ = 0 are a run-up, which only brings the cells near where fusion sets in.
# Each ends within this factor of the tolerance, unless a contraction would pay already.
_RUN_UPS, _ROUGHLY_SOLVED = 3, 700.0
# At some λ a large group absorbs its neighbours layer by layer, which goes faster at the next λ.
# So a large problem moves on after this many passes, and a very large one after fewer.
_PATIENCE = 16


class Outcome(NamedTuple):
    """How a solve at one λ ended. The gap is that of the problem as contracted so far."""

    objective: float
    gap: float
    n_iter: int
    is_rough: bool = False
    """Whether it stopped short of the tolerance, so that it is only a start for the next λ."""


class Contraction:
    """The state of a path: the contracted problem, its centroids, and the merges so far.

    Lengths are in units of a typical edge. `nodes` names each current node by the lowest of the
    original nodes in it, and merges are pairs of such names.

    It holds four matrices, `problem.X` among them, and contracts each in place.
    """

    def __init__(
        self, problem: Problem, settings: Settings, closeness: float, *, exact: bool
    ) -> None:
        """Nodes fuse within `closeness`.

        An `exact` path keeps that radius, and zeroes dropped genes.
        """
        self._exact = exact
        self.problem, self.settings = problem, settings
        self.nodes = np.arange(len(problem.X))
        self.merges = [np.empty((0, 2), np.int64)]
        self.watched = np.empty(0, np.int64)
        """The current nodes that hold some original ones, which a caller may set at the start."""
        self.U = padded(problem.X)
        self._at_last_lam, self._last_iterate = zeros_like(self.U), zeros_like(self.U)
        self._last_step, self._n_solves = 0.0, 0
        self._n_original = len(problem.X)
        self.share_about_to_fuse = 0.0
        """The share of the nodes that were close enough to fuse when a step of the run-up ended."""
        self._closeness = self._radius = closeness

    def advance(self, lam: float, *, is_needed: bool = True) -> Outcome:
        """Solve at `lam`, starting where the last two solutions point, and fuse what has met.

        Unless the solution `is_needed`, a large problem may leave it rough.
        """
        step = lam - self.problem.lam
        self.problem = replace(self.problem, lam=lam)
        if step > 0:
            # In the precision of the rows, so that the last bits of λ cannot decide their rounding.
            ratio = self.U.dtype.type(step / self._last_step if self._last_step else 0.0)
            self.U, self._at_last_lam, self._last_step = self._at_last_lam, self.U, step
            over_range(_predict, len(self.U), 4 * self.U.size, self._at_last_lam, ratio, self.U)
        outcome = self._solve(may_be_rough=not is_needed and len(self.U) > _NODES_IN_CACHE)
        self._n_solves += 1
        if outcome.gap > self.settings.tol and not outcome.is_rough:
            self._last_step = 0.0  # continuing from here would compound the error
        # Fusing a little early costs the square of the distance, against an objective that is the
        # square of how far cells have moved. In few dimensions they move over many edges.
        if not self._exact:
            travelled = np.sqrt(2 * outcome.objective / self.problem.mass.sum())
            self._radius = self._closeness * max(1.0, float(travelled))
        return outcome

    def _solve(self, *, may_be_rough: bool) -> Outcome:
        needs_prox = self._exact and self.problem.shrinkage is not None
        if self.settings.has_one_pass_kernel and self.problem.lam > 0 and not needs_prox:
            return self._sweep(may_be_rough=may_be_rough)
        problem, settings = self.problem, self.settings
        (centres, labels, objective), history = certify(problem, settings, self.U)
        np.take(centres, labels, axis=0, out=self.U, mode="clip")  # "raise" would buffer a copy
        fused_nodes = np.flatnonzero(np.bincount(labels)[labels] > 1)
        heads, tails = short_edges(*problem.graph[:2], self.U, fused_nodes, 0.0)
        inside = labels[heads] == labels[tails]
        self._fuse(heads[inside], tails[inside])
        return Outcome(objective, history[-1][1], history[-1][0])

    def next_possible_fusion(self) -> float:
        """The λ at which the first edge would close if both its ends moved at full speed."""
        heads, tails, _ = self.problem.graph.edges()
        speed = self.problem.graph.degrees() / self.problem.mass
        lengths = edge_lengths(self.U, heads, tails, np.inf if self.problem.norm == 1 else 2.0)
        with np.errstate(over="ignore"):
            return self.problem.lam + float((lengths / (speed[heads] + speed[tails])).min())

    def _sweep(self, *, may_be_rough: bool) -> Outcome:
        """The main way, for q = 2: one pass an iteration, contracting along the way."""
        ages = np.zeros(len(self.U), np.float32)
        for n_iter in range(1, self.settings.max_iter + 1):
            graph, V = self.problem.graph, self.U
            objective, residual, slack, shortest = take_pass(
                self.problem, self._radius, V, self._last_iterate, ages
            )
            self.U, self._last_iterate = self._last_iterate, V
            # Once few nodes are left, their errors would hide in the objective of all cells.
            # Passes over them are cheap, so the tolerance tightens.
            allowed = self.settings.tol * min(1.0, np.sqrt(10 * len(V) / self._n_original))
            gap = relative_gap(objective, objective - residual - slack)
            if may_be_rough and gap <= _ROUGHLY_SOLVED * allowed and self._is_run_up(shortest):
                return Outcome(objective, gap, n_iter, is_rough=True)
            done = (gap <= allowed and n_iter >= _MIN_SWEEPS) or n_iter == self.settings.max_iter
            eagerness = 1.0 if self._exact else min(max(len(V) / _NODES_IN_CACHE, 1.0), 10.0)
            if done or residual <= eagerness * _NEARLY_SOLVED * allowed * objective:
                is_close, is_held_up = shortest < self._radius, slack > residual
                if done or is_held_up or np.count_nonzero(is_close) > _WORTH_CONTRACTING * len(V):
                    close = np.flatnonzero(is_close)
                    kept = self._fuse(*short_edges(*graph[:2], V, close, self._radius))
                    if kept is not None:
                        ages = ages[kept]
                        is_slow = not done and n_iter >= _PATIENCE / np.sqrt(eagerness)
                        if may_be_rough and is_slow and len(self.problem.graph.indices):
                            return Outcome(objective, gap, n_iter, is_rough=True)
                    elif is_held_up and slack > allowed * objective / 2:  # by smoothed genes
                        self._radius /= 2
            if done:
                break
        return Outcome(objective, gap, n_iter)

    def _is_run_up(self, shortest: np.ndarray) -> bool:
        """Whether the path has just begun, and few nodes have a shortest edge that would fuse."""
        is_early = self._n_solves <= _RUN_UPS and len(self.U) == self._n_original
        self.share_about_to_fuse = float(np.mean(shortest < self._radius)) if is_early else 0.0
        return is_early and self.share_about_to_fuse < _WORTH_CONTRACTING

    def _fuse(self, heads: np.ndarray, tails: np.ndarray) -> np.ndarray | None:
        """Contract the given edges, those that were shortest at the λ before first.

        Returns the first node of each new one, or `None` if there are no edges.
        """
        if not len(heads):
            return None
        order = stable_order(edge_lengths(self._at_last_lam, heads, tails, 2.0))
        labels, joins = join(len(self.U), heads[order], tails[order])
        del order, heads, tails  # the graph is about to be held twice
        groups, old = Groups.of(labels), self.problem
        firsts = groups.firsts
        self.merges.append(self.nodes.take(joins))
        self.nodes, self.watched = self.nodes.take(firsts), labels[self.watched]
        matrices = old.X, self.U, self._at_last_lam, self._last_iterate
        tasks = (partial(groups.average_in_place, rows, old.mass) for rows in matrices)
        graph = old.graph.contract(groups)
        data, *centroids = side_by_side(8 * old.X.size, *tasks)
        self.problem = old.contracted_to(groups, graph, *data)
        self.U, self._at_last_lam, self._last_iterate = (means for means, _ in centroids)
        return firsts


@vector_kernel
def _predict(start: int, stop: int, latest: np.ndarray, ratio: float, older: np.ndarray) -> None:
    """Overwrite `older` with the straight continuation from it through `latest`.

    Both are nodes × width, and `ratio` is the new step over the last.
    """
    for i in range(start, stop):
        for k in range(latest.shape[1]):
            older[i, k] = latest[i, k] + ratio * (latest[i, k] - older[i, k])
