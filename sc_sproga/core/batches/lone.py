"""Batches that hold one population, as a sorted sample does. No other type shows the offset."""

from typing import NamedTuple

import numpy as np

from ..genes.presence import MINOR_SHARE, count_pairs

# The mixed batches lack a population if it makes up at most this share of those that have any of
# its cells. The other batches do not count, so that unrelated samples change nothing.
_ABSENT_SHARE = MINOR_SHARE**2
# Two populations are alike if their distance is under this share of that to a third, and their
# covariances have a cosine above it. Neighbouring types, as of T cells, stay under 0.5.
_ALIKE = 0.6


class BatchPlan(NamedTuple):
    studies: np.ndarray
    """0 for each batch that is corrected with the mixed ones. The others stay where they are, and
    are corrected only against batches of the same population, whose number they share."""
    shifts: np.ndarray
    """Batches × dimensions: what takes a batch onto a population that is like its own."""


def plan_studies(
    X: np.ndarray,
    populations: np.ndarray,
    neighbors: np.ndarray,
    batches: np.ndarray,
    n_batches: int,
) -> BatchPlan:
    counts = count_pairs(populations, batches, n_batches)
    sizes, main = counts.sum(axis=0), counts.argmax(axis=0)
    # A population that touches another loses some of its border cells to it. Those count too.
    is_near_main = (populations[neighbors] == main[batches, None]).mean(axis=1) > MINOR_SHARE
    n_of_main = np.bincount(batches, is_near_main | (populations == main[batches]), n_batches)
    is_pure = (n_of_main >= (1 - MINOR_SHARE) * sizes) & (sizes > 0)
    in_mixed = counts[:, ~is_pure]
    is_held = in_mixed.sum(axis=1) > _ABSENT_SHARE * ((in_mixed > 0) @ sizes[~is_pure])
    studies = np.where(is_pure & ~is_held[main], 1 + main, 0)
    shifts = np.zeros((n_batches, X.shape[1]), X.dtype)
    if studies.any() and is_held.sum() > 1:
        held = [X[(populations == p) & ~is_pure[batches]] for p in np.flatnonzero(is_held)]
        for study in np.unique(studies[studies > 0]):
            own = X[(populations == study - 1) & (studies[batches] == study)]
            if (twin := _population_alike(own, held)) is not None:
                shifts[studies == study] = twin.mean(axis=0) - own.mean(axis=0)
                studies[studies == study] = 0
    return BatchPlan(studies, shifts)


def _population_alike(own: np.ndarray, others: list[np.ndarray]) -> np.ndarray | None:
    """The nearest of `others`, if it is clearly the nearest and its cells vary in the same way."""
    distances = np.array([np.linalg.norm(rows.mean(axis=0) - own.mean(axis=0)) for rows in others])
    first, second = np.argsort(distances, kind="stable")[:2]
    if distances[first] >= _ALIKE * distances[second]:
        return None
    a, b = _shape(own), _shape(others[first])
    return others[first] if a @ b > _ALIKE * np.linalg.norm(a) * np.linalg.norm(b) else None


def _shape(rows: np.ndarray) -> np.ndarray:
    """The covariance as a vector, less the even noise that all populations have."""
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    scatter = centred.T @ centred
    return np.asarray(scatter - np.trace(scatter) / len(scatter) * np.eye(len(scatter))).ravel()
