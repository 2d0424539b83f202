"""The clustering path: solutions along a rising λ, with fused cells contracted."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..graph.adjacency import Adjacency, join
from ..graph.lengths import median_length
from ..machine.progress import track
from ..machine.vectors import padded
from ..solve.coordinates import Coordinates
from ..solve.problem import Problem
from ..solve.solution import warn_unconverged
from ..solve.solvers import Settings
from .contraction import Contraction

_GROWTH = 1.15
# The share of cells that have fused when the path slows down to `_GROWTH`.
_ONSET = 0.002
# Between requested values of λ the path takes steps of its own, of at most this factor.
_LARGEST_STRIDE = 1.3
# float32 must resolve the fusion radius this well at the farthest cell, or float64 is used.
_FLOAT32_MARGIN = 200


@dataclass(frozen=True)
class Path:
    """Convex clustering solutions along a rising λ. Clusters only ever merge."""

    lams: np.ndarray
    """The values of λ, rising."""
    objectives: np.ndarray = field(repr=False)
    """The unsmoothed objective at each λ."""
    n_clusters: np.ndarray
    """The number of fused groups at each λ."""
    gaps: np.ndarray = field(repr=False)
    """The relative duality gap at each λ, given the fusions made up to there."""
    n_iter: np.ndarray = field(repr=False)
    """The iterations spent on each λ."""
    merges: np.ndarray = field(repr=False)
    """Each fusion in order, as a pair of rows of X, one from either side."""
    centroids: np.ndarray | None = field(repr=False)
    """With `return_centroids`, U at each λ, of shape (λ, rows, features)."""

    def labels(self, index: int) -> np.ndarray:
        """The cluster of each row at `lams[index]`, numbered in order of first appearance."""
        n_rows = int(self.n_clusters[-1]) + len(self.merges)
        done = self.merges[: n_rows - self.n_clusters[index]]
        return join(n_rows, done[:, 0], done[:, 1])[0]


def follow_path(
    X: np.ndarray,
    mass: np.ndarray,
    graph: Adjacency,
    settings: Settings,
    shrinkage: np.ndarray | None = None,
    *,
    lams: np.ndarray | None = None,
    watched: np.ndarray | None = None,
    view: np.ndarray | None = None,
    closeness: float = 1.0,
    exact_objectives: bool = False,
) -> Path:
    """Follow the path over `lams`, or from before the first fusions until no edge is left.

    The centroids of the rows `watched` are recorded, multiplied by the matrix `view` if given.
    Cells fuse within `closeness`·√tol typical edges. Objectives are those seen by the last
    iteration at each λ, unless `exact_objectives` pays for a pass over the fused centroids.
    """
    coordinates = Coordinates(X, mass, settings.norm, shrinkage)
    # Forcing together two cells √tol apart costs the objective about tol, and a chain of them more.
    radius = closeness * float(np.sqrt(min(settings.tol, 1e-2)))
    problem, unit = _scaled_problem(coordinates, X, mass, graph, settings, radius)
    state = Contraction(problem, settings, radius)
    del problem
    rows, trail = [], []
    n_iter, n_traced, worst_gap = 0, 0, 0.0
    with track("fusing cells") as report:
        for lam, wanted in _own_lams(state) if lams is None else _through(state, lams / unit):
            outcome = state.advance(lam)
            n_iter, worst_gap = n_iter + outcome.n_iter, max(worst_gap, outcome.gap)
            report(1 - len(state.problem.graph.indices) / max(len(graph.indices), 1))
            if not wanted:
                continue
            objective = state.problem.objective(state.U) if exact_objectives else outcome.objective
            rows.append((lam * unit, objective * unit**2, len(state.U), outcome.gap, n_iter))
            n_iter = 0
            if watched is not None:
                for merges in state.merges[n_traced:]:
                    watched = _renamed(watched, merges)
                n_traced = len(state.merges)
                centres = state.U[np.searchsorted(state.nodes, watched)].astype(np.float64)
                centres = coordinates.leave(centres * unit)
                trail.append(centres if view is None else centres @ view)
    if worst_gap > settings.tol:
        warn_unconverged(worst_gap, settings)
    reached, objectives, n_clusters, gaps, iterations = map(np.array, zip(*rows, strict=True))
    return Path(
        lams=reached if lams is None else lams,
        objectives=objectives,
        n_clusters=n_clusters,
        gaps=gaps,
        n_iter=iterations,
        merges=np.concatenate(state.merges),
        centroids=np.array(trail) if trail else None,
    )


def _scaled_problem(
    coordinates: Coordinates,
    X: np.ndarray,
    mass: np.ndarray,
    graph: Adjacency,
    settings: Settings,
    radius: float,
) -> tuple[Problem, float]:
    """The problem at λ = 0 in units of a typical edge, and that unit."""
    rows = coordinates.enter(X)
    # The median is taken over all edges. With a sample, every λ would depend on the numbering.
    unit = median_length(rows, *graph.edges()[:2]) or 1.0
    rows /= unit
    rounding = np.finfo(np.float32).eps * max(rows.max(initial=1.0), -rows.min(initial=0.0))
    if settings.has_one_pass_kernel and _FLOAT32_MARGIN * rounding < min(
        radius, 100 * settings.tol
    ):
        rows = padded(rows, np.float32)
    shrinkage = None if coordinates.shrinkage is None else coordinates.shrinkage / unit
    return Problem(
        rows, mass, graph, 0.0, settings.norm, shrinkage, coordinates.offset / unit**2
    ), unit


def _first_lam(problem: Problem) -> float:
    """The λ at which a typical cell can have moved half a typical edge, at most."""
    speeds = problem.graph.degrees() / problem.mass
    return 0.5 / float(np.median(speeds[speeds > 0])) if speeds.any() else 1.0


def _own_lams(state: Contraction) -> Iterator[tuple[float, bool]]:
    """A geometric sequence that hurries before fusion sets in, and leaps where none can occur."""
    n_nodes = len(state.U)
    yield 0.0, True
    lam = _first_lam(state.problem)
    while len(state.problem.graph.indices) and np.isfinite(lam):
        size = len(state.U)
        yield lam, True
        under_way = len(state.U) < (1 - _ONSET) * n_nodes
        lam *= _GROWTH if under_way else _LARGEST_STRIDE
        if under_way and len(state.U) == size:
            lam = max(lam, state.next_possible_fusion())


def _through(state: Contraction, lams: np.ndarray) -> Iterator[tuple[float, bool]]:
    """The requested values, marked as wanted, and steps that bridge wide gaps between them."""
    first = _first_lam(state.problem)
    for goal in lams.tolist():
        while len(state.problem.graph.indices):
            lam = max(state.problem.lam * _LARGEST_STRIDE, first)
            if lam * 1.05 >= goal:
                break
            yield lam, False
        yield goal, True


def _renamed(names: np.ndarray, merges: np.ndarray) -> np.ndarray:
    """What the nodes `names` are called after one round of `merges`."""
    if not len(merges):
        return names
    survivors, absorbed = merges[np.argsort(merges[:, 1])].T
    while True:
        at = np.minimum(np.searchsorted(absorbed, names), len(absorbed) - 1)
        gone = absorbed[at] == names
        if not gone.any():
            return names
        names = np.where(gone, survivors[at], names)
