"""Which clusters are one population, seen in different batches."""

import numpy as np
from scipy.spatial.distance import cdist

from ..genes.presence import MINOR_SHARE, presence
from .offsets import SHRINKAGE, sums_by_pair

# Cells live apart if their batches, or their neighbours, mix by at most this share of chance.
_MOST_OVERLAP = 0.4
# Two clusters are twins outright if their distance is under this share of that to a rival.
_VERY_NEAR = 0.35
# Two offsets are the same from this cosine on. Unrelated ones in many dimensions are near 0.
_LEAST_COSINE = 0.4


def split_off_batches(
    clusters: np.ndarray, batches: np.ndarray, neighbors: np.ndarray
) -> np.ndarray:
    """The clusters, with each batch's part set apart if its cells keep to themselves.

    A cut can lump small groups that lie apart, such as the tumours of several patients. As
    clusters of their own, they need the same evidence as any twins.
    """
    parts = np.unique(clusters * (batches.max() + 1) + batches, return_inverse=True)[1]
    sizes = np.bincount(parts)
    leaving = np.bincount(parts, (parts[neighbors] != parts[:, None]).mean(axis=1)) / sizes
    by_chance = 1 - sizes[parts] / np.bincount(clusters)[clusters]
    is_apart = leaving[parts] < _MOST_OVERLAP * by_chance
    labels = np.where(is_apart, clusters.max() + 1 + parts, clusters)
    return np.asarray(np.unique(labels, return_inverse=True)[1])


def live_apart(own: np.ndarray, counts: np.ndarray, of_batches: np.ndarray) -> np.ndarray:
    """Whether a cluster with the cells `own` in each batch lives apart from each row of `counts`.

    `of_batches` has each batch's share of all cells.
    """
    sizes, homes = counts.sum(axis=1, keepdims=True), np.flatnonzero(own)
    common = np.minimum(own[homes] / own.sum(), counts[:, homes] / sizes)
    # Two that both have over a fifth of their cells in one batch differ by more than a batch.
    are_apart = common.max(axis=1) <= MINOR_SHARE
    # Among many small batches, a small cluster misses most of them by chance.
    unsure = np.flatnonzero(are_apart & common.any(axis=1))
    by_chance = -np.expm1(-np.minimum(own.sum(), sizes[unsure]) * of_batches) @ of_batches
    are_apart[unsure] = common[unsure].sum(axis=1) <= _MOST_OVERLAP * by_chance
    return np.asarray(are_apart)


def join_twins(X: np.ndarray, clusters: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """The population of each cluster. The nearest twins are joined first, until none is left."""
    counts, sums = sums_by_pair(X, clusters, batches, int(batches.max()) + 1)
    populations = np.arange(len(counts))
    while True:
        owners = _Clusters(counts, sums).owners()
        joined = np.flatnonzero(owners != np.arange(len(owners)))
        if not len(joined):
            return populations
        for cluster in joined:
            counts[owners[cluster]] += counts[cluster]
            sums[owners[cluster]] += sums[cluster]
        kept, numbers = np.unique(owners, return_inverse=True)
        counts, sums, populations = counts[kept], sums[kept], numbers[populations]


class _Clusters:
    """A cluster's rivals are those that do not live apart from it, and they set the scale.

    Two clusters that live apart are candidates if each is nearer to the other than to any rival of
    the other. Without a rival there is no scale, and nothing is joined.
    """

    def __init__(self, counts: np.ndarray, sums: np.ndarray) -> None:
        """Clusters × batches: the number of cells, and the sums of their rows."""
        self.counts, self.sums, self.sizes = counts, sums, counts.sum(axis=1)
        self.of_batches = counts.sum(axis=0) / counts.sum()
        self.means = sums.sum(axis=1) / self.sizes[:, None]
        self.distances = cdist(self.means, self.means)
        self.is_present = presence(counts) == 1
        are_apart = np.array([live_apart(row, counts, self.of_batches) for row in counts])
        self.are_rivals = ~are_apart & ~np.eye(len(counts), dtype=bool)
        to_rivals = np.array(
            [self.distances[rivals].min(axis=0, initial=np.inf) for rivals in self.are_rivals]
        )
        to_rivals[np.isinf(to_rivals)] = np.nan  # which fmin and fmax pass over
        self.are_candidates = are_apart & (self.distances < np.fmin(to_rivals, to_rivals.T))
        self.are_very_near = self.distances < _VERY_NEAR * np.fmax(to_rivals, to_rivals.T)
        np.fill_diagonal(self.are_candidates, False)

    def owners(self) -> np.ndarray:
        """The cluster that each joins, after each has tried its nearest candidate."""
        lengths = np.where(self.are_candidates, self.distances, np.inf)
        owners, counts = np.arange(len(lengths)), self.counts.copy()
        for own in np.argsort(lengths.min(axis=1), kind="stable"):
            other = int(lengths[own].argmin())
            host = owners[other]
            if (
                self.are_candidates[own, other]
                and (owners == owners[own]).sum() == 1
                and live_apart(counts[own], counts[[host]], self.of_batches)[0]
                and (self.are_very_near[own, other] or self._has_witness(own, other))
            ):
                owners[own] = host
                counts[host] += counts[own]
        return owners

    def _has_witness(self, a: int, b: int) -> bool:
        """Whether other populations show the offset from `a` to `b` too."""
        offset = self.means[b] - self.means[a]
        seen = np.vstack([self._offsets_between_pairs(a, b), self._offsets_in_clusters(a, b)])
        if not len(seen):
            return False
        # Among many witnesses one would agree by chance, so they speak together.
        witnessed, length = seen.mean(axis=0), self.distances[a, b]
        along = witnessed @ offset / length
        return bool(along > max(_LEAST_COSINE * np.linalg.norm(witnessed), MINOR_SHARE * length))

    def _offsets_between_pairs(self, a: int, b: int) -> np.ndarray:
        """The offsets between other candidates in the batches of `a` and `b`, far from both."""
        beside_a, beside_b = (
            np.flatnonzero(self.are_rivals[own] & (self.distances[own] > self.distances[a, b]))
            for own in (a, b)
        )
        rows, columns = np.nonzero(self.are_candidates[np.ix_(beside_a, beside_b)])
        return np.asarray(self.means[beside_b[columns]] - self.means[beside_a[rows]])

    def _offsets_in_clusters(self, a: int, b: int) -> np.ndarray:
        """The offsets within each cluster that has cells in the batches of both `a` and `b`."""
        is_away = self.distances[[a, b]].min(axis=0) > self.distances[a, b]
        both = np.flatnonzero((self.are_rivals[a] | self.are_rivals[b]) & is_away)
        lead = self.counts[a] / self.sizes[a] - self.counts[b] / self.sizes[b]
        has_enough, centres = np.ones(len(both), bool), []
        for own, side in ((a, lead > 0), (b, lead < 0)):
            place = np.ix_(both, np.flatnonzero(side & self.is_present[own]))
            weights = self.is_present[place]
            n_cells = (weights * self.counts[place]).sum(axis=1)
            has_enough &= n_cells >= SHRINKAGE
            sums = np.einsum("cb,cbk->ck", weights, self.sums[place])
            centres.append(sums / np.maximum(n_cells, 1)[:, None])
        return np.asarray((centres[1] - centres[0])[has_enough])
