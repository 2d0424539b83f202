"""The certified solution at one λ."""

from dataclasses import dataclass, field, replace

import numpy as np

from .. import checks
from ..graph.adjacency import Adjacency
from .coordinates import Coordinates
from .problem import Problem
from .solvers import Certified, Settings, certify

_LEAST_QUICK_TOL = 5e-5
_MOST_QUICK_ITERATIONS = 1000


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
    from sklearn.exceptions import ConvergenceWarning

    checks.warn(
        f"Stopped at max_iter={settings.max_iter} with a relative duality gap of {gap:.2e}, above "
        f"tol={settings.tol:g}. Raise max_iter or tol, or try another solver.",
        ConvergenceWarning,
    )


def solve_at(
    X: np.ndarray,
    mass: np.ndarray,
    graph: Adjacency,
    lam: float,
    settings: Settings,
    shrinkage: np.ndarray | None = None,
    start: np.ndarray | None = None,
    *,
    quick: bool = False,
) -> Solution:
    """Solve from the centroids `start` if given. `shrinkage` is γ·ν.

    The work is done in float64. But a `quick` solve with a gene penalty first tries float32 and the
    one-pass kernel, which at a loose `tol` reach the same certificate several times sooner.
    """
    coordinates = Coordinates(X, mass, settings.norm, shrinkage)

    def attempt(dtype: type, settings: Settings) -> Certified:
        X_inside = coordinates.enter(X, dtype)
        problem = Problem(
            X_inside, mass, graph, lam, settings.norm, coordinates.shrinkage, coordinates.offset
        )
        return certify(
            problem,
            settings,
            None if start is None else coordinates.enter(start, dtype),
            one_pass=dtype is np.float32,
        )

    result = None
    if quick and shrinkage is not None and _suits_float32(X, settings):
        result = attempt(
            np.float32, replace(settings, max_iter=min(settings.max_iter, _MOST_QUICK_ITERATIONS))
        )
    if result is None or result.history[-1][1] > settings.tol:
        result = attempt(np.float64, settings)
    (centres, groups, objective), history = result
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


def _suits_float32(X: np.ndarray, settings: Settings) -> bool:
    largest = max(X.max(initial=0), -X.min(initial=0))
    return (
        settings.has_one_pass_kernel and settings.tol >= _LEAST_QUICK_TOL and 1e-6 < largest < 1e6
    )
