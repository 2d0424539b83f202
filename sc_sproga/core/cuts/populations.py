"""The automatic cut: the populations that the data sets apart.

One step cuts a group of cells into pieces by modularity, and merges the pieces until all that touch
are distinct. The step starts with all cells, and is repeated on each group that it gives until no
group divides. Modularity and the contrast both need the volume of a whole study. They get at most a
fixed multiple of the group's own volume, so the cells outside a group cannot hide what is inside.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import thresholds
from ..groups import Groups, inverse_permutation
from ..tree.borders import LeafGraph, modularity_terms
from ..tree.ranked import Tree
from ..tree.row import highest_between_neighbors
from ..tree.small_groups import is_rare
from .parts import Parts
from .pruning import Partition, best_pruning, partition_of
from .separation import EmbeddedGraph, Pieces, stands_alone

_PieceFinder = Callable[[np.ndarray, Parts, float], np.ndarray]
"""From the numbers of a group's parts, those parts and the group's scale, to each part's piece."""


class Populations(NamedTuple):
    labels: np.ndarray
    pieces: np.ndarray
    """The compact clusters that the populations were merged from."""


def cut_automatically(tree: Tree, cloud: EmbeddedGraph) -> Partition:
    if tree.has_taxonomy:
        return partition_of(tree, tree.runs(tree.n_populations))
    return partition_of(tree, populations_of_cells(tree, cloud).labels)


def leaves_of(tree: Tree, cloud: EmbeddedGraph) -> Parts:
    labels, positions = map(cloud.by_node, (tree.runs(tree.n_leaves), tree.positions))
    return Parts.of(cloud.affinity, labels, positions)


def populations_of_cells(tree: Tree, cloud: EmbeddedGraph) -> Populations:
    found = populations_of_leaves(tree, cloud, leaves_of(tree, cloud))
    leaf_of_cell = tree.runs(tree.n_leaves)
    return Populations(found.labels[leaf_of_cell], found.pieces[leaf_of_cell])


def populations_of_leaves(tree: Tree, cloud: EmbeddedGraph, leaves: Parts) -> Populations:
    """A tree with a taxonomy has its populations already, so only their pieces are found."""
    ranks = tree.ranks[tree.ranks < tree.n_leaves - 1]
    known = np.append(0, np.cumsum(ranks < tree.n_populations - 1)) if tree.has_taxonomy else None
    return _divide(cloud, leaves, partial(_pieces_of_leaves, cloud, ranks), known)


def populations_of_pieces(cloud: EmbeddedGraph, pieces: Parts) -> np.ndarray:
    """Without a tree, given clusters are the pieces at every step."""
    return _divide(cloud, pieces, lambda numbers, *_: np.arange(len(numbers))).labels


def lone_leaves(leaves: Parts, populations: np.ndarray) -> np.ndarray:
    """The rare leaves that are populations by themselves."""
    is_alone = np.bincount(populations)[populations] == 1
    return np.flatnonzero(is_alone & is_rare(leaves.sizes, leaves.conductances))


def _divide(
    cloud: EmbeddedGraph, parts: Parts, find_pieces: _PieceFinder, known: np.ndarray | None = None
) -> Populations:
    """The population and the piece of each part. `known` populations are not divided further."""
    total = parts.volumes.sum() or 1.0
    labels, pieces = np.zeros((2, len(parts.sizes)), np.int64)
    waiting = _members(labels if known is None else known)
    while waiting:
        numbers = waiting.pop()
        own = np.zeros(1, np.int64)
        if len(numbers) > 1:
            group = parts.take(numbers)
            scale = min(total, group.volumes.sum() / thresholds.LEAST_SHARE_OF_STUDY) or total
            own = find_pieces(numbers, group, scale)
            if known is None and own.any():
                merged = merge_pieces(Pieces(cloud, group.merged(own)), scale)[own]
                if merged.any():
                    waiting += [numbers[members] for members in _members(merged)]
                    continue
        # Named after their first parts, the groups are numbered along the row in the end.
        labels[numbers], pieces[numbers] = numbers[0], numbers[Groups.of(own).firsts][own]
    return Populations(*(np.unique(found, return_inverse=True)[1] for found in (labels, pieces)))


def _members(labels: np.ndarray) -> list[np.ndarray]:
    groups = Groups.of(labels)
    return np.split(groups.members, groups.starts[1:-1])


