"""Whether an embedding is still the one that a run, a map or a graph was made on."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..core.graph.lengths import edge_lengths
from ..core.graph.nodes import fingerprint, projections
from ..core.neighbors.metric import distances_for, points_for
from ..core.neighbors.search import as_searched
from ..core.tree.ranked import Tree

_MOST_PROBED, _ROWS_AT_ONCE = 2000, 100_000
# An embedding is stored in float32, and PCs that are computed again round differently.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Probe:
    """The projections of some cells, with their places in the tree. It fits a subset too."""

    positions: np.ndarray
    projections: np.ndarray

    @classmethod
    def of(cls, embedding: np.ndarray, tree: Tree) -> Self:
        along_row = tree.cells_in_order()
        cells = along_row[:: -(-len(along_row) // _MOST_PROBED)]
        return cls(tree.positions[cells], projections(embedding[cells]))

    def fits(self, embedding: np.ndarray, tree: Tree) -> bool:
        cells = np.flatnonzero(np.isin(tree.positions, self.positions))
        probed = np.searchsorted(self.positions, tree.positions[cells])
        found, tolerance = projections(embedding[cells]), _ROUNDING * abs(self.projections).max()
        return bool(np.allclose(found, self.projections[probed], 0, tolerance))


class SearchTrace(NamedTuple):
    """What a search for neighbours leaves behind. Either part may be missing."""

    searched_on: str | None
    """The fingerprint of the embedding. Groups that no edge joins can move and keep all lengths."""
    lists: sparse.csr_matrix | None = None
    """The distances to the neighbours, for all cells or for the first ones."""
    metric: str = "euclidean"

    def fits(self, embedding: np.ndarray, *, rtol: float = 1e-6, atol: float = 0.0) -> bool:
        if self.searched_on is not None and self.searched_on != fingerprint(embedding):
            return False
        if self.lists is None:
            return True
        points = points_for(as_searched(embedding), self.metric)
        for first in range(0, self.lists.shape[0], _ROWS_AT_ONCE):
            some = self.lists[first : first + _ROWS_AT_ONCE]
            rows = np.arange(first, first + some.shape[0], dtype=np.int32)
            lengths = edge_lengths(points, np.repeat(rows, np.diff(some.indptr)), some.indices, 2.0)
            if not np.allclose(distances_for(lengths, self.metric), some.data, rtol, atol):
                return False
        return True
