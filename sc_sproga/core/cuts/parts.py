"""Sets of nodes with the graph between them: the leaves of a tree, its pieces, or any clusters."""

from typing import NamedTuple, Self

import numpy as np

from .. import thresholds
from ..graph.adjacency import Adjacency
from ..groups import Groups, ranges, stable_order


class Parts(NamedTuple):
    nodes: np.ndarray
    starts: np.ndarray
    """Where each part begins in `nodes`."""
    sizes: np.ndarray
    graph: Adjacency
    """The affinity between the parts."""
    volumes: np.ndarray
    """The weight of all edges of each part's nodes."""
    leaving: np.ndarray
    """The weight of the edges that leave each part, also to nodes that are in no part."""

    @classmethod
    def of(cls, affinity: Adjacency, labels: np.ndarray, positions: np.ndarray) -> Self:
        """`positions` orders the nodes of a part, and must owe nothing to the input's order."""
        order = stable_order(positions)
        groups = Groups.of(labels[order])
        groups = Groups(labels.astype(np.int64), groups.starts, order[groups.members])
        graph, sizes = affinity.contract(groups, np.float64), np.diff(groups.starts)
        volumes = np.bincount(labels, affinity.degrees())
        return cls(groups.members, groups.starts[:-1], sizes, graph, volumes, graph.degrees())

    @property
    def conductances(self) -> np.ndarray:
        return np.asarray(self.leaving / np.maximum(self.volumes, 1e-300))

    @property
    def strides(self) -> np.ndarray:
        """The steps between the nodes of `samples`."""
        return -(-self.sizes // thresholds.MOST_CELLS_FOR_SHAPE)

    def cross(self) -> np.ndarray:
        """The affinity between the parts as a dense matrix."""
        matrix = np.zeros((len(self.sizes),) * 2)
        matrix[self.graph.rows(), self.graph.indices] = self.graph.weights
        return matrix

    def samples(self) -> list[np.ndarray]:
        """For each part, an even sample of its nodes that is enough for a mean and a covariance."""
        runs = np.column_stack([self.starts, self.starts + self.sizes, self.strides]).tolist()
        return [self.nodes[slice(*run)] for run in runs]

    def take(self, chosen: np.ndarray) -> Self:
        """Only the parts with the numbers `chosen`, in that order."""
        indptr, indices, weights = self.graph
        places, lengths = np.full(len(self.sizes), -1, np.int32), np.diff(indptr)[chosen]
        places[chosen] = np.arange(len(chosen))
        entries = ranges(indptr[chosen], lengths)
        ends = places[indices[entries]]
        starts = np.append(0, np.cumsum(ends >= 0))[np.append(0, lengths.cumsum())]
        graph = Adjacency(starts, ends[ends >= 0], weights[entries[ends >= 0]])
        sizes, volumes, leaving = self.sizes[chosen], self.volumes[chosen], self.leaving[chosen]
        return type(self)(self.nodes, self.starts[chosen], sizes, graph, volumes, leaving)

    def merged(self, labels: np.ndarray) -> Self:
        """With the parts that share a label joined into one."""
        groups = Groups.of(labels)
        graph = self.graph.contract(groups, np.float64)
        to_no_part = np.maximum(self.leaving - self.graph.degrees(), 0)
        sizes = np.bincount(labels, self.sizes).astype(np.int64)
        return type(self)(
            self.nodes[ranges(self.starts[groups.members], self.sizes[groups.members])],
            sizes.cumsum() - sizes,
            sizes,
            graph,
            np.bincount(labels, self.volumes),
            np.bincount(labels, to_no_part) + graph.degrees(),
        )
