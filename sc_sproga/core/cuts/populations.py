"""The populations that the data sets apart: the automatic cut."""

from collections.abc import Callable
from dataclasses import replace
from heapq import heappop, heappush

import numpy as np

from .. import thresholds
from ..tree.borders import LeafGraph
from ..tree.ranked import Tree
from ..tree.small_groups import is_rare
from .pruning import Partition, cut_tree, partition_of
from .separation import Cloud, Pieces, stands_alone

_Group = tuple[int, ...]
_Pair = tuple[_Group, _Group]


def with_lone_leaves(tree: Tree, leaves: LeafGraph, cloud: Callable[[], Cloud]) -> Tree:
    """Mark the rare leaves that stand apart from the rest of their cluster of resolution 1.

    Modularity cannot see a group of a dozen cells, which must have edges to others.
    """
    if tree.n_leaves == 1 or not leaves.volumes.any():
        return tree
    cuts = cut_tree(tree, 1.0, None).labels, tree.runs(tree.n_leaves)
    cells = tree.cells_in_order()
    cells = cells[np.append(True, tree.ranks < tree.n_distinct - 1)[tree.positions[cells]]]
    piece_of, leaf_of = (labels[cells] for labels in cuts)  # one copy of each cell, along the row
    sizes, conductances = (
        np.bincount(leaf_of),
        leaves.graph.degrees() / np.maximum(leaves.volumes, 1e-300),
    )
    owners = piece_of[sizes.cumsum() - 1]
    are_rare = is_rare(sizes, conductances) & (
        sizes <= thresholds.MINOR_SHARE * np.bincount(piece_of)[owners]
    )
    lone = []
    for piece in np.unique(owners[are_rare]):
        points, rare = cloud(), np.flatnonzero(are_rare & (owners == piece))
        nodes = points.node_of_cell[cells[piece_of == piece]]
        lone += list(rare[stands_alone(points.X, nodes, leaf_of[piece_of == piece], rare)])
    return replace(tree, lone_leaves=np.sort(np.array(lone, np.int64)))


def cut_into_pieces(tree: Tree, cloud: Cloud) -> np.ndarray:
    """The clusters of resolution 1. An earlier release's tree gets its lone leaves only here."""
    if not tree.by_modularity:
        leaves = LeafGraph.of(cloud.affinity, cloud.by_node(tree.runs(tree.n_leaves)))
        tree = with_lone_leaves(tree, leaves, lambda: cloud)
    return cut_tree(tree, 1.0, None).labels


def cut_automatically(tree: Tree, cloud: Cloud) -> Partition:
    labels = cut_into_pieces(tree, cloud)
    pieces = Pieces(cloud, cloud.by_node(labels), cloud.by_node(tree.positions))
    return partition_of(tree, merge_pieces(pieces)[labels])


def merge_pieces(pieces: Pieces) -> np.ndarray:
    """The population of each piece: groups merge until all that touch are distinct."""
    neighbors: dict[_Group, set[_Group]] = {(piece,): set() for piece in range(len(pieces.volumes))}
    by_contrast: list[tuple[float, _Pair]] = []
    by_dip: list[tuple[float, _Pair]] = []
    without_dip: list[_Pair] = []

    def add(pair: _Pair) -> None:
        neighbors[pair[0]].add(pair[1])
        neighbors[pair[1]].add(pair[0])
        heappush(by_contrast, (pieces.contrast(*pair), pair))
        without_dip.append(pair)

    def is_current(pair: _Pair) -> bool:
        return pair[0] in neighbors and pair[1] in neighbors

    def weakest(heap: list[tuple[float, _Pair]], least: float) -> _Pair | None:
        while heap and not is_current(heap[0][1]):
            heappop(heap)
        return heap[0][1] if heap and heap[0][0] < least else None

    for a, b in np.argwhere(np.triu(pieces.cross)).tolist():
        add(((a,), (b,)))
    while True:
        if (pair := weakest(by_contrast, thresholds.LEAST_CONTRAST)) is None:
            # Dips show best between whole populations, so they are judged once the contrasts pass.
            for waiting in filter(is_current, without_dip):
                heappush(by_dip, (pieces.dip(*waiting), waiting))
            without_dip.clear()
            if (pair := weakest(by_dip, 1)) is None:
                break
        merged = tuple(sorted(pair[0] + pair[1]))
        around = (neighbors.pop(pair[0]) | neighbors.pop(pair[1])) - set(pair)
        neighbors[merged] = set()
        for group in around:
            neighbors[group] -= set(pair)
            add((group, merged))
    populations = np.empty(len(pieces.volumes), np.int64)
    for number, group in enumerate(sorted(neighbors)):
        populations[list(group)] = number
    return populations
