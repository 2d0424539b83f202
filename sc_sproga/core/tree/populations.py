"""The populations that the data sets apart: the automatic cut."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from .borders import LeafGraph
from .cuts import Partition, cut_tree, partition_of
from .ranked import Tree
from .separation import LEAST_CONTRAST, Cloud, Pieces, are_rare, stands_alone

# Modularity has weighed a leaf that is a larger share of its cluster.
_MOST_OF_PIECE = 0.2
_Pair = tuple[tuple[int, ...], tuple[int, ...]]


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
    sizes, contacts = (
        np.bincount(leaf_of),
        leaves.graph.degrees() / np.maximum(leaves.volumes, 1e-300),
    )
    owners = piece_of[sizes.cumsum() - 1]
    is_rare = are_rare(sizes, contacts) & (sizes <= _MOST_OF_PIECE * np.bincount(piece_of)[owners])
    lone = []
    for piece in np.unique(owners[is_rare]):
        points, rare = cloud(), np.flatnonzero(is_rare & (owners == piece))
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
    groups: set[tuple[int, ...]] = {(piece,) for piece in range(len(pieces.volumes))}
    touching: set[_Pair] = {((a,), (b,)) for a, b in np.argwhere(np.triu(pieces.cross)).tolist()}
    contrast = cache(lambda pair: (pieces.contrast(*pair), pair))
    dip = cache(lambda pair: (pieces.dip(*pair), pair))

    while touching:
        # Dips show best between whole populations, so they are judged once the contrasts pass.
        least, weakest = min(map(contrast, touching))
        if least >= LEAST_CONTRAST:
            least, weakest = min(map(dip, touching))
            if least >= 1:
                break
        merged = tuple(sorted(weakest[0] + weakest[1]))
        stale = {pair for pair in touching if pair[0] in weakest or pair[1] in weakest}
        neighbors = {group for pair in stale for group in pair} - set(weakest)
        touching = touching - stale | {(group, merged) for group in neighbors}
        groups = groups - set(weakest) | {merged}

    populations = np.empty(len(pieces.volumes), np.int64)
    for number, group in enumerate(sorted(groups)):
        populations[list(group)] = number
    return populations
