"""Three solvers behind one stop rule: the relative duality gap of the unsmoothed problem."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from ... import checks
from ...graph.lengths import short_edges
from ...groups import Groups, join
from ...machine.progress import track
from ...machine.vectors import padded
from ..certificate import Candidate, dual_values, relative_gap, snap
from ..norms import column_norms
from ..problem import Problem
from .ama import AmaSolver
from .base import Solver
from .plain import PlainSolver
from .tuned import OnePassSolver, TunedSolver

SOLVERS: dict[str, type[Solver]] = {"sproga": TunedSolver, "numpy": PlainSolver, "ama": AmaSolver}
DEFAULT_MAX_ITER = 50_000


@dataclass(frozen=True)
class Settings:
    """How to solve, and when to stop."""

    norm: float = 2.0
    solver: str = "sproga"
    tol: float = 1e-4
    max_iter: int = DEFAULT_MAX_ITER

    @classmethod
    def checked(cls, norm: Any, solver: Any, tol: Any, max_iter: Any) -> Self:
        is_number_or_name = isinstance(norm, Real | str) and not isinstance(norm, bool)
        if not is_number_or_name or norm not in (1, 2, np.inf, "inf"):
            raise ValueError(f"norm must be 1, 2 or numpy.inf, not {norm!r}.")
        checks.one_of("solver", solver, SOLVERS)
        if checks.nonnegative("tol", tol) == 0:
            raise ValueError("tol must be above 0. The default is 1e-4.")
        return cls(float(norm), solver, float(tol), checks.whole("max_iter", max_iter))

    @property
    def has_one_pass_kernel(self) -> bool:
        """Whether the path can iterate with `pull.sweep`, which also works in float32."""
        return self.solver == "sproga" and self.norm == 2


class Certified(NamedTuple):
    """The last candidate of a solve, and the (iteration, gap) of each check on the way."""

    candidate: Candidate
    history: list[tuple[int, float]]


def certify(
    problem: Problem, settings: Settings, start: np.ndarray | None = None, *, one_pass: bool = False
) -> Certified:
    """Iterate until the gap is at most `settings.tol`, or for `settings.max_iter` iterations."""
    reduced, kept = problem.screen()
    if kept is None:
        return _iterate(problem, settings, start, one_pass)
    candidate, history = _iterate(
        reduced, settings, None if start is None else padded(start[:, kept]), one_pass
    )
    centres = np.zeros((len(candidate.centres), problem.X.shape[1]), problem.X.dtype)
    centres[:, kept] = candidate.centres[:, : len(kept)]
    return Certified(candidate._replace(centres=centres), history)


def _iterate(
    problem: Problem, settings: Settings, start: np.ndarray | None, one_pass: bool
) -> Certified:
    heads, tails = short_edges(*problem.graph[:2], problem.X, np.arange(len(problem.X)), 0.0)
    if problem.lam == 0 or 2 * len(heads) == len(problem.graph.indices):
        return Certified(_without_fusion(problem, heads, tails), [(0, 0.0)])

    method = OnePassSolver if one_pass else SOLVERS[settings.solver]
    solver = method(problem, start)
    history: list[tuple[int, float]] = []
    n_iter, bound = 0, 0.0
    with track("solving") as report:
        while True:
            # A check costs a few iterations, so checks thin out as a solve goes on.
            n_steps = min(int(np.clip(n_iter // 10, 10, 100)), settings.max_iter - n_iter)
            U, pull, labels = solver.advance(n_steps)
            n_iter += n_steps
            dual, best_dual = dual_values(problem, pull)
            bound = max(bound, best_dual)
            candidate = snap(problem, U, labels, solver.mu)
            gap = relative_gap(candidate.objective, bound)
            history.append((n_iter, gap))
            if gap <= settings.tol or n_iter >= settings.max_iter:
                return Certified(candidate, history)
            smoothed = problem.loss(U) + problem.column_products(U, pull, power=0).sum()
            solver.review(smoothed - dual, candidate.objective - dual)
            report(np.log1p(1 / gap) / np.log1p(1 / settings.tol))
            del candidate  # as large as X


def _without_fusion(problem: Problem, heads: np.ndarray, tails: np.ndarray) -> Candidate:
    """The closed form when no edge pulls. The given edges join equal rows."""
    labels = join(len(problem.X), heads, tails)[0]
    centres = problem.X[Groups.of(labels).firsts] if len(heads) else problem.X
    if problem.shrinkage is None:
        return Candidate(centres, labels, problem.offset)
    norms = column_norms(problem.X, problem.mass)
    centres = (centres * (1 - problem.shrinkage / np.where(norms > 0, norms, 1))).astype(
        centres.dtype
    )
    return Candidate(centres, labels, problem.loss(centres[labels]))
