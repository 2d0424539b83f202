"""Which clusters are one population, seen in different batches."""

import numpy as np
from scipy.spatial.distance import cdist

from ..graph.adjacency import join

# Two clusters live apart if their batches overlap by at most this share of what chance gives, ...
_MOST_OVERLAP = 0.4
# ... and no batch holds more than this share of both. Two that do differ by more than a batch.
_MOST_IN_ONE_BATCH = 0.2
# Twins are nearer to each other than to any rival, and on one side within this share of the way.
_MOST_OF_RIVAL = 0.6
# Batches that share no cluster have large offsets. Theirs may be as long as the difference between
# two types, and at a right angle to that it gives this share, which must then hold on both sides.
_MOST_OF_RIVAL_IF_UNLINKED = np.sqrt(0.5)
# With under this share of the cells that even mixing would give, a cluster has only strays in a
# batch, which link nothing.
_STRAY_SHARE = 0.1


def link_batches(counts: np.ndarray) -> np.ndarray:
    """For each batch, a number that it shares with those to which common clusters link it."""
    even = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    clusters, batches = np.nonzero(counts >= _STRAY_SHARE * even)
    n_batches = counts.shape[1]
    return join(n_batches + len(counts), n_batches + clusters, batches)[0][:n_batches]


def join_twins(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The population of each cluster, from its cells in each batch and its mean.

    A cluster's rivals are those that do not live apart from it. Two clusters that live apart are
    twins if each is clearly nearer to the other than to any rival of the other. The nearest twins
    are joined first. Without a rival there is no scale, and nothing is joined.
    """
    counts, means = counts.astype(np.float64), means.astype(np.float64)
    populations, is_left = np.arange(len(counts)), np.ones(len(counts), bool)
    are_apart = np.array([_lives_apart(row, counts) for row in counts])
    circles = link_batches(counts)[counts.argmax(axis=1)]
    while True:
        left = np.flatnonzero(is_left)
        pair = _nearest_twins(
            are_apart[np.ix_(left, left)], cdist(means[left], means[left]), circles[left]
        )
        if pair is None:
            return np.asarray(np.unique(populations, return_inverse=True)[1])
        kept, joined = left[list(pair)]
        means[kept] = np.average(means[[kept, joined]], 0, counts[[kept, joined]].sum(axis=1))
        counts[kept] += counts[joined]
        counts[joined], is_left[joined] = 0, False
        populations[populations == joined] = kept
        are_apart[kept, is_left] = are_apart[is_left, kept] = _lives_apart(
            counts[kept], counts[is_left]
        )


def _lives_apart(own: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether a cluster with the cells `own` lives apart from each row of `counts`."""
    sizes, of_batches = counts.sum(axis=1, keepdims=True), counts.sum(axis=0) / counts.sum()
    common = np.minimum(own / own.sum(), counts / sizes)
    # Among many small batches, a small cluster misses most of them by chance.
    by_chance = -np.expm1(-np.minimum(own.sum(), sizes) * of_batches) @ of_batches
    is_rare = common.sum(axis=1) <= _MOST_OVERLAP * by_chance
    return np.asarray(is_rare & (common.max(axis=1) <= _MOST_IN_ONE_BATCH))


def _nearest_twins(
    are_apart: np.ndarray, distances: np.ndarray, circles: np.ndarray
) -> tuple[int, int] | None:
    are_rivals = ~are_apart & ~np.eye(len(distances), dtype=bool)
    to_rivals = np.array([distances[rivals].min(axis=0, initial=np.inf) for rivals in are_rivals])
    to_rivals[np.isinf(to_rivals)] = np.nan  # which fmin and fmax pass over
    nearer, farther = np.fmin(to_rivals, to_rivals.T), np.fmax(to_rivals, to_rivals.T)
    is_clear = distances < np.minimum(nearer, _MOST_OF_RIVAL * farther)
    is_clear |= (circles[:, None] != circles) & (distances < _MOST_OF_RIVAL_IF_UNLINKED * nearer)
    are_twins = are_apart & is_clear
    if not are_twins.any():
        return None
    return divmod(int(np.where(are_twins, distances, np.inf).argmin()), len(distances))
