"""Neighbours among some of the rows: a sample, or each batch in turn as in BBKNN's graphs."""

import numpy as np

from ..graph.nodes import canonical_order
from ..groups import Groups
from ..machine.progress import track
from ..machine.threads import over_shares
from .ivf_index import IvfIndex
from .metric import Found, distances_for, in_float32, points_for, ranked_lists


def balanced_neighbors(X: np.ndarray, batches: np.ndarray, k: int, metric: str) -> Found:
    """About `k` neighbours for each row, found exactly. `batches` are numbered from 0."""
    points = points_for(X, metric)
    order = canonical_order(points)[0]
    rows, groups = in_float32(points, order), Groups.of(batches[order])
    per_batch = max(1, round((k + 1) / (len(groups.starts) - 1)))
    everyone, found = IvfIndex.of(rows, order, 0), []
    with track("finding neighbours") as report:
        for done, members in enumerate(np.split(groups.members, groups.starts[1:-1]), 1):
            batch = IvfIndex.of(rows, order[members], 0)
            found.append(_nearest_in(batch, everyone, min(per_batch, len(members))))
            report(done / (len(groups.starts) - 1))
    candidates = np.hstack(found)
    lists = ranked_lists(points, candidates, order, max(candidates.shape[1] - 1, 1))
    lists.data = distances_for(lists.data, metric)
    return Found(lists, 1.0)


def nearest_among(X: np.ndarray, members: np.ndarray, count: int) -> np.ndarray:
    """For each row of `X`, which are in canonical order, the nearest of the rows `members`."""
    order = np.arange(len(X))
    rows = in_float32(X, order)
    return _nearest_in(IvfIndex.of(rows, members, 0), IvfIndex.of(rows, order, 0), count)


def _nearest_in(batch: IvfIndex, everyone: IvfIndex, count: int) -> np.ndarray:
    nearest = np.empty((everyone.sizes.sum(), count), np.int32)

    def search(list_id: int, _: int) -> None:
        rows = everyone.panels.of_list(list_id).rows
        nearest[rows[rows >= 0]] = batch.nearest_to(everyone, list_id, count)

    over_shares(search, range(len(everyone.sizes) + 1), len(nearest) * batch.panels.values.size)
    return nearest
