"""Clusters compared within batches: each gene as a cluster's mean plus a batch's offset.

Least squares for that model needs only the sums by cluster and by batch, not by both together.
Clusters that no batch links are compared plainly, since there the two cannot be told apart.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .presence import linked_groups


class TwoWayFit(NamedTuple):
    means: np.ndarray
    """Clusters × genes, as in an average batch of the cluster's linked group."""
    between: np.ndarray
    """Each gene's sum of squares that is put down to the clusters."""
    of_batches: np.ndarray
    """Each gene's sum of squares between the batches of a linked group."""


def fit_two_ways(
    counts: np.ndarray, by_cluster: np.ndarray, by_batch: Iterable[np.ndarray]
) -> TwoWayFit:
    """`counts` has the cells of each cluster in each batch, and the others their sums of genes.

    Those of the batches come a few rows at a time, since all together may not fit in memory.
    """
    sizes, batch_sizes = counts.sum(axis=1), counts.sum(axis=0)
    group_of_cluster, group_of_batch = linked_groups(counts > 0)
    members = (group_of_cluster == np.arange(group_of_cluster.max() + 1)[:, None]).astype(float)
    group_sizes, mean = members @ sizes, by_cluster.sum(axis=0) / sizes.sum()
    group_means = members @ by_cluster / group_sizes[:, None]
    by_cluster = by_cluster - sizes[:, None] * group_means[group_of_cluster]

    shares, of_batches, first = counts / batch_sizes, np.zeros(len(mean)), 0
    contrasts = by_cluster.copy()
    for sums in map(np.atleast_2d, by_batch):
        some = slice(first, first := first + len(sums))
        sums = sums - batch_sizes[some, None] * group_means[group_of_batch[some]]
        contrasts -= shares[:, some] @ sums
        of_batches += np.einsum("bk,bk,b->k", sums, sums, 1 / batch_sizes[some])
    # The last term fixes the mean effect in each group at zero, which the data leaves open.
    weights = members * sizes / np.sqrt(group_sizes)[:, None]
    effects = np.linalg.solve(np.diag(sizes) - shares @ counts.T + weights.T @ weights, contrasts)
    between = (effects * contrasts).sum(axis=0) + group_sizes @ (group_means - mean) ** 2
    return TwoWayFit(group_means[group_of_cluster] + effects, np.maximum(between, 0), of_batches)
