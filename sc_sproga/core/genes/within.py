"""Clusters compared within batches: each gene as a cluster's mean plus a batch's offset.

Least squares for that model needs only the sums by cluster and by batch, not by both together.
"""

from typing import NamedTuple

import numpy as np


class TwoWayFit(NamedTuple):
    means: np.ndarray
    """Clusters × genes, as in an average batch."""
    between: np.ndarray
    """Each gene's sum of squares that clusters explain and batches do not."""
    of_batches: np.ndarray
    """Each gene's sum of squares between batches."""


def fit_two_ways(counts: np.ndarray, by_cluster: np.ndarray, by_batch: np.ndarray) -> TwoWayFit:
    """`counts` has the cells of each cluster in each batch, and the others their sums of genes."""
    sizes, batch_sizes = counts.sum(axis=1), counts.sum(axis=0)
    mean = by_cluster.sum(axis=0) / sizes.sum()
    by_cluster, by_batch = (
        by_cluster - np.outer(sizes, mean),
        by_batch - np.outer(batch_sizes, mean),
    )

    def normal_equations(shrinkage: float) -> tuple[np.ndarray, np.ndarray]:
        shares = counts / (batch_sizes + shrinkage)
        return np.diag(sizes) - shares @ counts.T, by_cluster - shares @ by_batch

    system, contrasts = normal_equations(0.0)
    strengths, axes = np.linalg.eigh(system)
    is_known = strengths > 1e-9 * sizes.sum()
    between = ((axes[:, is_known].T @ contrasts) ** 2 / strengths[is_known, None]).sum(axis=0)
    # Offsets shrunk as if by one cell leave to the clusters what no batch can tell.
    effects = np.linalg.solve(*normal_equations(1.0))
    effects -= sizes @ effects / sizes.sum()
    return TwoWayFit(mean + effects, between, (by_batch**2 / batch_sizes[:, None]).sum(axis=0))
