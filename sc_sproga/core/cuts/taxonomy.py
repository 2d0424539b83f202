"""The top of the tree: the populations, joined by their likeness.

The order in which the path fuses populations is decided by a few stray edges and by their masses.
So the populations become subtrees, and average linkage arranges them.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .. import thresholds
from ..groups import Groups, inverse_permutation, ranges
from ..machine.compiled import inlined, kernel
from ..machine.threads import map_blocks
from ..tree.borders import LeafGraph, modularity_terms
from ..tree.ranked import Tree
from ..tree.row import from_merges, highest_between
from .parts import Parts
from .pruning import attached_cells
from .shapes import Shapes

# The heights of the taxonomy run from 1 to this many times the lowest. Plots take logarithms.
_HEIGHT_RANGE = 16.0
# Populations on one line through the centre have equal cosines. Their distance breaks those ties.
_SHARE_OF_DISTANCE = 1e-3
# For the shape of the typical population, none counts as more than so many cells.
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
    few_cells = min(thresholds.MOST_RARE_CELLS, thresholds.MOST_RARE_SHARE * sizes.sum())
    weights, count = sizes**thresholds.POWER_OF_SIZE, len(sizes)
    tables = _unlikeness(populations, X, weights), populations.cross()
    merges, levels = np.empty((count - 1, 2), np.int64), np.empty(count - 1)
    room = np.empty(count), np.full(count, -1), np.full(count, -np.inf)
    _join_nearest(*tables, sizes, volumes, weights, few_cells, *room, merges, levels)
    return merges, levels


def _unlikeness(populations: Parts, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cosine distances of the populations' means, seen from the weighted mean of those means.

    The mean of a curve says little about its ends. Where the populations are that thin, the
    distances are flattened, so that the edges between the populations decide.
    """
    sizes, means, covariances = Shapes.of(X, populations.samples())
    scatter = np.tensordot(np.minimum(sizes, _CELLS_FOR_SPREAD), covariances, 1)
    means -= np.average(means, 0, weights)
    lengths = np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-300)
    points = np.hstack([means / lengths, np.sqrt(_SHARE_OF_DISTANCE) * means / lengths.max()])
    distances = np.empty((len(points), len(points)))

    def measure(rows: slice) -> None:
        distances[rows] = cdist(points[rows], points, "sqeuclidean") / 2

    map_blocks(measure, *distances.shape)
    is_thin = np.trace(scatter) ** 2 < thresholds.THIN_DIMENSIONS * (scatter**2).sum()
    return distances**thresholds.POWER_IF_THIN if is_thin else distances


@inlined
def _closeness(cross: np.ndarray, volumes: np.ndarray, a: int, b: int) -> float:
    """1 without edges, and more for groups that touch. It counts for pairs and for clades."""
    if not cross[a, b]:
        return 1.0
    contact = cross[a, b] / max(np.sqrt(volumes[a] * volumes[b]), 1e-300)
    return float(np.sqrt(1 + np.log1p(contact / thresholds.FAINT_CONTACT)))


@kernel
def _join_nearest(
    distances: np.ndarray,
    cross: np.ndarray,
    sizes: np.ndarray,
    volumes: np.ndarray,
    weights: np.ndarray,
    few_cells: float,
    standings: np.ndarray,
    nearest: np.ndarray,
    least: np.ndarray,
    merges: np.ndarray,
    levels: np.ndarray,
) -> None:
    """Fill `merges` and `levels`, using up `distances`, `cross` (groups × groups) and the vectors.

    A group's standing is near 0 for a handful of cells, so that they join early and never take a
    main branch. `least` is the cost of joining each group to its `nearest`, and infinite once the
    group is gone. Where `nearest` is −1 it is only a lower bound, and at the start −∞.
    """
    for a in range(len(sizes)):
        standings[a] = min(sizes[a] / few_cells, 1.0) ** 2
        weights[a] *= standings[a]
        for b in range(len(sizes)):
            distances[a, b] /= _closeness(cross, volumes, a, b)
    step = group = 0
    while step < len(merges):
        best = np.inf
        for other in range(len(sizes)):
            if other != group and least[other] < np.inf:
                cost = distances[group, other] / _closeness(cross, volumes, group, other)
                cost *= min(standings[group], standings[other])
                if cost < best:
                    best, nearest[group] = cost, other
                if cost < least[other]:
                    least[other], nearest[other] = cost, group
        least[group], best, first = best, np.inf, 0
        for other in range(len(sizes)):
            if least[other] < best:
                best, first = least[other], other
        if nearest[first] < 0:
            group = first
            continue
        low, high = min(first, nearest[first]), max(first, nearest[first])
        kept, gone = (high, low) if sizes[high] > sizes[low] else (low, high)
        merges[step, 0], merges[step, 1], levels[step] = kept, gone, best
        weight, least[gone] = weights[kept] + weights[gone], np.inf
        for other in range(len(sizes)):
            if least[other] < np.inf:
                summed = distances[kept, other] * weights[kept]
                summed += distances[gone, other] * weights[gone]
                distances[kept, other] = distances[other, kept] = summed / weight
                if cross[gone, other]:
                    cross[kept, other] += cross[gone, other]
                    cross[other, kept] = cross[kept, other]
                if nearest[other] == kept or nearest[other] == gone:
                    nearest[other] = -1
        sizes[kept], volumes[kept] = sizes[kept] + sizes[gone], volumes[kept] + volumes[gone]
        weights[kept], standings[kept] = weight, min(sizes[kept] / few_cells, 1.0) ** 2
        step, group = step + 1, kept
