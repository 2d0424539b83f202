"""The populations that the data sets apart: the automatic cut."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..graph.adjacency import Groups
from .cuts import Partition, cut_tree, partition_of
from .ranked import Tree
from .separation import LEAST_CONTRAST, MOST_RARE_CELLS, Cloud, Pieces, stands_alone

_Pair = tuple[tuple[int, ...], tuple[int, ...]]


def with_lone_leaves(tree: Tree, cloud: Callable[[], Cloud]) -> Tree:
    """Mark the rare leaves that stand apart from the rest of their cluster of resolution 1.

    Modularity cannot see a group of a dozen cells, which must have edges to others.
    """
    if tree.n_leaves == 1:
        return tree
    points = cloud()
    pieces = points.by_node(cut_tree(tree, 1.0, None).labels)
    leaves = points.by_node(tree.runs(tree.n_leaves))
    along_row = np.argsort(points.by_node(tree.positions))
    groups, lone = Groups.of(pieces[along_row]), []
    for members in np.split(along_row[groups.members], groups.starts[1:-1]):
        own_leaves = leaves[members] - leaves[members[0]]
        rare = np.flatnonzero(np.bincount(own_leaves) <= min(MOST_RARE_CELLS, len(members) / 2))
        lone += list(leaves[members[0]] + rare[stands_alone(points.X, members, own_leaves, rare)])
    return replace(tree, lone_leaves=np.sort(np.array(lone, np.int64)))


def cut_into_pieces(tree: Tree, cloud: Cloud) -> np.ndarray:
    """The clusters of resolution 1. An earlier release's tree gets its lone leaves only here."""
    marked = tree if tree.by_modularity else with_lone_leaves(tree, lambda: cloud)
    return cut_tree(marked, 1.0, None).labels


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
