"""Bounds on the optimum from both sides, and the relative gap between them."""

from typing import NamedTuple

import numpy as np

from ..groups import Groups
from ..machine.vectors import empty_like
from .problem import Problem
from .step import descend


class Candidate(NamedTuple):
    """Centroids that are exactly equal within groups: node i sits at `centres[labels[i]]`."""

    centres: np.ndarray
    labels: np.ndarray
    objective: float


def dual_values(problem: Problem, pull: np.ndarray) -> tuple[float, float]:
    """Lower bounds from `pull` = λ·div(wα) with α in the dual ball: at α, and at its best multiple.

    The bound is ½‖X‖² − ½‖S(X − pull)‖², S being the column-wise soft threshold. It is expanded
    so that the two large terms never meet.
    """
    data = problem.column_products(problem.X, problem.X)
    cross = problem.column_products(problem.X, pull, power=0)
    force = problem.column_products(pull, pull, power=-1)

    def value(scale: float) -> float:
        columns = scale * cross - scale**2 * force / 2
        if (t := problem.shrinkage) is not None:
            norms = np.sqrt(np.maximum(data - 2 * columns, 0))
            columns = np.where(norms > t, columns + t * (norms - t / 2), data / 2)
        return problem.offset + float(columns.sum())

    best_scale = np.clip(cross.sum() / force.sum(), 0, 1) if force.any() else 1.0
    return value(1.0), max(value(1.0), value(best_scale))


def snap(problem: Problem, U: np.ndarray, labels: np.ndarray, mu: float) -> Candidate:
    """Fuse each group exactly, then take one step as a whole.

    Smoothing leaves fused cells about μ apart, which costs the objective O(μ). Snapping leaves
    O(μ²), so a far larger μ, and far fewer iterations, reach the same gap.
    """
    groups = Groups.of(labels)
    fused = problem.contract(groups)
    means = groups.means(U, problem.mass)
    centres = empty_like(means)
    descend(fused, means, mu / 100, centres)
    return Candidate(centres, labels, fused.objective(centres))


def relative_gap(objective: float, bound: float) -> float:
    """An upper limit on (objective − optimum)/optimum."""
    if objective <= bound:
        return 0.0
    return (objective - bound) / bound if bound > 0 else np.inf
