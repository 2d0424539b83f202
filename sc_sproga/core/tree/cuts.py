"""Flat clusterings from the tree. Nothing here solves anything."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .ranked import Tree
from .row import highest_between, spans, to_linkage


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
    tree: Tree, resolution: float | None, n_clusters: int | None, *, below_leaves: bool = True
) -> Partition:
    """Undo the last merges, or with no `n_clusters` those that maximise modularity."""
    if n_clusters is None:
        undone = np.zeros(len(tree.ranks), bool)
        undone[: tree.n_leaves - 1] = _best_pruning(tree, 1.0 if resolution is None else resolution)
        return _partition(tree, undone[tree.ranks])
    most = tree.n_distinct if below_leaves else tree.n_leaves
    if not 1 <= n_clusters <= most:
        remedy = "" if most == tree.n_distinct else " A lower min_cluster_size gives more."
        raise ValueError(
            f"n_clusters={n_clusters} is out of reach: the tree has 1 to {most} clusters.{remedy}"
        )
    return _partition(tree, tree.ranks < n_clusters - 1)


def number_by_size(labels: np.ndarray) -> np.ndarray:
    """Renumber by falling size. Ties keep their order, which must not depend on the cells'."""
    sizes = np.bincount(labels)
    return np.asarray(np.argsort(np.argsort(-sizes, kind="stable"))[labels])


def outline(tree: Tree, labels: np.ndarray) -> Outline:
    """Arrange clusters 0, 1, … as the tree does. Each is stood for by its median cell."""
    sizes = np.bincount(labels)
    by_cluster = np.lexsort((tree.positions, labels))
    middles = tree.positions[by_cluster[sizes.cumsum() - 1 - sizes // 2]]
    order = np.argsort(middles)
    ranks = -highest_between(-tree.ranks, middles[order[:-1]], middles[order[1:]])
    return Outline(order, ranks, tree.height_of(ranks))


def _best_pruning(tree: Tree, resolution: float) -> np.ndarray:
    """Which splits to undo, by rank.

    A split gains resolution·expected − cross, plus the gains below it that are positive. Each
    gain rises with the resolution, so the prunings nest.
    """
    gains, parents = (resolution * tree.expected - tree.cross).tolist(), tree.parents.tolist()
    for rank in range(len(gains) - 1, 0, -1):
        gains[parents[rank]] += max(gains[rank], 0.0)
    undone: list[bool] = []
    for gain, parent in zip(gains, parents, strict=True):
        undone.append(gain > 0 and (parent < 0 or undone[parent]))
    return np.array(undone, bool)


def _partition(tree: Tree, is_boundary: np.ndarray) -> Partition:
    labels = np.concatenate([[0], is_boundary.cumsum()])[tree.positions]
    walls = np.concatenate([[-1], tree.ranks[is_boundary], [-1]])
    set_apart_at = np.maximum(walls[:-1], walls[1:])
    return Partition(number_by_size(labels), set_apart_at[labels] >= tree.anchors)
