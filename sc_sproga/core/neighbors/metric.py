"""The points that a search runs on, and the ranking of its candidates by exact distances."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..groups import inverse_permutation, largest_magnitude
from ..machine.compiled import vector_kernel
from ..machine.threads import over_range
from ..machine.vectors import prefetch_row
from .recall import N_SAMPLED
from .scan import Panels, scan

METRICS = ("euclidean", "cosine")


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
    if points.dtype == np.float32 and 1e-9 < largest_magnitude(points) < 1e9:
        return points
    sample = points[order[:: max(1, len(order) // N_SAMPLED)]]
    rows = points - np.median(sample, axis=0).astype(np.float64)
    rows /= largest_magnitude(rows) or 1.0
    # The nearest other row of a sample shows whether there is structure at very different scales.
    sample = rows[order[:: max(1, len(order) // N_SAMPLED)]]
    panels = Panels.of(sample.astype(np.float32), np.arange(len(sample)))
    offsets = sample[scan(panels, panels, 2).rows] - sample[:, None]
    reach = np.einsum("ijk,ijk->ij", offsets, offsets).max(axis=1)
    rounding = np.finfo(np.float32).eps * np.linalg.norm(sample, axis=1)
    is_blurred = (reach > 0) & (np.sqrt(reach) < 1e4 * rounding)
    is_tiny = (reach > 0) & (reach < 1e-24)
    return rows if (is_blurred | is_tiny).mean() > 0.01 else rows.astype(np.float32)


class Found(NamedTuple):
    lists: sparse.csr_matrix
    """Each row's distances to its nearest other rows, nearest first and zeros included."""
    recall: float
    """The share of the true neighbours that were found: 1, or as measured on a sample."""


def ranked_lists(
    X: np.ndarray,
    candidates: np.ndarray,
    order: np.ndarray,
    k: int,
    visits: np.ndarray | None = None,
) -> sparse.csr_matrix:
    """The nearest `k` candidates of each row by their exact distances.

    Taking the rows in the order of `visits`, if that keeps neighbours close, spares cache misses.
    """
    visits = np.arange(len(X)) if visits is None else visits
    indices, distances = np.empty((len(X), k), np.int32), np.full((len(X), k), np.inf, X.dtype)
    arguments = X, candidates, visits, inverse_permutation(order), indices, distances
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
    visits: np.ndarray,
    places: np.ndarray,
    indices: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Sort each row's `candidates` (rows × candidates) by their distance in `X` (rows × width).

    `indices` and `distances` (rows × k) get the nearest, by insertion. Among equal distances, the
    lower of `places` (rows) comes first. The rows are taken in the order of `visits`.
    """
    last = indices.shape[1] - 1
    for visit in range(start, stop):
        i = visits[visit]
        prefetch_row(candidates, visits[min(visit + 3, stop - 1)])
        for j in candidates[visits[min(visit + 1, stop - 1)]]:
            prefetch_row(X, j)
        for j in candidates[i]:
            if j < 0 or j == i:
                continue
            squared_distance = 0.0
            for k in range(X.shape[1]):
                squared_distance += (np.float64(X[i, k]) - X[j, k]) ** 2
            distance, place = distances.dtype.type(np.sqrt(squared_distance)), last + 1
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