def _pieces_of_leaves(
    cloud: EmbeddedGraph, ranks: np.ndarray, numbers: np.ndarray, leaves: Parts, scale: float
) -> np.ndarray:
    """The clusters that resolution 1 would give these leaves in a study of the volume `scale`.

    Modularity cannot see a dozen cells, which must have edges to others. So a rare leaf that lies
    apart from the rest of its cluster is a piece too.
    """
    ranks = inverse_permutation(np.argsort(-highest_between_neighbors(-ranks, numbers)))
    parents, cross, expected = modularity_terms(LeafGraph(leaves.graph, leaves.volumes), ranks)
    undone = best_pruning(parents, leaves.volumes.sum() / scale * expected - cross)
    clusters = np.append(0, undone[ranks].cumsum())

    is_minor = (
        leaves.sizes <= thresholds.MINOR_SHARE * np.bincount(clusters, leaves.sizes)[clusters]
    )
    are_rare, pieces = is_minor & is_rare(leaves.sizes, leaves.conductances), clusters.copy()
    for cluster in np.unique(clusters[are_rare]):
        own = np.flatnonzero(clusters == cluster)
        rare, leaf_of = own[are_rare[own]], np.repeat(own, leaves.sizes[own])
        apart = rare[stands_alone(cloud.X, leaves.nodes_of(own), leaf_of, rare)]
        pieces[apart] = len(pieces) + apart
    return np.asarray(np.unique(pieces, return_inverse=True)[1])


def merge_pieces(pieces: Pieces, scale: float) -> np.ndarray:
    """The group of each piece, after merging until all groups that touch are distinct.

    Volumes count as shares of `scale`. A group is kept in the row and column of its first piece.
    """
    groups: dict[int, tuple[int, ...]] = {piece: (piece,) for piece in range(len(pieces.volumes))}
    sizes, volumes, leaving = (
        pieces.shapes.sizes.copy(),
        pieces.volumes / scale,
        pieces.leaving / scale,
    )
    # Between groups, a separation is the mean over their pieces, weighted by the edges.
    sums = (
        pieces.cross / scale * np.concatenate([[np.ones_like(pieces.cross)], pieces.separations()])
    )
    cross, along_line, along_discriminant, of_rare_group = sums
    contrasts = _contrasts(along_line, cross, volumes[:, None], volumes)
    dips = np.where(np.triu(cross) > 0, np.nan, np.inf)  # NaN until it is measured

    def is_rare_and_apart(a: int, b: int) -> bool:
        smaller = a if sizes[a] < sizes[b] else b
        is_apart = of_rare_group[a, b] >= thresholds.RARE_SEPARATION * cross[a, b]
        return bool(is_apart and is_rare(sizes[smaller], leaving[smaller] / volumes[smaller]))

    while True:
        a, b = divmod(int(contrasts.argmin()), len(cross))
        if contrasts[a, b] >= thresholds.LEAST_CONTRAST:
            # Dips show best between whole populations, so they are judged once the contrasts pass.
            dips[along_discriminant >= thresholds.PLAIN_SEPARATION * cross] = np.inf
            for a, b in np.argwhere(np.isnan(dips)).tolist():
                dips[a, b] = np.inf if is_rare_and_apart(a, b) else pieces.dip(groups[a], groups[b])
            a, b = divmod(int(dips.argmin()), len(cross))
            if dips[a, b] >= 1:
                break
        elif is_rare_and_apart(min(a, b), max(a, b)):
            contrasts[a, b] = contrasts[b, a] = np.inf
            continue
        kept, gone = sorted((a, b))
        groups[kept] = tuple(sorted(groups[kept] + groups.pop(gone)))
        sizes[kept], volumes[kept] = sizes[kept] + sizes[gone], volumes[kept] + volumes[gone]
        leaving[kept] += leaving[gone] - 2 * cross[kept, gone]
        sums[:, kept] = sums[:, :, kept] = sums[:, kept] + sums[:, gone]
        sums[:, gone] = sums[:, :, gone] = sums[:, kept, kept] = 0
        for table in (contrasts, dips):
            table[[kept, gone]] = table[:, [kept, gone]] = np.inf
        contrasts[kept] = contrasts[:, kept] = _contrasts(
            along_line[kept], cross[kept], volumes[kept], volumes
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
