"""The true neighbours of a sample, by which an approximate search is planned and measured."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..machine.threads import side_by_side
from .buckets import Buckets
from .scan import Panels, all_squares, scan

N_SAMPLED = 1024
_ROWS_PER_SHARE = 128


class Sample(NamedTuple):
    """Some rows, and their true neighbours, each row itself among them."""

    rows: np.ndarray
    squares: np.ndarray
    """The squared distances to the neighbours."""
    neighbors: np.ndarray

    @classmethod
    def of(
        cls, X: np.ndarray, order: np.ndarray, draw: int, count: int, targets: Panels
    ) -> "Sample":
        """Another `draw` gives other rows."""
        places = np.linspace(0, len(order), min(N_SAMPLED, len(order)), endpoint=False).astype(
            np.int64
        )
        rows = order[(places + draw) % len(order)]
        shares = np.array_split(rows, -(-len(rows) // _ROWS_PER_SHARE))
        tasks = [partial(scan, Panels.of(X, share), targets, count) for share in shares]
        found = side_by_side(len(rows) * X.size, *tasks)
        return cls(rows, *(np.concatenate(arrays) for arrays in zip(*found, strict=True)))

    def recall(self, X: np.ndarray, found: np.ndarray) -> float:
        """Of the candidates `found` for each of `rows`. Ties with a true neighbour count too."""
        own = X[self.rows, None].astype(np.float64)
        reach = np.linalg.norm(X[self.neighbors] - own, axis=2).max(axis=1, keepdims=True)
        is_hit = (np.linalg.norm(X[found] - own, axis=2) <= reach * (1 + 1e-6)) & (found >= 0)
        k = self.neighbors.shape[1] - 1
        return float(np.minimum((is_hit & (found != self.rows[:, None])).sum(axis=1), k).mean() / k)

    def probes_needed(self, X: np.ndarray, buckets: Buckets, recall: float) -> int:
        """In how many buckets a row must look, to find that share of the neighbours."""
        panels, numbers = buckets.panels, np.arange(len(buckets.sizes))
        bucket_of = np.empty(len(X), np.int32)
        bucket_of[panels.rows[panels.rows >= 0]] = np.repeat(numbers, buckets.sizes)
        to_centres = all_squares(Panels.of(X, self.rows), Panels.of(buckets.centres, numbers))
        nearer = [
            np.searchsorted(np.sort(squares), squares[bucket_of[neighbors[1:]]])
            for squares, neighbors in zip(to_centres, self.neighbors, strict=True)
        ]
        return int(np.quantile(nearer, recall)) + 1
