"""Cells and their graph in canonical form, and the stages that run on them."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from . import checks, thresholds
from .cuts.populations import leaves_of, lone_leaves, populations_of_leaves
from .cuts.pruning import Partition, number_by_size
from .cuts.separation import EmbeddedGraph
from .cuts.taxonomy import with_taxonomy
from .genes.pca import leading_components
from .graph.adjacency import Adjacency
from .graph.nodes import graph_of_nodes, label_copies, number_cells
from .graph.weights import DEFAULT_N_NEIGHBORS, CellGraph, GivenGraph, NeighborGraph
from .groups import take_rows
from .machine import memory
from .machine.vectors import padded_width
from .neighbors.search import Search, find_neighbors
from .path.following import Path, follow_path, start_path
from .solve.norms import mean_row, surviving_columns
from .solve.solution import Solution, solve_at
from .solve.solvers import Settings
from .solve.solvers.ama import require_memory
from .tree.attach import attach
from .tree.building import build_tree, default_min_size
from .tree.ranked import Tree

_N_TRAILS = 300
_MOST_CLOUD_DIMENSIONS = 50


class Hierarchy(NamedTuple):
    """A tree, and the path over nodes that it came from."""

    tree: Tree
    path: Path
    trail_positions: np.ndarray
    """The tree positions of the cells whose centroids `path.centroids` shows in a plane."""


class Fusion:
    """Whatever the order of the cells, every stage sees the same arrays, and so agrees."""

    least_dip = thresholds.LEAST_DIP

    def __init__(
        self, X: np.ndarray, graph: CellGraph, settings: Settings, min_size: int | None
    ) -> None:
        self.nodes = number_cells(X, lambda: graph.filtered().graph)
        self.settings = settings
        self.min_size = min_size or default_min_size(int(self.nodes.mass.sum()))
        self.mass = self.nodes.mass
        self._graph: Adjacency | None = None
        self._cells, self._cell_graph = X, graph
        self._centred: np.ndarray | None = None
        if settings.solver == "ama":
            require_memory(len(self.graph.indices) // 2, min(X.shape))

    @classmethod
    def of(
        cls,
        X: np.ndarray,
        k: int = DEFAULT_N_NEIGHBORS - 1,
        search: Search = Search(),  # noqa: B008
        min_size: int | None = None,
    ) -> Self:
        """On a new graph of each cell's `k` nearest, with the defaults."""
        return cls(X, NeighborGraph(find_neighbors(X, k, search).lists), Settings(), min_size)

    @property
    def X(self) -> np.ndarray:
        """The row of each node. Unless they are centred, it is a copy that is not kept."""
        return take_rows(self._cells, self.nodes.cell) if self._centred is None else self._centred

    @property
    def graph(self) -> Adjacency:
        if self._graph is None:
            self._graph = self._between_nodes(
                lambda labels: self._cell_graph.filtered(labels).graph
            )
        return self._graph

    def _between_nodes(self, make: Callable[[np.ndarray | None], Adjacency]) -> Adjacency:
        """A graph of the cells. Unless some are copies, it is made in the nodes' order at once."""
        of_cell = self.nodes.of_cell
        has_copies = len(self.mass) < len(of_cell)
        return graph_of_nodes(make(None), of_cell) if has_copies else make(of_cell)

    def _hand_over_graph(self) -> Adjacency:
        """The graph, for a path that will free it once it has contracted it."""
        graph, self._graph = self.graph, None
        return graph

    @cached_property
    def affinity(self) -> Adjacency:
        return self._between_nodes(self._cell_graph.affinity)

    @property
    def cell_affinity(self) -> Adjacency:
        return self._cell_graph.affinity()

    def with_solver(self, solver: str) -> Self:
        """The same cells and graph, sharing their arrays."""
        if solver == self.settings.solver:
            return self
        other = copy(self)
        other.settings = replace(self.settings, solver=solver)
        return other

    def centre(self) -> None:
        """Centre the features, as the gene penalty needs. A constant one becomes exactly zero."""
        X = self.X
        X -= mean_row(X, self.mass).astype(X.dtype)
        self._centred = X

    @cached_property
    def cloud(self) -> EmbeddedGraph:
        return cloud_of(self.X, self.affinity, self.nodes.of_cell)._replace(
            least_dip=self.least_dip
        )

    def hierarchy(self, shrinkage: np.ndarray | None = None) -> Hierarchy:
        """The whole path, and the tree of its fusions."""
        if shrinkage is not None and not surviving_columns(self.X, self.mass, shrinkage)[0].any():
            # With every feature gone the cells are all alike, whatever the graph says.
            alike = np.zeros((len(self.nodes.of_cell), 1))
            no_edges = GivenGraph.of(sparse.csr_matrix((len(alike), len(alike))), alike)
            return Fusion(alike, no_edges, self.settings, self.min_size).hierarchy()
        n_nodes = len(self.mass)
        watched = np.linspace(0, n_nodes - 1, min(n_nodes, _N_TRAILS)).astype(np.int64)
        path = follow_path(
            start_path(self.X, self.mass, self._hand_over_graph(), self.settings, shrinkage),
            watched=watched,
            view=_leading_plane(self._cells[self.nodes.cell[watched]]),
        )
        tree = build_tree(path, self.nodes, self.X, self.affinity, self.min_size)
        return Hierarchy(tree, path, tree.positions[self.nodes.cell[watched]])

    def with_populations(self, hierarchy: Hierarchy, *, rearrange: bool) -> Hierarchy:
        """Mark the rare populations, and with `rearrange` put a taxonomy above all populations."""
        raw, path, trail_positions = hierarchy
        if not raw.by_modularity or raw.n_leaves == 1:
            return hierarchy
        leaves = leaves_of(raw, self.cloud)
        populations = populations_of_leaves(raw, self.cloud, leaves).labels
        tree = replace(raw, lone_leaves=lone_leaves(leaves, populations))
        if rearrange:
            tree = with_taxonomy(tree, leaves, populations, self.cloud.X)
        return Hierarchy(tree, path, tree.positions[raw.cells_in_order()[trail_positions]])

    def solve(
        self, lam: float, shrinkage: np.ndarray | None = None, start: np.ndarray | None = None
    ) -> Solution:
        """The certified solution at `lam`, over nodes, from the centroids `start` if given."""
        return solve_at(
            self.X, self.mass, self.graph, lam, self.settings, shrinkage, start, quick=True
        )

    def has_clusters(self, solution: Solution) -> bool:
        """Whether any fused group reaches the minimum size."""
        return bool(np.bincount(solution.labels, self.mass).max() >= self.min_size)

    def partition(self, solution: Solution, *, warn: bool = True) -> Partition:
        """The fused groups of at least the minimum size, with all other cells attached."""
        large = np.bincount(solution.labels, self.mass) >= self.min_size
        if warn and not large.any():
            checks.warn(
                f"At this lam no group has min_cluster_size={self.min_size} cells, so the labels "
                "are the raw groups. Raise lam, or pass min_cluster_size=1 if you want them."
            )
        large |= not large.any()
        seeds = np.where(large, large.cumsum() - 1, -1)[solution.labels]
        labels = attach(seeds, np.zeros_like(seeds), self.X, self.mass, self.affinity)
        return Partition(
            number_by_size(labels[self.nodes.of_cell]), (seeds < 0)[self.nodes.of_cell]
        )


