"""Dividing one cluster along the tree."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..graph.adjacency import Adjacency
from .attach import attach_by_edges
from .borders import LOOSE_CONTACT
from .cuts import number_by_size
from .ranked import Tree
from .row import highest_between_neighbors, spans

# A side with less than this share of its sibling's cells must keep its edges to itself to count.
_MINOR_SHARE = 0.2


class Halves(NamedTuple):
    """The next split inside a cluster."""

    is_makeshift: bool
    """Whether no split had two proper sides, so that an even one between few cells was taken."""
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
        """Undo the highest split among `cells` that has two proper sides, if there is any split.

        What hangs off the tree above that split joins the side that the graph leads it to.
        """
        cells = cells[np.argsort(self.tree.positions[cells])]
        ranks = -highest_between_neighbors(-self.tree.ranks, self.tree.positions[cells])
        first, stop = spans(-ranks)
        trunk = _trunk(ranks, first, stop)
        trunk = trunk[ranks[trunk] < self.tree.n_distinct - 1]
        if not len(trunk):
            return None
        graph = self.weights[cells][:, cells]

        def side(seam: int) -> range:
            return min(range(first[seam], seam + 1), range(seam + 1, stop[seam]), key=len)

        smaller = np.minimum(trunk + 1 - first[trunk], stop[trunk] - trunk - 1)
        is_even = smaller >= _MINOR_SHARE * (stop[trunk] - first[trunk] - smaller)
        candidates = zip(
            trunk[smaller >= self.min_size], is_even[smaller >= self.min_size], strict=True
        )
        proper = next(
            (seam for seam, even in candidates if even or _stands_apart(graph, side(seam))), None
        )
        seam = (
            trunk[is_even.argmax() if is_even.any() else smaller.argmax()]
            if proper is None
            else proper
        )

        seeds = np.full(len(cells), -1)
        seeds[first[seam] : seam + 1], seeds[seam + 1 : stop[seam]] = 0, 1
        labels = attach_by_edges(seeds, Adjacency.of(graph))
        # Each subtree above the split stays whole, and goes with the majority of its cells.
        subtrees = np.append(
            0, np.cumsum(np.isin(np.arange(len(ranks)), trunk) & (ranks <= ranks[seam]))
        )
        on_right = (2 * np.bincount(subtrees, labels) > np.bincount(subtrees))[subtrees]
        if min(on_right.sum(), (~on_right).sum()) < self.least_part:
            return None
        return Halves(proper is None, int(ranks[seam]), cells[~on_right], cells[on_right])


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


def _stands_apart(graph: sparse.csr_matrix, smaller: range) -> bool:
    """Whether a side keeps its edges to itself, as a rare type does."""
    entries = slice(graph.indptr[smaller.start], graph.indptr[smaller.stop])
    neighbors, weights = graph.indices[entries], graph.data[entries]
    outside = (neighbors < smaller.start) | (neighbors >= smaller.stop)
    return bool(weights[outside].sum() < LOOSE_CONTACT * weights.sum())
