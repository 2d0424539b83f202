"""The populations that the data sets apart: the automatic cut, and its verdict on any split."""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .cuts import Partition, cut_tree, partition_of
from .ranked import Tree
from .separation import LEAST_CONTRAST, Cloud, Pieces

_Pair = tuple[tuple[int, ...], tuple[int, ...]]


def cut_into_pieces(tree: Tree) -> np.ndarray:
    """The clusters between which separation is measured."""
    return cut_tree(tree, 1.0, None).labels


def cut_automatically(tree: Tree, cloud: Cloud) -> Partition:
    """Merge the pieces until all groups that touch are distinct."""
    labels = cut_into_pieces(tree)
    pieces = Pieces(cloud, cloud.by_node(labels), cloud.by_node(tree.positions))
    groups: set[tuple[int, ...]] = {(piece,) for piece in range(len(pieces.volumes))}
    touching: set[_Pair] = {
        (a, b) for a, b in combinations(sorted(groups), 2) if pieces.cross[a + b]
    }
    contrast = cache(lambda pair: pieces.border(*pair).contrast)
    dip = cache(lambda pair: pieces.dip(*pair))

    while touching:
        # Dips show best between whole populations, so they are judged once the contrasts pass.
        weakest = min(sorted(touching), key=contrast)
        if contrast(weakest) >= LEAST_CONTRAST:
            weakest = min(sorted(touching), key=dip)
            if dip(weakest) >= 1:
                break
        merged = tuple(sorted(weakest[0] + weakest[1]))
        stale = {pair for pair in touching if pair[0] in weakest or pair[1] in weakest}
        neighbors = {group for pair in stale for group in pair} - set(weakest)
        touching = touching - stale | {(group, merged) for group in neighbors}
        groups = groups - set(weakest) | {merged}

    group_of = np.empty(len(pieces.volumes), np.int64)
    for number, group in enumerate(sorted(groups)):
        group_of[list(group)] = number
    return partition_of(tree, group_of[labels])


class Verdict(NamedTuple):
    separation: float
    contact: float
    """Both as in `separation.Border`."""
    is_distinct: bool


class Judge:
    """Applies the rule of the automatic cut to splits between the clusters in `labels`."""

    def __init__(self, tree: Tree, cloud: Cloud, labels: np.ndarray) -> None:
        # A piece that lies in several clusters counts as one piece in each.
        n_clusters = int(labels.max()) + 1
        overlaps, by_node = np.unique(
            cloud.by_node(cut_into_pieces(tree) * n_clusters + labels), return_inverse=True
        )
        self._pieces = Pieces(cloud, by_node, cloud.by_node(tree.positions))
        self._owners = overlaps % n_clusters

    def verdict(self, left: np.ndarray, right: np.ndarray) -> Verdict:
        """Two sets of clusters are distinct if they are as wholes, or else wherever they touch."""
        pieces, sides = self._pieces, (self._pieces_of(left), self._pieces_of(right))
        if not all(sides):  # a side has only duplicates of cells elsewhere
            return Verdict(0.0, 1.0, is_distinct=False)
        rows, columns = np.nonzero(pieces.cross[np.ix_(*sides)])
        touching = zip(self._owners[sides[0]][rows], self._owners[sides[1]][columns], strict=True)
        is_distinct = pieces.are_distinct(*sides) or all(
            pieces.are_distinct(self._pieces_of(a), self._pieces_of(b)) for a, b in set(touching)
        )
        return Verdict(*pieces.border(*sides)[:2], is_distinct)

    def _pieces_of(self, clusters: np.ndarray) -> list[int]:
        return np.flatnonzero(np.isin(self._owners, clusters)).tolist()