def require_run_memory(n_cells: int, width: int, n_neighbors: int) -> None:
    """Refuse a run whose peak, during the path, would not fit."""
    matrices, graphs, the_rest = 4 * 4 * padded_width(width), 42 * (n_neighbors - 1), 130
    memory.require(
        n_cells * (matrices + graphs + the_rest),
        f"Clustering {n_cells:,} cells in {width:,} dimensions",
        "Lower n_pcs or n_neighbors, or cluster a subset of the cells.",
    )


def cloud_of(X: np.ndarray, affinity: Adjacency, node_of_cell: np.ndarray) -> EmbeddedGraph:
    """What the automatic cut looks at. `X` and `affinity` are by node."""
    return EmbeddedGraph(leading_components(X, _MOST_CLOUD_DIMENSIONS), affinity, node_of_cell)


def cloud_of_cells(X: np.ndarray, affinity: Adjacency) -> EmbeddedGraph:
    """`cloud_of` where no tree says which cells are copies of one another."""
    nodes, firsts = label_copies(X)
    return cloud_of(X[firsts], graph_of_nodes(affinity, nodes), nodes)


def _leading_plane(sample: np.ndarray) -> np.ndarray:
    """The first two principal axes of `sample`, as columns."""
    centred = sample - sample.mean(axis=0, dtype=np.float64)
    _, spreads, axes = np.linalg.svd(centred, full_matrices=False)
    count = int((spreads[:2] > 1e-6 * spreads[0]).sum())
    return np.pad(axes[:count], ((0, 2 - count), (0, 0))).T
