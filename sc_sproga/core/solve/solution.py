"""The certified solution at one λ."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..graph.adjacency import Adjacency
from .coordinates import Coordinates
from .problem import Problem
from .solvers import Settings, certify


@dataclass(frozen=True)
class Solution:
    """The solution of a convex clustering problem, with its certificate."""

    centroids: np.ndarray = field(repr=False)
    """The minimiser U, shaped like X. Rows of one cluster are exactly equal."""
    labels: np.ndarray = field(repr=False)
    """The cluster of each row, numbered from 0 in order of first appearance."""
    selected: np.ndarray = field(repr=False)
    """For each feature, whether its column of `centroids` is not zero."""
    objective: float
    """The unsmoothed objective at `centroids`."""
    gap: float
    """The relative duality gap: a proven upper limit on (objective − optimum)/optimum."""
    n_iter: int
    """The number of iterations."""
    converged: bool
    """Whether `gap` is at most `tol`."""
    history: np.ndarray = field(repr=False)
    """One row of (iteration, gap) for each time that the gap was checked."""


def gene_weights(norms: np.ndarray, *, adaptive: bool) -> np.ndarray:
    """The paper's ν from the column norms with γ = 0, where a zero column stays zero; or all 1."""
    with np.errstate(divide="ignore"):
        return 1 / norms if adaptive else np.ones_like(norms)


def shrinkage_of(gamma: float, weights: np.ndarray) -> np.ndarray | None:
    """γν for each gene, or `None` where there is no gene penalty."""
    return gamma * weights if gamma > 0 else None


def warn_unconverged(gap: float, settings: Settings) -> None:
    warnings.warn(
        f"Stopped at max_iter={settings.max_iter} with a relative duality gap of {gap:.2e}, above "
        f"tol={settings.tol:g}. Raise max_iter or tol, or try another solver.",
        ConvergenceWarning,
        stacklevel=4,
    )


def solve_at(
    X: np.ndarray,
    mass: np.ndarray,
    graph: Adjacency,
    lam: float,
    settings: Settings,
    shrinkage: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> Solution:
    """Solve in float64, from the centroids `start` if given. `shrinkage` is γ·ν."""
    coordinates = Coordinates(X, mass, settings.norm, shrinkage)
    problem = Problem(
        coordinates.enter(X),
        mass,
        graph,
        lam,
        settings.norm,
        coordinates.shrinkage,
        coordinates.offset,
    )
    (centres, groups, objective), history = certify(
        problem, settings, None if start is None else coordinates.enter(start)
    )
    del problem
    n_iter, gap = history[-1]
    if gap > settings.tol:
        warn_unconverged(gap, settings)

    # Groups with no edge between them can still share a centroid, as when every feature is gone.
    seen: dict[bytes, int] = {}
    labels = np.array([seen.setdefault((row + 0.0).tobytes(), len(seen)) for row in centres])[
        groups
    ]
    del seen
    centres = coordinates.leave(centres)
    return Solution(
        centroids=centres[groups],
        labels=labels,
        selected=np.count_nonzero(centres, axis=0) > 0,
        objective=objective,
        gap=gap,
        n_iter=n_iter,
        converged=gap <= settings.tol,
        history=np.array(history, dtype=np.float64),
    )
