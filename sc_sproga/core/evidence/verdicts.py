"""The one verdict on two groups of cells: whether the automatic cut keeps them apart."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from .. import thresholds
from ..cuts.parts import Parts
from ..cuts.populations import populations_of_pieces
from ..cuts.separation import EmbeddedGraph, Pieces


class Touch(NamedTuple):
    """Two clusters, each given by its place in one side of a split."""

    left: int
    right: int
    conductance: float


class Verdict(NamedTuple):
    separation: float
    conductance: float
    """Both as in `separation.Border`."""
    is_distinct: bool
    touching: tuple[Touch, ...] = ()
    """The clusters that touch across the border, closest first. They may still be distinct."""

    @property
    def word(self) -> str:
        return "distinct" if self.is_distinct else "gradient"


class Judge:
    """Judges sets of clusters. A verdict depends on their cells, not on how those are labelled."""

    def __init__(
        self,
        cloud: EmbeddedGraph,
        positions: np.ndarray,
        pieces: np.ndarray,
        clusters: np.ndarray,
        populations: np.ndarray | None = None,
    ) -> None:
        """By cell: its place in an order that ignores the input's, its piece and its cluster.

        Without the `populations` of a tree's automatic cut, they are merged from the pieces.
        """
        positions = cloud.by_node(positions)
        pieces = np.unique(cloud.by_node(pieces), return_inverse=True)[1]
        if populations is None:
            of_nodes = populations_of_pieces(cloud, Parts.of(cloud.affinity, pieces, positions))[
                pieces
            ]
        else:
            of_nodes = cloud.by_node(populations)

        # A piece that lies in several clusters has a part in each.
        self.n_clusters, clusters = int(clusters.max()) + 1, cloud.by_node(clusters)
        overlaps, parts = np.unique(pieces * self.n_clusters + clusters, return_inverse=True)
        self._parts = Pieces(cloud, Parts.of(cloud.affinity, parts, positions))
        self._piece_of, self._cluster_of = np.divmod(overlaps, self.n_clusters)
        self._counts = np.zeros((self.n_clusters, of_nodes.max() + 1))
        np.add.at(self._counts, (clusters, of_nodes), 1)

    def verdict(self, left: np.ndarray, right: np.ndarray) -> Verdict:
        sides = [np.flatnonzero(np.isin(self._cluster_of, side)) for side in (left, right)]
        if not all(map(len, sides)):  # a side has only copies of cells elsewhere
            return Verdict(0.0, 1.0, is_distinct=False)
        border = self._parts.border(*(self._by_piece(parts) for parts in sides))
        counts = (self._counts[side].sum(axis=0) for side in (left, right))
        return Verdict(*border, bool(_are_distinct(*counts)), self._touching(left, right))

    def _touching(self, left: np.ndarray, right: np.ndarray) -> tuple[Touch, ...]:
        conductances = self._conductances[np.ix_(left, right)]
        touches = [
            Touch(i, j, float(conductances[i, j]))
            for i, j in np.argwhere(conductances >= thresholds.LEAST_TOUCH).tolist()
        ]
        return tuple(sorted(touches, key=lambda touch: -touch.conductance))

    @cached_property
    def _conductances(self) -> np.ndarray:
        """Clusters × clusters: the share of the smaller one's volume that runs to the other."""
        volumes = np.bincount(self._cluster_of, self._parts.volumes, self.n_clusters)
        cross, ends = np.zeros((self.n_clusters,) * 2), np.nonzero(self._parts.cross)
        np.add.at(cross, tuple(self._cluster_of[end] for end in ends), self._parts.cross[ends])
        return np.asarray(cross / np.maximum(np.minimum.outer(volumes, volumes), 1e-300))

    def nearest(self, cluster: int) -> tuple[int, Verdict]:
        """The cluster with the nearest mean. One that touches and is not distinct comes first.

        Separation would not do: a few scattered cells, such as platelets, are close to everything.
        """
        is_own = self._cluster_of == cluster
        distances = np.linalg.norm(self._means - self._means[cluster], axis=1)
        distances[~self._counts.any(axis=1)] = np.finfo(float).max  # only copies of other cells
        comes_first = np.zeros(self.n_clusters, bool)
        comes_first[self._cluster_of[self._parts.cross[is_own].any(axis=0)]] = True
        comes_first &= ~_are_distinct(self._counts[cluster], self._counts)
        distances[cluster], comes_first[cluster] = np.inf, False
        other = int(np.lexsort((distances, ~comes_first))[0])
        return other, self.verdict(np.array([cluster]), np.array([other]))

    @cached_property
    def _means(self) -> np.ndarray:
        sizes, means, _ = self._parts.shapes
        sums = np.zeros((self.n_clusters, means.shape[1]))
        np.add.at(sums, self._cluster_of, sizes[:, None] * means)
        return np.asarray(sums / np.maximum(self._counts.sum(axis=1, keepdims=True), 1))

    def populations(self) -> np.ndarray:
        """A number for each cluster, shared by those that are not distinct."""
        are_joined = ~np.array([_are_distinct(row, self._counts) for row in self._counts])
        # A cluster that spans several populations must not tie them together.
        homes = self._counts.argmax(axis=1)
        return np.asarray(connected_components(are_joined & (homes[:, None] == homes))[1])

    def _by_piece(self, parts: np.ndarray) -> list[tuple[int, ...]]:
        owners = self._piece_of[parts]
        return [tuple(parts[owners == piece].tolist()) for piece in np.unique(owners)]


def _are_distinct(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """From their cells in each population: whether under half of the smaller meets the other."""
    shared = np.minimum(left, right).sum(axis=-1)
    return np.asarray(2 * shared < np.minimum(left.sum(axis=-1), right.sum(axis=-1)))
