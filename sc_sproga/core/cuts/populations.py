"""The populations that the data sets apart: the automatic cut."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import thresholds
from ..tree.borders import LeafGraph
from ..tree.ranked import Tree
from ..tree.small_groups import is_rare
from .pruning import Partition, cut_tree, partition_of
from .separation import Cloud, Pieces, stands_alone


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
    """The population of each piece: groups merge until all that touch are distinct.

    A group is kept in the row and the column of its first piece.
    """
    groups: dict[int, tuple[int, ...]] = {piece: (piece,) for piece in range(len(pieces.volumes))}
    cross, volumes = pieces.cross.copy(), pieces.volumes.copy()
    weighted = pieces.separations() * cross
    contrasts = _contrasts(weighted, cross, volumes[:, None], volumes)
    dips = np.where(np.triu(cross) > 0, np.nan, np.inf)  # NaN until it is measured

    while True:
        a, b = divmod(int(contrasts.argmin()), len(cross))
        if contrasts[a, b] >= thresholds.LEAST_CONTRAST:
            # Dips show best between whole populations, so they are judged once the contrasts pass.
            for a, b in np.argwhere(np.isnan(dips)).tolist():
                dips[a, b] = pieces.dip(groups[a], groups[b])
            a, b = divmod(int(dips.argmin()), len(cross))
            if dips[a, b] >= 1:
                break
        elif pieces.is_rare_and_apart(groups[min(a, b)], groups[max(a, b)]):
            contrasts[a, b] = contrasts[b, a] = np.inf
            continue
        kept, gone = sorted((a, b))
        groups[kept] = tuple(sorted(groups[kept] + groups.pop(gone)))
        volumes[kept] += volumes[gone]
        for sums in (cross, weighted):
            sums[kept] = sums[:, kept] = sums[kept] + sums[gone]
            sums[gone] = sums[:, gone] = sums[kept, kept] = 0
        for table in (contrasts, dips):
            table[[kept, gone]] = table[:, [kept, gone]] = np.inf
        contrasts[kept] = contrasts[:, kept] = _contrasts(
            weighted[kept], cross[kept], volumes[kept], volumes
        )
        dips[cross[kept] > 0, kept] = np.nan

    populations = np.empty(len(volumes), np.int64)
    for number, group in enumerate(sorted(groups.values())):
        populations[list(group)] = number
    return populations


def _contrasts(
    weighted: np.ndarray, cross: np.ndarray, these: np.ndarray, those: np.ndarray
) -> np.ndarray:
    """How sharp the borders are between groups with `these` and `those` volumes.

    `weighted` is the sum of their pieces' separations, each times its weight in `cross`.
    """
    sizes = np.minimum(these, those) ** thresholds.POWER_OF_SMALLER
    sizes = sizes * np.maximum(these, those) ** thresholds.POWER_OF_LARGER
    weights = np.where(cross > 0, cross, 1)
    return np.where(cross > 0, (weighted / weights) ** 2 * sizes / weights, np.inf)
