"""Sets of nodes with the graph between them: the leaves of a tree, its pieces, or any clusters."""

from typing import NamedTuple, Self

import numpy as np

from .. import thresholds
from ..graph.adjacency import Adjacency
from ..groups import Groups
from ..tree.row import ranges


class Parts(NamedTuple):
    nodes: np.ndarray
    """The nodes of part 0, then those of part 1, and so on."""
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
        order = np.argsort(positions)
        graph = affinity.contract(Groups.of(labels), np.float64)
        nodes = order[Groups.of(labels[order]).members]
        volumes = np.bincount(labels, affinity.degrees())
        return cls(nodes, np.bincount(labels), graph, volumes, graph.degrees())

    @property
    def conductances(self) -> np.ndarray:
        return np.asarray(self.leaving / np.maximum(self.volumes, 1e-300))

    def cross(self) -> np.ndarray:
        """The affinity between the parts as a dense matrix."""
        matrix = np.zeros((len(self.sizes),) * 2)
        matrix[self.graph.rows(), self.graph.indices] = self.graph.weights
        return matrix

    def samples(self) -> list[np.ndarray]:
        """For each part, an even sample of its nodes that is enough for a mean and a covariance."""
        members = np.split(self.nodes, self.sizes.cumsum()[:-1])
        return [nodes[:: -(-len(nodes) // thresholds.MOST_CELLS_FOR_SHAPE)] for nodes in members]

    def nodes_of(self, chosen: np.ndarray) -> np.ndarray:
        return self.nodes[ranges((self.sizes.cumsum() - self.sizes)[chosen], self.sizes[chosen])]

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
        return type(self)(self.nodes_of(chosen), sizes, graph, volumes, leaving)

    def merged(self, labels: np.ndarray) -> Self:
        """With the parts that share a label joined into one."""
        groups = Groups.of(labels)
        graph = self.graph.contract(groups, np.float64)
        to_no_part = np.maximum(self.leaving - self.graph.degrees(), 0)
        return type(self)(
            self.nodes_of(groups.members),
            np.bincount(labels, self.sizes).astype(np.int64),
            graph,
            np.bincount(labels, self.volumes),
            np.bincount(labels, to_no_part) + graph.degrees(),
        )
