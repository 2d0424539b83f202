"""Dividing one cluster along the tree, and the leaves of the tree at a high resolution."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import thresholds
from ..graph.adjacency import Adjacency
from ..groups import Groups
from ..tree.attach import attach_by_edges
from ..tree.ranked import Tree
from ..tree.row import highest_between_neighbors, spans
from ..tree.small_groups import is_loose
from .pruning import Partition, number_by_size, partition_of


class Halves(NamedTuple):
    """The next split inside a cluster."""

    is_makeshift: bool
    """Whether no split had two proper sides, so that the graph chose them."""
    rank: int
    left: np.ndarray
    right: np.ndarray
    """The cells on each side, in the order of the row."""


class Divider(NamedTuple):
    tree: Tree
    weights: sparse.csr_matrix
    """The graph among the tree's cells."""
    min_size: int
    """A side with fewer cells is a handful of stragglers."""
    least_part: int
    """No part has fewer cells than this."""

    def divide(self, cells: np.ndarray, n_parts: int) -> np.ndarray:
        """The part of each of `cells`, by falling size. There may be fewer than `n_parts`."""
        parts = [(cells, self.halve(cells))]
        while len(parts) < n_parts:
            choices = [(*halves[:2], i) for i, (_, halves) in enumerate(parts) if halves]
            if not choices:
                break
            place = min(choices)[2]
            halves, is_last = parts[place][1], len(parts) + 1 == n_parts
            assert halves is not None
            sides = halves.left, halves.right
            parts[place : place + 1] = [
                (side, None if is_last else self.halve(side)) for side in sides
            ]
        labels = np.empty(len(self.tree.positions), np.int64)
        for number, (members, _) in enumerate(parts):
            labels[members] = number
        return number_by_size(labels[cells])

    def halve(self, cells: np.ndarray) -> Halves | None:
        """Undo the highest split among `cells` that has two proper sides.

        What hangs off the tree above that split joins the side that the graph leads it to. A
        cluster that grew from one core has no such split. The subtrees that hang off its trunk are
        then sorted into two sides by the graph alone.
        """
        cells = cells[np.argsort(self.tree.positions[cells])]
        ranks = -highest_between_neighbors(-self.tree.ranks, self.tree.positions[cells])
        first, stop = spans(-ranks)
        trunk = _trunk(ranks, first, stop)
        trunk = trunk[ranks[trunk] < self.tree.n_distinct - 1]
        if not len(trunk):
            return None
        graph = self.weights[cells][:, cells]

        def halves_by(leaning: np.ndarray, seam: int, *, is_makeshift: bool) -> Halves | None:
            """Each subtree down to `seam` stays whole, and goes where its cells lean."""
            is_undone = np.zeros(len(ranks), bool)
            is_undone[trunk] = ranks[trunk] <= ranks[seam]
            subtrees = np.append(0, is_undone.cumsum())
            on_right = (np.bincount(subtrees, leaning) > 0)[subtrees]
            smaller = on_right if 2 * on_right.sum() < len(cells) else ~on_right
            if smaller.sum() < self.least_part or not (is_makeshift or _is_proper(graph, smaller)):
                return None
            return Halves(is_makeshift, int(ranks[seam]), cells[~on_right], cells[on_right])

        smaller_sizes = np.minimum(trunk + 1 - first[trunk], stop[trunk] - trunk - 1)
        for seam in trunk[smaller_sizes >= self.min_size]:
            left, right = range(first[seam], seam + 1), range(seam + 1, stop[seam])
            if _is_proper_run(graph, *sorted([left, right], key=len)):
                seeds = np.full(len(cells), -1)
                seeds[left.start : left.stop], seeds[right.start : right.stop] = 0, 1
                leaning = attach_by_edges(seeds, Adjacency.of(graph, np.float32)) - 0.5
                if halves := halves_by(leaning, seam, is_makeshift=False):
                    return halves
                break
        return halves_by(_approximate_fiedler_vector(graph), trunk[-1], is_makeshift=True)


def _trunk(ranks: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The seams on the way down from the root that always takes the larger side."""
    stretches, run = [np.empty(0, np.int64)], range(len(ranks) + 1)
    while len(run) > 1:
        seams = np.arange(run.start, run.stop - 1)
        seams = seams[2 * (stop[seams] - first[seams]) > len(run)]  # all of these are on the way
        stretches.append(seams[np.argsort(ranks[seams])])
        last = stretches[-1][-1]
        run = max(range(first[last], last + 1), range(last + 1, stop[last]), key=len)
    return np.concatenate(stretches)


def _is_proper(graph: sparse.csr_matrix, is_smaller: np.ndarray) -> bool:
    """`_is_proper_side` for the cells in a mask, against all others."""
    rows = graph[is_smaller]
    return _is_proper_side(
        rows.shape[0], graph.shape[0] - rows.shape[0], rows.data, ~is_smaller[rows.indices]
    )


def _is_proper_run(graph: sparse.csr_matrix, smaller: range, larger: range) -> bool:
    """`_is_proper_side` for two stretches of the row, which need no copy of the graph."""
    entries = slice(graph.indptr[smaller.start], graph.indptr[smaller.stop])
    ends = graph.indices[entries]
    leads_out = (ends < smaller.start) | (ends >= smaller.stop)
    return _is_proper_side(len(smaller), len(larger), graph.data[entries], leads_out)


def _is_proper_side(size: int, n_larger: int, weights: np.ndarray, leads_out: np.ndarray) -> bool:
    """Whether a side is a fair share of the cells, or keeps its edges to itself as a type does."""
    return not is_loose(
        size, n_larger, thresholds.MINOR_SHARE, weights[leads_out].sum(), weights.sum()
    )


def _approximate_fiedler_vector(graph: sparse.csr_matrix) -> np.ndarray:
    """By power iteration: some steps of diffusion on a ramp along the row. Its median is 0."""
    degrees = graph @ np.ones(graph.shape[0])
    values = np.linspace(-1, 1, len(degrees))
    for _ in range(thresholds.DIFFUSION_STEPS if graph.nnz else 0):
        # The mean degree in the divisor keeps loosely tied cells from holding their values longest.
        values = (graph @ values + degrees * values / 2) / (degrees + degrees.mean())
        values -= values.mean()
        values /= np.abs(values).max() or 1.0
    return np.asarray(values - np.median(values))


def divide_leaves(divider: Divider, partition: Partition, resolution: float) -> Partition:
    """Halve each cluster that is a single leaf, again and again while that raises modularity.

    The halves do not depend on the resolution, so these cuts nest too.
    """
    tree, graph = divider.tree, divider.weights
    degrees = graph @ np.ones(graph.shape[0])
    labels, leaves = partition.labels.copy(), tree.runs(tree.n_leaves)
    groups, n_labels = Groups.of(labels), int(labels.max()) + 1
    clusters = np.split(groups.members, groups.starts[1:-1])
    waiting = [cells for cells in clusters if np.ptp(leaves[cells]) == 0]
    while waiting:
        cells = waiting.pop()
        if len(cells) < 2 * divider.least_part or (halves := divider.halve(cells)) is None:
            continue
        left, right = halves.left, halves.right
        cross = graph[left][:, right].sum(dtype=np.float64)
        if resolution * degrees[left].sum() * degrees[right].sum() > cross * degrees.sum():
            labels[right], n_labels = n_labels, n_labels + 1
            waiting += [left, right]
    return partition_of(tree, labels)
