"""The clustering path: solutions along a rising λ, with fused cells contracted."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..graph.adjacency import Adjacency
from ..graph.lengths import median_edge_length
from ..groups import join, largest_magnitude
from ..machine.progress import track
from ..solve.coordinates import Coordinates
from ..solve.problem import Problem
from ..solve.solution import warn_unconverged
from ..solve.solvers import Settings
from .contraction import Contraction

# From one λ to the next, for a tree and for an exact path.
_GROWTH, _EXACT_GROWTH = 1.2, 1.15
# Cells fuse within this many typical edges, times √tol. A looser tol than `_LOOSEST` adds nothing.
_CLOSENESS, _EXACT_CLOSENESS, _LOOSEST = 6.0, 0.07, 1e-3
# A tree has no use for the earliest steps, and starts at this multiple of an exact path's first λ.
# The exact value was tuned on labels: docs/performance.md shows how accuracy varies with it.
_HEAD_START = 2.12
# The path slows down to `_GROWTH` once these shares of the cells have fused, or are about to.
_ONSET, _IMMINENT = 0.002, 0.05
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


class Start(NamedTuple):
    """A path at λ = 0, and the way back from the units that it works in."""

    state: Contraction
    coordinates: Coordinates
    unit: float
    is_exact: bool


def start_path(
    X: np.ndarray,
    mass: np.ndarray,
    graph: Adjacency,
    settings: Settings,
    shrinkage: np.ndarray | None = None,
    *,
    exact: bool = False,
) -> Start:
    """Set up a path, which does not need `X` from here on.

    An `exact` path is wanted for its objectives and centroids, and not only for its merges. Its
    cells fuse later, its dropped genes are exactly zero, and it pays for a pass over the fused
    centroids at each λ.
    """
    coordinates = Coordinates(X, mass, settings.norm, shrinkage)
    # Forcing together two cells √tol apart costs the objective about tol, and a chain of them more.
    radius = (_EXACT_CLOSENESS if exact else _CLOSENESS) * float(
        np.sqrt(min(settings.tol, _LOOSEST))
    )
    extent = coordinates.extent(X)  # so that float32 rounds alike whatever the units of X
    with np.errstate(over="ignore"):
        rows = coordinates.enter(
            X, np.float32 if settings.has_one_pass_kernel else np.float64, extent
        )
    # The median is taken over all edges. With a sample, every λ would depend on the numbering.
    edge = median_edge_length(rows, graph)
    if rows.dtype == np.float32 and not _suits_float32(rows, edge, min(radius, 100 * settings.tol)):
        rows = coordinates.enter(X, np.float64, extent)
        edge = median_edge_length(rows, graph)
    rows /= edge or 1.0
    unit = extent * (edge or 1.0)
    shrinkage = None if coordinates.shrinkage is None else coordinates.shrinkage / unit
    problem = Problem(
        rows, mass, graph, 0.0, settings.norm, shrinkage, coordinates.offset / unit**2
    )
    return Start(Contraction(problem, settings, radius, exact=exact), coordinates, unit, exact)


def _suits_float32(rows: np.ndarray, unit: float, resolution: float) -> bool:
    """Whether float32 holds the unit, and resolves that share of it at the farthest cell."""
    rounding = np.finfo(np.float32).eps * max(largest_magnitude(rows), unit)
    return bool(1e-15 < unit < 1e15 and _FLOAT32_MARGIN * rounding < resolution * unit)


def follow_path(
    start: Start,
    *,
    lams: np.ndarray | None = None,
    watched: np.ndarray | None = None,
    view: np.ndarray | None = None,
) -> Path:
    """Follow the path over `lams`, or from before the first fusions until no edge is left.

    The centroids of the rows `watched` are recorded, multiplied by the matrix `view` if given.
    """
    state, coordinates, unit, is_exact = start
    settings, n_entries = state.settings, len(state.problem.graph.indices)
    rows, trail = [], []
    n_iter, worst_gap = 0, 0.0
    state.watched = state.watched if watched is None else watched
    steps = _own_lams(state, is_exact) if lams is None else _through(state, lams / unit)
    with track("fusing cells") as report:
        for lam, wanted in steps:
            outcome = state.advance(lam, is_needed=is_exact or lams is not None)
            n_iter += outcome.n_iter
            if outcome.is_rough:
                continue
            worst_gap = max(worst_gap, outcome.gap)
            report(1 - len(state.problem.graph.indices) / max(n_entries, 1))
            if not wanted:
                continue
            objective = state.problem.objective(state.U) if is_exact else outcome.objective
            rows.append((lam * unit, objective * unit**2, len(state.U), outcome.gap, n_iter))
            n_iter = 0
            if watched is not None:
                centres = coordinates.leave(state.U[state.watched].astype(np.float64) * unit)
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


def _first_lam(problem: Problem) -> float:
    """The λ at which a typical cell can have moved half a typical edge, at most."""
    speeds = problem.graph.degrees() / problem.mass
    return 0.5 / float(np.median(speeds[speeds > 0])) if speeds.any() else 1.0


def _own_lams(state: Contraction, is_exact: bool) -> Iterator[tuple[float, bool]]:
    """A geometric sequence that hurries before fusion sets in, and leaps where none can occur."""
    n_nodes, growth = len(state.U), _EXACT_GROWTH if is_exact else _GROWTH
    yield 0.0, True
    lam = _first_lam(state.problem) * (1 if is_exact else _HEAD_START)
    while len(state.problem.graph.indices) and np.isfinite(lam):
        size = len(state.U)
        yield lam, True
        under_way = len(state.U) < (1 - _ONSET) * n_nodes
        lam *= growth if under_way or state.share_about_to_fuse > _IMMINENT else _LARGEST_STRIDE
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
