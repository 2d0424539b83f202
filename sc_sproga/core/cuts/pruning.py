"""Flat clusterings from the tree. Nothing here solves anything."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..groups import Groups
from ..tree.ranked import Tree
from ..tree.row import highest_between_neighbors, spans, to_linkage


class Partition(NamedTuple):
    """Labels numbered by falling size, and which cells have theirs from their neighbours."""

    labels: np.ndarray
    attached: np.ndarray


class Outline(NamedTuple):
    """The tree above some clusters: the clusters in a row, and the split in each seam."""

    order: np.ndarray
    ranks: np.ndarray
    heights: np.ndarray

    def linkage(self, heights: np.ndarray) -> np.ndarray:
        """As a SciPy linkage matrix over the clusters, with the given height for each seam."""
        return to_linkage(self.order, -self.ranks, heights)

    def splits(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """From the root down: each split's seam, and the clusters on its left and on its right."""
        first, stop = spans(-self.ranks)
        for seam in np.argsort(self.ranks).tolist():
            yield seam, self.order[first[seam] : seam + 1], self.order[seam + 1 : stop[seam]]


def cut_tree(
    tree: Tree, resolution: float | None, n_clusters: int | None, *, any_size: bool = True
) -> Partition:
    """Undo the first splits, or with no `n_clusters` those that maximise modularity."""
    if n_clusters is None:
        undone = np.zeros(len(tree.ranks), bool)
        resolution = 1.0 if resolution is None else resolution
        undone[: tree.n_leaves - 1] = best_pruning(
            tree.parents, resolution * tree.expected - tree.cross
        )
        return _partition(tree, undone[tree.ranks], tree.lone_leaves if resolution >= 1 else ())
    most = tree.n_distinct if any_size else tree.n_large
    if not 1 <= n_clusters <= most:
        remedy = "" if most == tree.n_distinct else " A lower min_cluster_size gives more."
        raise ValueError(
            f"n_clusters={n_clusters} is out of reach: the tree has 1 to {most} clusters.{remedy}"
        )
    return _partition(tree, tree.turns() < n_clusters - 1)


def partition_of(tree: Tree, labels: np.ndarray) -> Partition:
    """The partition with these clusters, which need not be subtrees."""
    return Partition(number_by_size(labels), attached_cells(tree, labels))


def attached_cells(tree: Tree, labels: np.ndarray) -> np.ndarray:
    """The cells that had not yet fused with their cluster when a split set that cluster apart.

    A cluster that lies in several runs of the row is judged run by run.
    """
    order = tree.cells_in_order()
    ranks = -highest_between_neighbors(-tree.ranks, tree.positions[order])
    is_boundary = np.diff(labels[order]) != 0
    walls = np.concatenate([[-1], ranks[is_boundary], [-1]])
    set_apart_at = np.empty_like(labels)
    set_apart_at[order] = np.maximum(walls[:-1], walls[1:])[np.append(0, is_boundary.cumsum())]
    return np.asarray(set_apart_at >= tree.anchors)


def number_by_size(labels: np.ndarray) -> np.ndarray:
    """Renumber by falling size. Ties keep their order, which must not depend on the cells'."""
    sizes = np.bincount(labels)
    return np.asarray(np.argsort(np.argsort(-sizes, kind="stable"))[labels])


def outline(tree: Tree, labels: np.ndarray) -> Outline:
    """Arrange clusters 0, 1, … as the tree does. Each is stood for by its median cell."""
    sizes = np.bincount(labels)
    along_row = tree.cells_in_order()
    by_cluster = along_row[Groups.of(labels[along_row]).members]
    middles = tree.positions[by_cluster[sizes.cumsum() - 1 - sizes // 2]]
    order = np.argsort(middles)
    ranks = -highest_between_neighbors(-tree.ranks, middles[order])
    return Outline(order, ranks, tree.height_of(ranks))


def best_pruning(parent_ranks: np.ndarray, own_gains: np.ndarray) -> np.ndarray:
    """Which splits to undo for the highest modularity, by rank.

    A split gains resolution·expected − cross itself, plus the gains below it that are positive.
    Each gain rises with the resolution, so the prunings nest.
    """
    gains, parents = own_gains.tolist(), parent_ranks.tolist()
    for rank in range(len(gains) - 1, 0, -1):
        gains[parents[rank]] += max(gains[rank], 0.0)
    undone: list[bool] = []
    for gain, parent in zip(gains, parents, strict=True):
        undone.append(gain > 0 and (parent < 0 or undone[parent]))
    return np.array(undone, bool)


def _partition(
    tree: Tree, is_boundary: np.ndarray, lone_leaves: np.ndarray | tuple[()] = ()
) -> Partition:
    labels = np.append(0, is_boundary.cumsum())[tree.positions]
    if len(lone_leaves):
        leaves = tree.runs(tree.n_leaves)
        labels = np.where(np.isin(leaves, lone_leaves), labels.max() + 1 + leaves, labels)
        labels = np.cumsum(np.bincount(labels) > 0)[labels] - 1
    return partition_of(tree, labels)
