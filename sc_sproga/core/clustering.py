"""Clustering on an embedding, where no gene penalty enters the objective."""

from typing import Any, Literal, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from . import checks
from .cuts.division import Divider, divide_leaves
from .cuts.populations import cut_automatically
from .cuts.pruning import Partition, cut_tree
from .cuts.separation import EmbeddedGraph
from .fusion import Fusion, Hierarchy
from .genes.selection import GeneSelection
from .graph.adjacency import Adjacency
from .solve.solution import Solution
from .tree.ranked import Tree

Resolution: TypeAlias = float | Literal["auto"]


class Request(NamedTuple):
    """Which clustering is wanted. Exactly one of the first three is set."""

    resolution: Resolution | None
    n_clusters: int | None
    lam: float | None
    min_size: int | None

    @classmethod
    def checked(cls, resolution: Any, n_clusters: Any, lam: Any, min_size: Any) -> Self:
        checks.at_most_one(resolution=resolution, n_clusters=n_clusters, lam=lam)
        if resolution is None and n_clusters is None and lam is None:
            resolution = 1.0
        return cls(
            None if resolution is None else checks.nonnegative_or_auto("resolution", resolution),
            checks.optional_whole("n_clusters", n_clusters, -np.inf),  # the tree knows the range
            None if lam is None else checks.nonnegative("lam", lam),
            checks.optional_whole("min_cluster_size", min_size),
        )


class Cells(Protocol):
    """What some cuts need besides the tree. Each is made only when it is asked for."""

    @property
    def cloud(self) -> EmbeddedGraph: ...

    @property
    def cell_affinity(self) -> Adjacency: ...

    @property
    def min_size(self) -> int: ...


class Clustering(NamedTuple):
    partition: Partition
    hierarchy: Hierarchy
    solved: tuple[float, Solution] | None = None
    """The λ and the result of the certified solve, where one was made."""
    genes: GeneSelection | None = None
    """Only the joint problem selects genes as it goes."""


def cluster(fusion: Fusion, request: Request) -> Clustering:
    """Cluster with γ = 0."""
    solution = None if request.lam is None else fusion.solve(request.lam)
    return conclude(fusion, request, fusion.hierarchy(), solution)


def conclude(
    fusion: Fusion, request: Request, hierarchy: Hierarchy, solution: Solution | None
) -> Clustering:
    """The clusters that `request` asks for: those of `solution` at a given λ, else a cut."""
    hierarchy = fusion.with_populations(hierarchy, rearrange=request.lam is None)
    if request.lam is not None and solution is not None:
        return Clustering(fusion.partition(solution), hierarchy, (request.lam, solution))
    return Clustering(cut_as_requested(hierarchy.tree, request, fusion), hierarchy)


def cut_as_requested(tree: Tree, request: Request, cells: Cells) -> Partition:
    if request.resolution == "auto":
        return cut_automatically(tree, cells.cloud)
    resolution = request.resolution
    partition = cut_tree(tree, resolution, request.n_clusters, any_size=request.min_size is None)
    if resolution is None or resolution <= 1 or not tree.by_modularity:
        return partition
    divider = Divider(tree, cells.cell_affinity.matrix(), cells.min_size, cells.min_size)
    return divide_leaves(divider, partition, resolution)
