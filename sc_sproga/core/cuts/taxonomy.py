"""The top of the tree: the populations, joined by their likeness.

The order in which the path fuses populations is decided by a few stray edges and by their masses.
So the populations become subtrees, and average linkage arranges them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from .. import thresholds
from ..groups import Groups, inverse_permutation
from ..machine.threads import map_blocks
from ..tree.borders import LeafGraph, modularity_terms
from ..tree.ranked import Tree
from ..tree.row import from_merges, highest_between, ranges
from .parts import Parts
from .pruning import attached_cells

# The heights of the taxonomy run from 1 to this many times the lowest. Plots take logarithms.
_HEIGHT_RANGE = 16.0
# Populations on one line through the centre have equal cosines. Their distance breaks those ties.
_SHARE_OF_DISTANCE = 1e-3
_CELLS_FOR_SPREAD = 200


def with_taxonomy(tree: Tree, leaves: Parts, populations: np.ndarray, X: np.ndarray) -> Tree:
    """Rearrange the leaves of a path's tree, given the population of each.

    Within a population the splits stay those of the path. The splits above have no λ, and get
    heights beyond the last one of the path.
    """
    n_populations, n_leaves = int(populations.max()) + 1, tree.n_leaves
    if n_populations == 1:
        return replace(tree, n_populations=1)
    merges, distances = _link(leaves.merged(populations), X)
    row, merge_numbers = from_merges(n_populations, merges)
    order = Groups.of(inverse_permutation(row)[populations]).members

    # The new rank of each seam between leaves: first the taxonomy, then the path's splits.
    is_wall = tree.ranks < n_leaves - 1
    is_inner = np.diff(populations[order]) == 0
    former = -highest_between(-tree.ranks[is_wall], order[:-1][is_inner], order[1:][is_inner])
    walls = np.empty(n_leaves - 1, np.int64)
    walls[~is_inner] = n_populations - 2 - merge_numbers
    walls[is_inner] = n_populations - 1 + inverse_permutation(np.argsort(former, kind="stable"))
    former.sort()

    starts = np.append(0, np.flatnonzero(is_wall) + 1)
    lengths = np.diff(starts, append=len(tree.positions))[order]
    former_places = ranges(starts[order], lengths)
    ranks = np.append(tree.ranks, 0)[former_places[:-1]]
    ranks[lengths.cumsum()[:-1] - 1] = walls

    anchors = tree.anchors.copy()
    is_early = anchors < n_leaves - 1
    anchors[is_early] = n_populations - 1 + np.searchsorted(former, anchors[is_early])
    anchors[attached_cells(tree, populations[tree.runs(n_leaves)])] = 0

    levels = np.maximum.accumulate(distances)[::-1] / (distances.max() or 1.0)
    heights = np.concatenate(
        [
            2 * (tree.last_lam or 1.0) * (1 + (_HEIGHT_RANGE - 1) * levels),
            tree.height_of(np.append(former, np.arange(n_leaves - 1, tree.n_distinct))),
        ]
    )
    height_starts = np.flatnonzero(np.diff(heights, prepend=np.inf))
    in_order = LeafGraph(leaves.graph, leaves.volumes).merged(inverse_permutation(order))
    parents, cross, expected = modularity_terms(in_order, walls)
    return replace(
        tree,
        positions=inverse_permutation(former_places)[tree.positions],
        ranks=ranks,
        anchors=anchors,
        heights=heights[height_starts],
        height_starts=height_starts,
        parents=parents,
        cross=cross,
        expected=expected,
        lone_leaves=np.sort(inverse_permutation(order)[tree.lone_leaves]),
        n_populations=n_populations,
    )


def _link(populations: Parts, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average linkage. Returns the merges, each with the larger side first, and their distances."""
    sizes, volumes = populations.sizes.astype(np.float64), populations.volumes.copy()
    cross = populations.cross()
    few_cells = min(thresholds.MOST_RARE_CELLS, thresholds.MOST_RARE_SHARE * sizes.sum())

    def standing(n_cells: np.ndarray) -> np.ndarray:
        """Near 0 for a handful of cells, so that they join early and never take a main branch."""
        return np.asarray(np.minimum(n_cells / few_cells, 1) ** 2)

    def closeness(rows: Any, columns: Any) -> np.ndarray:
        """1 without edges, and more for groups that touch. It counts for pairs and for clades."""
        contact = cross[rows, columns] / np.maximum(
            np.sqrt(volumes[rows] * volumes[columns]), 1e-300
        )
        return np.asarray(np.sqrt(1 + np.log1p(contact / thresholds.FAINT_CONTACT)))

    def costs_of(group: int) -> np.ndarray:
        costs, touching = distances[group].copy(), cross[group].nonzero()[0]
        costs[touching] /= closeness(group, touching)
        costs = costs * np.minimum(standings, standings[group]) + closed
        costs[group] = np.inf
        return np.asarray(costs)

    weights, standings = sizes**thresholds.POWER_OF_SIZE, standing(sizes)
    distances, graph = _unlikeness(populations, X, weights), populations.graph
    edges = graph.rows(), graph.indices
    distances[edges] /= closeness(*edges)
    weights *= standings
    closed = np.zeros(len(sizes))  # infinite once a group is part of another
    # Each group's nearest. Where that one has been joined since, the cost is a lower bound.
    nearest, least = np.zeros(len(sizes), np.int64), np.full(len(sizes), -np.inf)
    is_known = np.zeros(len(sizes), bool)
    merges, levels = np.empty((len(sizes) - 1, 2), np.int64), np.empty(len(sizes) - 1)

    def find_nearest(group: int) -> np.ndarray:
        costs = costs_of(group)
        nearest[group] = other = costs.argmin()
        least[group], is_known[group] = costs[other], True
        return costs

    for step in range(len(merges)):
        while not is_known[first := int(least.argmin())]:
            find_nearest(first)
        pair = sorted((first, int(nearest[first])), key=lambda group: (-sizes[group], group))
        (kept, gone), merges[step], levels[step] = pair, pair, least[first]
        summed = distances[kept] * weights[kept] + distances[gone] * weights[gone]
        distances[kept] = distances[:, kept] = summed / (weights[kept] + weights[gone])
        cross[kept] += cross[gone]
        touching = cross[gone].nonzero()[0]
        cross[touching, kept] = cross[kept, touching]
        for totals in (sizes, volumes, weights):
            totals[kept] += totals[gone]
        standings[kept], closed[gone], least[gone] = standing(sizes[kept]), np.inf, np.inf
        is_known[(nearest == kept) | (nearest == gone)] = False
        costs = find_nearest(kept)
        are_nearer = costs < least
        nearest[are_nearer], least[are_nearer], is_known[are_nearer] = kept, costs[are_nearer], True
    return merges, levels


def _unlikeness(populations: Parts, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cosine distances of the populations' means, seen from the weighted mean of those means.

    The mean of a curve says little about its ends. Where the populations are that thin, the
    distances are flattened, so that the edges between the populations decide.
    """
    means, scatter = np.empty((len(weights), X.shape[1])), np.zeros((X.shape[1],) * 2)
    for number, sample in enumerate(populations.samples()):
        means[number] = X[sample].mean(axis=0, dtype=np.float64)
        spread = X[sample[:: 1 + len(sample) // _CELLS_FOR_SPREAD]] - means[number]
        scatter += spread.T @ spread
    means -= np.average(means, 0, weights)
    lengths = np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-300)
    points = np.hstack([means / lengths, np.sqrt(_SHARE_OF_DISTANCE) * means / lengths.max()])
    distances = np.empty((len(points), len(points)))

    def measure(rows: slice) -> None:
        distances[rows] = cdist(points[rows], points, "sqeuclidean") / 2

    map_blocks(measure, *distances.shape)
    is_thin = np.trace(scatter) ** 2 < thresholds.THIN_DIMENSIONS * (scatter**2).sum()
    return distances**thresholds.POWER_IF_THIN if is_thin else distances
