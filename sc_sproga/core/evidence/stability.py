"""How well each cluster comes back when subsamples are clustered again."""

import numpy as np

from ..clustering import Request, cluster, cut_as_requested
from ..fusion import Fusion
from ..genes.presence import count_pairs
from ..graph.nodes import canonical_order
from ..machine.progress import track
from ..neighbors.search import Search

_N_SUBSAMPLES, _KEPT_SHARE = 10, 0.8


def stability(
    X: np.ndarray,
    labels: np.ndarray,
    k: int,
    search: Search,
    resolution: float | None,
    most_cells: int | None = None,
    n_more_clusters: int = 0,
) -> np.ndarray:
    """For each cluster, the mean Jaccard index with its best match in a subsample.

    Matches come from the automatic cut, from as many clusters as `labels` has, and from any
    `resolution`, so that clusters that were split, merged or found by another tool can come back.
    Where one label stands for several clusters, `n_more_clusters` adds them to that count.

    With more than `most_cells`, an even sample of so many stands for the cells. A cluster that is
    left with too few cells there to be found gets NaN.
    """
    order, rng = canonical_order(X)[0], np.random.default_rng(0)
    n_clusters = int(labels.max()) + 1
    is_measured = np.ones(n_clusters, bool)
    if most_cells is not None and len(X) > most_cells:
        order = order[np.linspace(0, len(X) - 1, most_cells).astype(np.int64)]
        is_measured = np.bincount(labels[order], minlength=n_clusters) >= 2 * (k + 1)
    totals, n_seen = np.zeros(n_clusters), np.zeros(n_clusters)
    with track("clustering subsamples") as report:
        for done in range(1, _N_SUBSAMPLES + 1):
            cells = rng.permutation(order)[: max(2, round(_KEPT_SHARE * len(order)))]
            sizes, best = np.bincount(labels[cells], minlength=n_clusters), np.zeros(n_clusters)
            for found in _cuts(X[cells], k, search, n_clusters + n_more_clusters, resolution):
                common = count_pairs(found, labels[cells], n_clusters)
                union = common.sum(axis=1, keepdims=True) + sizes - common
                best = np.maximum(best, (common / union).max(axis=0))
            totals, n_seen = totals + best, n_seen + (sizes > 0)
            report(done / _N_SUBSAMPLES)
    return np.where(is_measured, totals / np.maximum(n_seen, 1), np.nan)


def _cuts(
    X: np.ndarray, k: int, search: Search, n_clusters: int, resolution: float | None
) -> list[np.ndarray]:
    fusion = Fusion.of(X, k, search)
    automatic = cluster(fusion, Request("auto", None, None, None))
    tree = automatic.hierarchy.tree
    requests = [Request(None, min(n_clusters, tree.n_distinct), None, None)]
    if resolution is not None:
        requests.append(Request(resolution, None, None, None))
    cuts = (cut_as_requested(tree, request, fusion) for request in requests)
    return [partition.labels for partition in (automatic.partition, *cuts)]
