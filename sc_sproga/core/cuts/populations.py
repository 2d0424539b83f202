"""The automatic cut: the populations that the data sets apart.

One step cuts a group of cells into pieces by modularity, and merges the pieces until all that touch
are distinct. The step starts with all cells, and is repeated on each group that it gives until no
group divides. Modularity and the contrast both need the volume of a whole study. They get at most a
fixed multiple of the group's own volume, so the cells outside a group cannot hide what is inside.
All groups take a step together, so that threads have enough to share.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import thresholds
from ..groups import Groups, inverse_permutation
from ..tree.borders import LeafGraph, modularity_terms
from ..tree.ranked import Tree
from ..tree.row import highest_between
from ..tree.small_groups import is_rare
from .parts import Parts
from .pruning import Partition, best_pruning, partition_of
from .separation import EmbeddedGraph, Group, Pieces, stands_alone


class _Step(NamedTuple):
    """The parts of the groups that may still divide, group after group."""

    numbers: np.ndarray
    parts: Parts
    groups: np.ndarray
    """The group of each part."""
    scales: np.ndarray
    """For each group, the volume that stands for the whole study."""


_PieceFinder = Callable[[_Step], np.ndarray]
"""Gives each part's piece. Pieces are numbered from 0, and each lies within one group."""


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
    return _divide(cloud, pieces, lambda step: np.arange(len(step.numbers))).labels


def lone_leaves(leaves: Parts, populations: np.ndarray) -> np.ndarray:
    """The rare leaves that are populations by themselves."""
    is_alone = np.bincount(populations)[populations] == 1
    return np.flatnonzero(is_alone & is_rare(leaves.sizes, leaves.conductances))


def _divide(
    cloud: EmbeddedGraph, parts: Parts, find_pieces: _PieceFinder, known: np.ndarray | None = None
) -> Populations:
    """The population and the piece of each part. `known` populations are not divided further."""
    total = parts.volumes.sum() or 1.0
    # Named after their first parts, the groups are numbered along the row in the end.
    pieces, are_open = np.arange(len(parts.sizes)), np.ones(len(parts.sizes), bool)
    labels = np.zeros_like(pieces) if known is None else Groups.of(known).firsts[known]
    while (are_open := are_open & (np.bincount(labels)[labels] > 1)).any():
        numbers = np.flatnonzero(are_open)[np.argsort(labels[are_open], kind="stable")]
        some, groups = parts.take(numbers), _numbered(labels[numbers])
        scales = np.bincount(groups, some.volumes) / thresholds.LEAST_SHARE_OF_STUDY
        step = _Step(numbers, some, groups, np.where(scales > 0, np.minimum(scales, total), total))
        own = find_pieces(step)
        pieces[numbers] = numbers[Groups.of(own).firsts][own]
        merged = groups if known is not None else _merge_in_groups(cloud, step, own)
        labels[numbers] = numbers[Groups.of(merged).firsts][merged]
        are_open[numbers] = np.bincount(merged)[merged] < np.bincount(groups)[groups]
    return Populations(_numbered(labels), _numbered(pieces))


def _numbered(names: np.ndarray) -> np.ndarray:
    return np.asarray(np.unique(names, return_inverse=True)[1])


def _pieces_of_leaves(cloud: EmbeddedGraph, ranks: np.ndarray, step: _Step) -> np.ndarray:
    """The clusters that resolution 1 would give each group in a study of the volume of its scale.

    Modularity cannot see a dozen cells, which must have edges to others. So a rare leaf that lies
    apart from the rest of its cluster is a piece too.
    """
    numbers, leaves, groups, scales = step
    # One tree holds those of all groups, under splits between the groups that are always undone.
    is_wall = np.diff(groups) > 0
    ranks = np.where(is_wall, -1, -highest_between(-ranks, numbers[:-1], numbers[1:]))
    seams = np.argsort(ranks, kind="stable")
    ranks = inverse_permutation(seams)
    parents, cross, expected = modularity_terms(LeafGraph(leaves.graph, leaves.volumes), ranks)
    gains = leaves.volumes.sum() / scales[groups[seams]] * expected - cross
    undone = best_pruning(parents, np.where(is_wall[seams], np.inf, gains))
    clusters = np.append(0, undone[ranks].cumsum())

    is_minor = (
        leaves.sizes <= thresholds.MINOR_SHARE * np.bincount(clusters, leaves.sizes)[clusters]
    )
    if len(rare := np.flatnonzero(is_minor & is_rare(leaves.sizes, leaves.conductances))):
        apart = rare[stands_alone(cloud.X, leaves, clusters, rare)]
        clusters[apart] = len(clusters) + apart
    return _numbered(clusters)


