"""The true neighbours of a sample, by which an approximate search is planned and measured."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..groups import inverse_permutation
from ..machine.threads import map_blocks, side_by_side
from ..machine.vectors import WIDE_LANES as PANEL
from .ivf_index import IvfIndex
from .probing import Reach, allowance
from .scan import Nearest, Panels, all_squared_distances, scan

N_SAMPLED = 1024
_ROWS_PER_SHARE = 64
# Of the neighbours that may be missed, this share lies in lists that are not visited at all.
_LOST_TO_FAR_LISTS = 0.1
# A row chooses the lists that it reads whole among at least this many times as many.
_LEAST_CHOICE = 8
_FARTHEST = 1e30


class Sample(NamedTuple):
    """Some rows, and their true neighbours, each row itself among them."""

    rows: np.ndarray
    squared_distances: np.ndarray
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
        drawn = order[(places + draw) % len(order)]
        slots = np.flatnonzero(np.isin(targets.rows, drawn, kind="table"))
        rows = targets.rows[slots].astype(np.int64)
        homes = np.searchsorted(PANEL * targets.starts, slots, "right") - 1

        def search(some: np.ndarray) -> Nearest:
            """The rows' own lists come first, so that most other rows are soon ruled out."""
            is_foreign = ~np.isin(np.arange(len(targets.starts) - 1), homes[some])
            visits = np.argsort(is_foreign, kind="stable")
            return scan(Panels.of(X, rows[some]), targets, count, visits)

        shares = np.array_split(np.arange(len(rows)), -(-len(rows) // _ROWS_PER_SHARE))
        tasks = [partial(search, share) for share in shares]
        found = side_by_side(len(rows) * X.size, *tasks)
        return cls(rows, *(np.concatenate(arrays) for arrays in zip(*found, strict=True)))

    def recall(self, X: np.ndarray, found: np.ndarray) -> float:
        """The share of the true neighbours among the candidates `found`. A tie counts as a hit."""
        own = X[self.rows, None].astype(np.float64)
        reach = np.linalg.norm(X[self.neighbors] - own, axis=2).max(axis=1, keepdims=True)
        is_hit = (np.linalg.norm(X[found] - own, axis=2) <= reach * (1 + 1e-6)) & (found >= 0)
        k = self.neighbors.shape[1] - 1
        return float(np.minimum((is_hit & (found != self.rows[:, None])).sum(axis=1), k).mean() / k)

    def reach_needed(
        self, X: np.ndarray, index: IvfIndex, excess: np.ndarray, n_whole: int, recall: float
    ) -> Reach:
        """How far a row must look, to find that share of the neighbours."""
        numbers, list_of = np.arange(len(index.sizes)), np.empty(len(X), np.int32)
        list_of[index.members] = np.repeat(numbers, index.sizes)
        to_centres = all_squared_distances(
            Panels.of(X, self.rows), Panels.of(index.centres, numbers)
        )
        neighbors, own_lists = self.neighbors[:, 1:], list_of[self.rows]
        homes = list_of[neighbors]
        orders, places = np.empty((len(homes), len(numbers)), np.int64), np.empty(homes.shape, int)

        def order_lists(rows: slice) -> None:
            for row in range(rows.start, rows.stop):
                orders[row] = index.around(own_lists[row], len(numbers))
                places[row] = inverse_permutation(orders[row])[homes[row]]

        map_blocks(order_lists, len(homes), 4 * len(numbers))
        n_visits = int(np.quantile(places, 1 - _LOST_TO_FAR_LISTS * (1 - recall))) + 1
        reach = Reach(max(n_visits, _LEAST_CHOICE * n_whole), n_whole)

        visited = np.take_along_axis(to_centres, orders[:, : reach.n_visits], axis=1)
        whole, yardsticks = (mark[:, None] for mark in reach.marks(visited))
        squared_distances = np.take_along_axis(to_centres, homes, axis=1)
        needed = squared_distances + excess[neighbors] - allowance(excess[self.rows, None])
        with np.errstate(all="ignore"):
            stretches = np.nan_to_num(needed / yardsticks, posinf=_FARTHEST)
        stretches[(places == 0) | (squared_distances <= whole)] = 0
        stretches[places >= reach.n_visits] = _FARTHEST
        return reach._replace(stretch=float(np.quantile(stretches, recall)))
