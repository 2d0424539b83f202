"""How much of the graph runs between the sides of each split: for modularity, and for crumbs."""

from typing import NamedTuple, Self

import numpy as np

from .. import thresholds
from ..graph.adjacency import Adjacency
from ..groups import Groups, inverse_permutation, join
from .row import highest_between, parents, spans
from .small_groups import is_loose


class LeafGraph(NamedTuple):
    """The affinity between leaves, and their volumes, which count their inner edges too."""

    graph: Adjacency
    volumes: np.ndarray

    @classmethod
    def of(cls, affinity: Adjacency, leaves: np.ndarray) -> Self:
        return cls(affinity, affinity.degrees()).merged(leaves)

    def merged(self, labels: np.ndarray) -> Self:
        return type(self)(
            self.graph.contract(Groups.of(labels), np.float64), np.bincount(labels, self.volumes)
        )


class _Borders(NamedTuple):
    """For each seam between leaves, as shares of the graph's volume."""

    cross: np.ndarray
    """The weight between the sides, counted from one end."""
    left: np.ndarray
    right: np.ndarray


def modularity_terms(
    leaves: LeafGraph, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Tree.parents`, `cross` and `expected`, from the leaves in order and the ranks between."""
    cross, left, right = _measure(leaves, -ranks)
    above, by_rank = parents(-ranks), np.argsort(ranks)
    ranks_above = np.where(above < 0, -1, ranks[above])
    return ranks_above[by_rank], 2 * cross[by_rank], 2 * (left * right)[by_rank]


def find_crumbs(leaves: LeafGraph, keys: np.ndarray) -> np.ndarray:
    """Which leaves lie in a chain of small sides that are each well tied to their large sibling.

    In few dimensions, chance clumps fuse early and then hang off the tree one by one. A cut that
    reaches a real split below them would have to make each a cluster. A rare type is as small, but
    keeps its edges to itself or stands alone.
    """
    cross, left, right = _measure(leaves, keys)
    smaller, larger = np.minimum(left, right), np.maximum(left, right)
    are_loose = is_loose(smaller, larger, thresholds.CRUMB_SHARE, cross, smaller) & (cross > 0)
    above = parents(keys)
    links = np.flatnonzero(are_loose & (above >= 0) & are_loose[above])
    chains = join(len(keys), links, above[links])[0]
    is_crumb = np.bincount(chains)[chains] >= thresholds.SHORTEST_CHAIN
    first, stop = spans(keys)
    crumbs = np.zeros(len(keys) + 1, bool)
    for seam in np.flatnonzero(is_crumb):
        on_left = left[seam] < right[seam]
        crumbs[slice(first[seam], seam + 1) if on_left else slice(seam + 1, stop[seam])] = True
    return crumbs


def _measure(leaves: LeafGraph, keys: np.ndarray) -> _Borders:
    """`keys` holds a distinct key for each seam between the leaves, highest at the root."""
    volumes = leaves.volumes
    total = volumes.sum() or 1.0
    heads, tails, weights = leaves.graph.edges()
    rising = np.argsort(keys)
    seams = rising[highest_between(inverse_permutation(rising), heads, tails)]
    first, stop = spans(keys)
    before = np.concatenate([[0], volumes.cumsum()]) / total
    return _Borders(
        np.bincount(seams, weights, len(keys)) / total,
        before[1:-1] - before[first],
        before[stop] - before[1:-1],
    )
