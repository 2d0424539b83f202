"""The cluster tree: from the raw merges of a path to a ranked binary tree over all cells.

The raw tree is a few large groups among many stragglers. Its merges between two groups of at least
the minimum size become the first splits. The groups below them are seeds, to which the stragglers
are attached, and after the crumbs among them are dissolved they are the leaves. Each leaf is then
divided in the same way at half the size, and so on down to single cells, so that any number of
clusters is a cut and all cuts nest.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import thresholds
from ..graph.adjacency import Adjacency
from ..graph.nodes import Nodes
from ..groups import Groups, inverse_permutation, join, stable_order
from ..machine.threads import side_by_side
from ..path.following import Path
from .attach import attach, attach_by_edges
from .borders import LeafGraph, find_crumbs, modularity_terms
from .ranked import NEVER, Tree
from .row import from_merges, highest_between, highest_between_neighbors, spans

# Joining components by distance takes memory in the square of their number.
_MOST_COMPONENTS_BY_DISTANCE = 4000
# Below the leaves borders are a matter of chance, and not worth the full effort of attaching.
_REVISIONS_IN_LEAVES = 2
_NODES_PER_RUN = 2**14


class _Row(NamedTuple):
    """Nodes in a row, with the number of a raw merge in each seam."""

    order: np.ndarray
    seams: np.ndarray


class _Division(NamedTuple):
    """Nodes divided into parts, which are numbered along the row."""

    parts: np.ndarray
    seeds: np.ndarray
    """The same, with −1 for the stragglers."""
    walls: np.ndarray
    """Between each part and the next: the raw merge, or `NEVER` if they were apart already."""


class _Splits(NamedTuple):
    """The splits that one division adds, with ranks that count from the first of them."""

    ranks: np.ndarray
    """Along the row."""
    merges: np.ndarray
    """The raw merge of each, by rank."""
    stragglers: np.ndarray
    anchors: np.ndarray
    """For each straggler, how many of the splits undo a later merge than its own with its seed."""


def default_min_size(n_cells: int) -> int:
    return thresholds.MIN_SIZE_IF_SMALL if n_cells < thresholds.SMALL_STUDY else thresholds.MIN_SIZE


def build_tree(path: Path, nodes: Nodes, X: np.ndarray, affinity: Adjacency, min_size: int) -> Tree:
    """`path`, `X` and `affinity` are over `nodes`; the tree is over their cells."""
    n_nodes, mass = len(X), nodes.mass
    top_merges, top_heights = _join_components(path, X, mass, min_size)
    raw = _Row(*from_merges(n_nodes, np.concatenate([path.merges, top_merges])))
    merge_heights = np.concatenate(
        [np.repeat(path.lams, -np.diff(path.n_clusters, prepend=n_nodes)), top_heights]
    )

    def divide(parts: np.ndarray, size: int, **options: int) -> _Division:
        seeds, walls = _find_seeds(_restrict(raw, parts), mass, size)
        return _Division(attach(seeds, parts, X, mass, affinity, **options), seeds, walls)

    top = divide(np.zeros(n_nodes, np.int64), min_size)
    leaves = LeafGraph.of(affinity, top.parts)
    if min_size > 1:  # 1 asks for the raw groups
        top, leaves = _without_crumbs(top, leaves)

    divisions = [top]
    # The first of these rounds lets `n_clusters` reach the crumbs again, below the leaves.
    for halvings in range(min_size.bit_length()):
        size = min_size >> halvings
        divisions.append(divide(divisions[-1].parts, size, n_revisions=_REVISIONS_IN_LEAVES))

    anchors = np.full(n_nodes, NEVER)
    ranks, split_merges = np.empty(0, np.int64), np.empty(0, np.int64)
    tasks = (partial(_new_splits, raw, division) for division in divisions)
    for division, splits in zip(divisions, side_by_side(100 * n_nodes, *tasks), strict=True):
        stragglers, is_new, old_ranks = splits.stragglers, division.walls != NEVER, ranks
        anchors[stragglers] = np.minimum(anchors[stragglers], len(old_ranks) + splits.anchors)
        ranks = np.empty(len(is_new), np.int64)
        ranks[~is_new], ranks[is_new] = old_ranks, len(old_ranks) + splits.ranks
        split_merges = np.concatenate([split_merges, splits.merges])
        if division is top:
            terms = modularity_terms(leaves, ranks)

    # Every node is now a part. Its duplicates follow it, split off last and at no height.
    by_node = Groups.of(divisions[-1].parts[nodes.of_cell])
    positions = inverse_permutation(by_node.members)
    between_nodes = np.diff(by_node.labels[by_node.members]) > 0
    cell_ranks = np.cumsum(~between_nodes) + n_nodes - 2
    cell_ranks[between_nodes] = ranks
    heights = np.minimum.accumulate(np.append(merge_heights[split_merges], 0.0))
    starts = np.flatnonzero(np.diff(heights, prepend=np.inf))
    return Tree(
        positions,
        cell_ranks,
        anchors[nodes.of_cell],
        heights[starts],
        starts,
        n_nodes,
        len(divisions[1].walls) + 1,
        *terms,
        by_modularity=min_size > 1,
        last_lam=float(path.lams[-1]),
    )


def _without_crumbs(division: _Division, leaves: LeafGraph) -> tuple[_Division, LeafGraph]:
    """Dissolve the crumbs: each joins, as a whole, the leaf that the graph leads it to."""
    while (crumbs := find_crumbs(leaves, division.walls)).any():
        kept = np.flatnonzero(~crumbs)
        numbers = np.where(crumbs, -1, np.cumsum(~crumbs) - 1)
        hosts = attach_by_edges(numbers, leaves.graph)
        seeds = np.where(division.seeds < 0, -1, numbers[division.seeds])
        walls = highest_between_neighbors(division.walls, kept)
        division, leaves = _Division(hosts[division.parts], seeds, walls), leaves.merged(hosts)
    return division, leaves


def _join_components(
    path: Path, X: np.ndarray, mass: np.ndarray, min_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Merges, and heights above the path's, that join what no edge does.

    Large components go by centroid distance. Small ones come last and singly, so that they can
    never add up to a leaf.
    """
    groups = Groups.of(path.labels(-1))
    sizes = np.bincount(groups.labels, mass)
    by_size = np.argsort(-sizes, kind="stable")
    n_large = int(np.clip((sizes >= min_size).sum(), 1, _MOST_COMPONENTS_BY_DISTANCE))
    large, small = by_size[:n_large], by_size[n_large:]
    members = groups.firsts[large].tolist()
    pairs, distances = [], np.empty(0)
    if n_large > 1:
        from scipy.cluster.hierarchy import linkage

        joins = linkage(groups.means(X, mass)[large].astype(np.float64), "centroid")
        for a, b in joins[:, :2].astype(int).tolist():
            pairs.append((members[a], members[b]))
            members.append(members[a])
        distances = np.maximum.accumulate(joins[:, 2]) / (joins[:, 2].max() or 1.0)
    pairs += [(members[0], first) for first in groups.firsts[small].tolist()]
    heads, tails = np.array(pairs, np.int64).reshape(-1, 2).T
    heights = (path.lams[-1] or 1.0) * (1 + np.append(distances, np.ones(len(small))))
    return join(len(X), heads, tails)[1], heights


