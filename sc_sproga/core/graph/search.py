"""Nearest neighbours: exact where that is affordable, and else with a measured recall.

The rows are sorted into buckets. Each looks for its neighbours in the buckets nearest to it: in all
that could hold one, or on large data as far as a sample shows to be needed. Rows are
independent, so threads and Dask workers give the same result in any number.
"""

import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..machine.compiled import vector_kernel
from ..machine.progress import track
from ..machine.threads import over_range, over_shares
from ..machine.vectors import prefetch_row
from .adjacency import inverse_permutation
from .buckets import Buckets
from .job import Job
from .nodes import canonical_order
from .probing import Probing, excesses
from .recall import N_SAMPLED, Sample
from .scan import Panels, scan
from .screening import Screening
from .sparse_search import is_long_and_sparse, sparse_candidates
from .whole_numbers import Steps

EXACT_SEARCH_LIMIT = 100_000
METRICS = ("euclidean", "cosine")
TRANSFORMERS = ("pynndescent", None)

# A search is planned for the first recall, and is widened if it measures below the second.
_PLANNED_RECALL, _LEAST_RECALL = 0.956, 0.945
# On more rows the search is most of a run, and these last points of recall would add half to it.
_MANY_ROWS, _RECALL_GIVEN_UP = 2_000_000, 0.03
_KMEANS_ROUNDS = 3
# Candidates beyond k, so that rounding cannot cost a true neighbour.
_SPARE = 3
# With fewer rows or columns, the exact search is over too soon to gain from whole numbers.
_LEAST_SCREENED_ROWS, _LEAST_SCREENED_WIDTH = 50_000, 16
_LEAST_SCREENED_CANDIDATES = 16
# Rare groups are too few to show in a sample, so every row reads this many buckets whole.
_LEAST_PROBES = 12
_MOST_ATTEMPTS = 4
# NN-descent's parallel loops must not be entered twice.
_one_descent_at_a_time = threading.Lock()


Runner: TypeAlias = Callable[[Job, Callable[[int, int, np.ndarray], None]], None]
"""Runs all shares of a job, and hands on each result with its range of shares."""


class Search(NamedTuple):
    """How to search."""

    metric: str = "euclidean"
    transformer: str | None = None
    random_state: int = 0
    """Only NN-descent has any use for it."""
    runner: Runner | None = None


class Found(NamedTuple):
    lists: sparse.csr_matrix
    """Each row's distances to its nearest other rows, nearest first and zeros included."""
    recall: float
    """The share of the true neighbours that were found: 1, or as measured on a sample."""


def nearest_neighbors(X: np.ndarray, k: int, search: Search = Search()) -> Found:  # noqa: B008
    points, k = points_for(X, search.metric), min(k, len(X) - 1)
    order = canonical_order(points)[0]
    found = None
    if (
        search.transformer is None
        and k + _SPARE < len(X) <= EXACT_SEARCH_LIMIT
        and is_long_and_sparse(points)
    ):
        found = sparse_candidates(points, order, k + 1, _SPARE)
    rows = in_float32(points, order) if found is None else points
    if found is not None:
        candidates, recall = found, 1.0
    elif search.transformer is not None:
        candidates = _by_descent(rows, order, k + 1, search.random_state)
        sample = Sample.of(rows, order, 0, k + 1, Buckets.of(rows, order, 0).panels)
        recall = sample.recall(rows, candidates[sample.rows])
    elif len(X) <= EXACT_SEARCH_LIMIT:
        candidates, recall = _run(_exact_job(rows, order, k + 1), search), 1.0
    else:
        candidates, recall = _approximately(rows, order, k + 1, search)
    del rows
    lists = ranked_lists(points, candidates, order, k)
    lists.data = distances_for(lists.data, search.metric)
    return Found(lists, recall)


def points_for(X: np.ndarray, metric: str) -> np.ndarray:
    """Points whose Euclidean neighbours are the neighbours of `X` in `metric`."""
    if metric == "euclidean":
        return X
    norms = np.sqrt(np.einsum("ik,ik->i", X, X, dtype=np.float64))[:, None]
    directions = np.divide(
        X, np.where(norms > 0, norms, 1), out=np.empty_like(X), casting="same_kind"
    )
    # A row of zeros gets a direction of its own, at a right angle to all others.
    return directions if norms.all() else np.hstack([directions, (norms == 0).astype(X.dtype)])


def distances_for(lengths: np.ndarray, metric: str) -> np.ndarray:
    """The distances in `metric`, from the Euclidean ones between `points_for` it."""
    return lengths if metric == "euclidean" else lengths**2 / 2