def _merge_in_groups(cloud: EmbeddedGraph, step: _Step, piece_of_part: np.ndarray) -> np.ndarray:
    """The new group of each part, after `_merge_pieces` in each group of several pieces."""
    owners = step.groups[Groups.of(piece_of_part).firsts]
    merged, by_owner = np.arange(len(owners)), Groups.of(owners).members
    if not len(chosen := by_owner[np.bincount(owners)[owners[by_owner]] > 1]):
        return step.groups
    pieces, owners = Pieces(cloud, step.parts.merged(piece_of_part).take(chosen)), owners[chosen]
    edges = pieces.parts.graph.edges()
    is_inside = owners[edges.heads] == owners[edges.tails]
    heads, tails, weights = (values[is_inside] for values in edges)
    sums = weights * np.array([np.ones(len(heads)), *pieces.shapes.separations(heads, tails)[:3]])
    firsts = np.flatnonzero(np.diff(owners, prepend=-1)).tolist()
    for first, stop in pairwise([*firsts, len(owners)]):
        own = slice(*np.searchsorted(heads, [first, stop]))
        rows, columns = heads[own] - first, tails[own] - first
        borders = np.zeros((len(sums), stop - first, stop - first))
        borders[:, rows, columns] = borders[:, columns, rows] = sums[:, own]
        leaders = _merge_pieces(pieces, slice(first, stop), borders, step.scales[owners[first]])
        merged[chosen[first:stop]] = chosen[leaders]
    return _numbered(merged)[piece_of_part]


def _merge_pieces(pieces: Pieces, own: slice, sums: np.ndarray, scale: float) -> np.ndarray:
    """Merge the pieces `own` until all groups that touch are distinct, and name each by its first.

    `sums` (4 × pieces × pieces) has the weight between the pieces, and that weight times each of
    their `Separations`. Between groups, a separation is thus the weighted mean over their pieces. A
    group is kept in the row and column of its first piece.
    """
    groups: dict[int, Group] = dict(enumerate((piece,) for piece in range(own.start, own.stop)))
    sizes, sums = pieces.shapes.sizes[own].copy(), sums / scale
    volumes, leaving = pieces.volumes[own] / scale, pieces.parts.leaving[own] / scale
    cross, along_line, along_discriminant, of_rare_group = sums
    contrasts, touching = np.full(cross.shape, np.inf), cross.nonzero()
    contrasts[touching] = _contrasts(along_line[touching], cross[touching], *volumes[[*touching]])
    dips = np.where(np.triu(cross) > 0, np.nan, np.inf)  # NaN until it is measured

    def is_rare_and_apart(a: int, b: int) -> bool:
        smaller = a if sizes[a] < sizes[b] else b
        is_apart = of_rare_group[a, b] >= thresholds.RARE_SEPARATION * cross[a, b]
        return bool(is_apart and is_rare(sizes[smaller], leaving[smaller] / volumes[smaller]))

    def dip(a: int, b: int) -> float:
        conductance = cross[a, b] / min(volumes[a], volumes[b])
        return np.inf if is_rare_and_apart(a, b) else pieces.dip(groups[a], groups[b], conductance)

    while len(groups) > 1:
        a, b = divmod(int(contrasts.argmin()), len(cross))
        if contrasts[a, b] >= thresholds.LEAST_CONTRAST:
            # Dips show best between whole populations, so they are judged once the contrasts pass.
            pairs = np.divmod(np.flatnonzero(np.isnan(dips)), len(cross))
            dips[pairs] = np.inf
            are_close = along_discriminant[pairs] < thresholds.PLAIN_SEPARATION * cross[pairs]
            for a, b in np.transpose(pairs)[are_close].tolist():
                dips[a, b] = dip(a, b)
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
        near = cross[kept].nonzero()[0]
        new = _contrasts(along_line[kept, near], cross[kept, near], volumes[kept], volumes[near])
        contrasts[kept, near], contrasts[near, kept], dips[near, kept] = new, new, np.nan

    leaders = {piece: group[0] for group in groups.values() for piece in group}
    return np.array([leaders[piece] for piece in sorted(leaders)])


def _contrasts(
    weighted: np.ndarray, cross: np.ndarray, these: np.ndarray, those: np.ndarray
) -> np.ndarray:
    """How sharp the borders are between touching groups with `these` and `those` volumes.

    `weighted` is the sum of their pieces' separations, each times its weight in `cross`.
    """
    sizes = np.minimum(these, those) ** thresholds.POWER_OF_SMALLER
    sizes = sizes * np.maximum(these, those) ** thresholds.POWER_OF_LARGER
    return np.asarray((weighted / cross) ** 2 * sizes / cross)
