"""The finished cluster tree: a binary tree over all cells, whose splits have an order."""

from dataclasses import dataclass, field
from heapq import heapify, heappop, heappush

import numpy as np

from .row import to_linkage

NEVER = np.iinfo(np.int32).max
"""A rank or merge that comes after all others."""


@dataclass(frozen=True)
class Tree:
    """The cells in a row, with a split in each seam (see `row`). Rank 0 is the root."""

    positions: np.ndarray
    """Each cell's place in the row. Places stay empty where cells have been dropped."""
    ranks: np.ndarray
    """For each seam, how many splits are undone before it."""
    anchors: np.ndarray
    """For each cell, a rank. The cell counts as attached if the split that set its cluster apart
    has this rank or a later one, since the cell had not yet fused with the cluster by then."""
    heights: np.ndarray
    """The distinct heights of the splits, falling: λ, or more than the path's last λ if no fusion
    made the split."""
    height_starts: np.ndarray
    """The first rank at each of `heights`."""
    n_distinct: int
    """The number of distinct cells, and so the most clusters."""
    n_large: int
    """The most clusters that all have the minimum size: the leaves, and the crumbs in them."""
    parents: np.ndarray
    """For each split above the leaves, by rank: the rank of the split above it."""
    cross: np.ndarray
    """For the same splits: the share of the graph's weight that runs between the two sides."""
    expected: np.ndarray
    """For the same splits: the value of `cross` in a random graph with the same degrees."""
    by_modularity: bool = False
    """Whether cuts take the splits above the leaves in the order of modularity and not of λ, and a
    high resolution goes on below them. Results without it keep the cuts that they had."""
    lone_leaves: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """The rare leaves that are populations, by their place in the row. From resolution 1 on, each
    is a cluster, although modularity alone would merge it with a neighbour."""
    inherited_turns: np.ndarray | None = None
    """In a subset's tree: the `turns` that the splits above the leaves had in the full tree."""
    n_populations: int = 0
    """How many subtrees lie below the taxonomy, whose splits come first and are no fusions. It is 0
    in a tree that follows the path up to the root, and in the tree of a subset."""
    last_lam: float = np.inf
    """Where the path ended."""

    @property
    def has_taxonomy(self) -> bool:
        return self.n_populations > 0

    @property
    def n_leaves(self) -> int:
        return len(self.parents) + 1

    def height_of(self, ranks: np.ndarray) -> np.ndarray:
        return np.asarray(self.heights[np.searchsorted(self.height_starts, ranks, "right") - 1])

    def lams_at(self, heights: np.ndarray) -> np.ndarray:
        """The λ of the splits at these heights: NaN where no fusion made the split."""
        return np.where(heights <= self.last_lam, heights, np.nan)

    def cells_in_order(self) -> np.ndarray:
        cell_at = np.full(len(self.ranks) + 1, -1)
        cell_at[self.positions] = np.arange(len(self.positions))
        return cell_at[cell_at >= 0]

    def runs(self, n_runs: int) -> np.ndarray:
        """Each cell's cluster, numbered along the row, once the first splits are undone."""
        return np.asarray(np.append(0, np.cumsum(self.ranks < n_runs - 1))[self.positions])

    def linkage(self) -> np.ndarray:
        """The whole tree as a SciPy linkage matrix, whose order is that of `turns`.

        The height is λ, but no higher than that of a split that is undone earlier.
        """
        turns = self.turns()
        heights = np.minimum.accumulate(self.height_of(self.ranks[np.argsort(turns)]))
        return to_linkage(self.cells_in_order(), -turns, heights[turns])

    def turns(self) -> np.ndarray:
        """For each seam, how many splits a cut into a number of clusters undoes before it."""
        turns, is_above = self.ranks.copy(), self.ranks < self.n_leaves - 1
        if self.by_modularity and is_above.any():
            inherited = self.inherited_turns
            order = self._order_of_modularity() if inherited is None else np.argsort(inherited)
            turns[is_above] = np.argsort(order)[self.ranks[is_above]]
        return turns

    def _order_of_modularity(self) -> list[int]:
        """The ranks in the order in which a rising resolution undoes them, by Horn's algorithm.

        The run of splits that pays at the lowest resolution follows right upon the run above it.
        The splits of a taxonomy keep their order, and come before all others.
        """
        cross, expected = self.cross.tolist(), np.maximum(self.expected, 1e-300).tolist()
        runs, owners = [[rank] for rank in range(len(cross))], list(range(len(cross)))
        n_fixed = max(self.n_populations - 1, 1)
        runs[0], owners[:n_fixed] = list(range(n_fixed)), [0] * n_fixed
        waiting = [(cross[rank] / expected[rank], rank, 1) for rank in range(n_fixed, len(cross))]
        heapify(waiting)
        while waiting:
            _, rank, length = heappop(waiting)
            if length != len(runs[rank]):  # it has grown or moved since
                continue
            above = int(self.parents[rank])
            while owners[above] != above:
                owners[above] = above = owners[owners[above]]
            runs[above] += runs[rank]
            runs[rank], owners[rank] = [], above
            cross[above], expected[above] = (
                cross[above] + cross[rank],
                expected[above] + expected[rank],
            )
            if above:
                heappush(waiting, (cross[above] / expected[above], above, len(runs[above])))
        return runs[0]