def _restrict(raw: _Row, parts: np.ndarray) -> _Row:
    """The raw tree within each part, part after part, with `NEVER` in the seams between them."""
    places = Groups.of(parts[raw.order]).members
    order = raw.order[places]
    seams = highest_between(raw.seams, places[:-1], places[1:])
    seams[np.diff(parts[order]) > 0] = NEVER
    return _Row(order, seams)


def _find_seeds(row: _Row, mass: np.ndarray, min_size: int) -> tuple[np.ndarray, np.ndarray]:
    """The `seeds` and `walls` of a division at the seams that have `min_size` on both sides."""
    # Threads take runs of whole parts.
    ends = np.append(np.flatnonzero(row.seams == NEVER) + 1, len(mass))
    ends = ends[np.diff(ends // _NODES_PER_RUN, append=-1) != 0].tolist()
    runs = (_Row(row.order[a:b], row.seams[a : b - 1]) for a, b in pairwise([0, *ends]))
    tasks = (partial(_seeds_along, run, mass, min_size) for run in runs)
    by_place, walls = zip(*side_by_side(200 * len(mass), *tasks), strict=True)
    n_before = np.cumsum([0, *map(len, walls)])
    seeds = np.empty(len(mass), np.int64)
    seeds[row.order] = np.concatenate(
        [np.where(own < 0, -1, own + n) for own, n in zip(by_place, n_before, strict=False)]
    )
    return seeds, np.concatenate(walls)[:-1]


def _seeds_along(row: _Row, mass: np.ndarray, min_size: int) -> tuple[np.ndarray, np.ndarray]:
    """The seed at each place in the row, and the wall after each seed."""
    first, stop = spans(row.seams)
    before = np.concatenate([[0], mass[row.order].cumsum()])
    smaller_side = np.minimum(before[1:-1] - before[first], before[stop] - before[1:-1])
    is_wall = (smaller_side >= min_size) | (row.seams == NEVER)

    # Splits and the borders of parts are walls, and between two walls lies exactly one seed. It is
    # the subtree that hangs from the lower wall, on the side that faces the higher one.
    walls = np.concatenate([[0], np.flatnonzero(is_wall) + 1, [len(row.order)]])
    keys = np.concatenate([[NEVER], row.seams, [NEVER]])[walls]
    left, right = walls[:-1], walls[1:]
    begin = np.where(keys[1:] < keys[:-1], np.append(first, 0)[right - 1], left)
    end = np.where(keys[:-1] < keys[1:], np.append(0, stop)[left], right)
    segment, place = np.repeat(np.arange(len(left)), right - left), np.arange(len(row.order))
    return np.where((begin[segment] <= place) & (place < end[segment]), segment, -1), keys[1:]


def _new_splits(raw: _Row, division: _Division) -> _Splits:
    parts, seeds, walls = division
    merges = walls[walls != NEVER]
    latest_first = stable_order(-merges)  # the same raw merge can divide several parts
    stragglers = fused_at = np.flatnonzero(seeds < 0)
    if len(stragglers):  # the raw merge that fuses each with the seed that it was attached to
        places, seeded = inverse_permutation(raw.order), np.flatnonzero(seeds >= 0)
        seed_places = np.empty(len(walls) + 1, np.int64)
        seed_places[seeds[seeded]] = places[seeded]
        fused_at = highest_between(raw.seams, places[stragglers], seed_places[parts[stragglers]])
    n_later = len(merges) - np.bincount(merges, minlength=len(raw.seams)).cumsum()
    ranks = inverse_permutation(latest_first)
    return _Splits(ranks, merges[latest_first], stragglers, n_later[fused_at])
