"""The finished cluster tree: a binary tree over all cells, whose splits have an order."""

from dataclasses import dataclass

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
    """The distinct values of λ at the splits, falling."""
    height_starts: np.ndarray
    """The first rank at each of `heights`."""
    n_distinct: int
    """The number of distinct cells, and so the most clusters."""
    n_large: int
    """The most clusters that all have the minimum size: the leaves, and the crumbs in them."""
    parents: np.ndarray
    """For each split above the leaves, by rank: the rank of the split above it."""
    cross: np.ndarray
    """Likewise, the share of the graph's weight that runs between its sides."""
    expected: np.ndarray
    """Likewise, the share that would in a random graph with the same degrees."""

    @property
    def n_leaves(self) -> int:
        return len(self.parents) + 1

    def height_of(self, ranks: np.ndarray) -> np.ndarray:
        return np.asarray(self.heights[np.searchsorted(self.height_starts, ranks, "right") - 1])

    def cells_in_order(self) -> np.ndarray:
        cell_at = np.full(len(self.ranks) + 1, -1)
        cell_at[self.positions] = np.arange(len(self.positions))
        return cell_at[cell_at >= 0]

    def runs(self, n_runs: int) -> np.ndarray:
        """Each cell's cluster, numbered along the row, once the first splits are undone."""
        return np.asarray(np.append(0, np.cumsum(self.ranks < n_runs - 1))[self.positions])

    def linkage(self) -> np.ndarray:
        """The whole tree as a SciPy linkage matrix, with λ as the height."""
        return to_linkage(self.cells_in_order(), -self.ranks, self.height_of(self.ranks))