def in_float32(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The points in float32, unless that would lose the distances between neighbours."""
    largest = max(float(points.max()), -float(points.min()))
    if points.dtype == np.float32 and 1e-9 < largest < 1e9:
        return points
    sample = points[order[:: max(1, len(order) // N_SAMPLED)]]
    rows = points - np.median(sample, axis=0).astype(np.float64)
    rows /= max(rows.max(), -rows.min()) or 1.0
    # The nearest other row of a sample shows whether there is structure at very different scales.
    sample = rows[order[:: max(1, len(order) // N_SAMPLED)]]
    panels = Panels.of(sample, np.arange(len(sample)))
    reach = scan(panels, panels, 2).squares[:, 1]
    rounding = np.finfo(np.float32).eps * np.linalg.norm(sample, axis=1)
    is_blurred = (reach > 0) & (np.sqrt(reach) < 1e4 * rounding)
    is_tiny = (reach > 0) & (reach < 1e-24)
    return rows if (is_blurred | is_tiny).mean() > 0.01 else rows.astype(np.float32)


def _exact_job(X: np.ndarray, order: np.ndarray, count: int) -> Job:
    # Whole numbers round more, and need more spare candidates: two for every three neighbours.
    n_candidates = max(_LEAST_SCREENED_CANDIDATES, 5 * count // 3)
    is_large = (
        len(X) >= max(_LEAST_SCREENED_ROWS, n_candidates) and X.shape[1] >= _LEAST_SCREENED_WIDTH
    )
    buckets = Buckets.of(X, order, 0, are_large=is_large)
    screening = Screening.of(X, buckets, count, n_candidates) if is_large else None
    return Job(buckets, count + _SPARE if screening is None else n_candidates, screening)


def _run(job: Job, search: Search) -> np.ndarray:
    """The candidates of each row."""
    candidates = np.empty((job.buckets.sizes.sum(), job.n_candidates), np.int32)
    with track("finding neighbours") as report:

        def take(first: int, stop: int, found: np.ndarray) -> None:
            candidates[job.places(first, stop)] = found
            report(stop / job.n_shares)

        (search.runner or _run_on_threads)(job, take)
    return candidates


def _run_on_threads(job: Job, take: Callable[[int, int, np.ndarray], None]) -> None:
    over_shares(
        lambda first, stop: take(first, stop, job.run(first, stop)),
        range(job.n_shares + 1),
        job.work,
    )


def _approximately(
    X: np.ndarray, order: np.ndarray, count: int, search: Search
) -> tuple[np.ndarray, float]:
    """The candidates and their recall. One sample plans the search, and another measures it."""
    with track("sorting cells") as report:
        buckets = Buckets.of(X, order, _KMEANS_ROUNDS, report)
    planning, checking = (Sample.of(X, order, draw, count, buckets.panels) for draw in (0, 1))
    given_up = _RECALL_GIVEN_UP if len(X) > _MANY_ROWS else 0.0
    planned, least = _PLANNED_RECALL - given_up, _LEAST_RECALL - given_up
    excess, steps = excesses(buckets), Steps.finest(X, np.sqrt(planning.squares[:, -1]))
    for attempt in range(_MOST_ATTEMPTS):
        # Each further attempt may miss half as much.
        n_whole, aim = _LEAST_PROBES * 2**attempt, 1 - (1 - planned) / 2**attempt
        reach = planning.reach_needed(X, buckets, excess, n_whole, aim)
        probing, buckets = Probing.of(X, buckets, excess, reach, steps)
        candidates = _run(Job(buckets, count + _SPARE, probing), search)
        recall = checking.recall(X, candidates[checking.rows])
        if recall >= least and candidates[:, count - 1].min() >= 0:
            return candidates, recall
    return _run(_exact_job(X, order, count), search), 1.0


def _by_descent(X: np.ndarray, order: np.ndarray, count: int, random_state: int) -> np.ndarray:
    from pynndescent import NNDescent  # compiles for minutes, so nothing else imports it

    # Its threads draw their own random numbers: one thread keeps the graph the same everywhere.
    with _one_descent_at_a_time, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to correctly find")  # the recall tells
        index = NNDescent(
            X[order], n_neighbors=min(max(count, 20), len(X)), random_state=random_state, n_jobs=1
        )
    found = index.neighbor_graph[0]
    return np.where(found < 0, -1, order[found]).astype(np.int32)[inverse_permutation(order)]


def ranked_lists(
    X: np.ndarray, candidates: np.ndarray, order: np.ndarray, k: int
) -> sparse.csr_matrix:
    """The nearest `k` candidates of each row by their exact distances."""
    indices, distances = np.empty((len(X), k), np.int32), np.full((len(X), k), np.inf, X.dtype)
    arguments = X, candidates, inverse_permutation(order), indices, distances
    over_range(_rank, len(X), candidates.size * X.shape[1], *arguments)
    if np.isinf(distances[:, -1]).any():  # NN-descent can leave a list short
        found = np.isfinite(distances)
        entries = distances[found], indices[found], np.append(0, found.sum(axis=1).cumsum())
    else:
        entries = distances.ravel(), indices.ravel(), k * np.arange(len(X) + 1)
    return sparse.csr_matrix(entries, shape=(len(X), len(X)))


@vector_kernel
def _rank(
    start: int,
    stop: int,
    X: np.ndarray,
    candidates: np.ndarray,
    places: np.ndarray,
    indices: np.ndarray,
    distances: np.ndarray,
) -> None:
    """An insertion sort by distance, and among equals by `places`."""
    last = indices.shape[1] - 1
    for i in range(start, stop):
        for j in candidates[min(i + 1, stop - 1)]:
            prefetch_row(X, j)
        for j in candidates[i]:
            if j < 0 or j == i:
                continue
            square = 0.0
            for k in range(X.shape[1]):
                square += (np.float64(X[i, k]) - X[j, k]) ** 2
            distance, place = distances.dtype.type(np.sqrt(square)), last + 1
            while place > 0 and (
                distances[i, place - 1] > distance
                or (
                    distances[i, place - 1] == distance
                    and places[indices[i, place - 1]] > places[j]
                )
            ):
                place -= 1
                if place < last:
                    distances[i, place + 1], indices[i, place + 1] = (
                        distances[i, place],
                        indices[i, place],
                    )
            if place <= last:
                distances[i, place], indices[i, place] = distance, j
