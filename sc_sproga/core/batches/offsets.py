"""The model of a cell: its population's mean, its batch's offset, and one for the two together."""

import numpy as np

from ..genes.presence import count_pairs, presence
from ..groups import Groups

# A population's own offset in a batch is shrunk as if by this many cells at zero. So that offset
# is noise in the batch's, and no population weighs more than this many cells there.
SHRINKAGE = 10.0
_ENTRIES_AT_ONCE = 2**20


def sums_by_pair(
    X: np.ndarray, labels: np.ndarray, batches: np.ndarray, n_batches: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cells of each label in each batch, and the sums of their rows."""
    counts = count_pairs(labels, batches, n_batches)
    is_used = counts > 0
    pairs = (is_used.cumsum() - 1)[labels * n_batches + batches]
    sums = np.zeros((*counts.shape, X.shape[1]))
    sums[is_used] = Groups.of(pairs).means(X, np.ones(len(X))) * counts[is_used, None]
    return counts, sums


def _fit_offsets(
    X: np.ndarray, populations: np.ndarray, batches: np.ndarray, n_batches: int
) -> np.ndarray:
    """Populations × batches × dimensions, by least squares on the mean of each such pair."""
    counts, means = sums_by_pair(X, populations, batches, n_batches)
    means /= np.maximum(counts, 1)[:, :, None]
    trust = counts / (counts + SHRINKAGE)
    centres, of_batches = _fit_sum(means, SHRINKAGE * trust * presence(counts))
    means -= centres[:, None] + of_batches
    return np.asarray(of_batches + trust[:, :, None] * means, np.float32)


def _fit_sum(means: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and offsets whose sums fit `means`.

    Each offset is shrunk as if by one cell, so what the batches cannot tell stays in the centres.
    """
    of_population, of_batch = (np.einsum(f"pb,pbk->{kept}k", weights, means) for kept in "pb")
    totals = weights.sum(axis=0) + 1
    shares = weights / totals
    system = np.diag(weights.sum(axis=1)) - np.einsum("pb,qb->pq", shares, weights)
    centres = np.linalg.solve(system, of_population - np.einsum("pb,bk->pk", shares, of_batch))
    return centres, (of_batch - np.einsum("pb,pk->bk", weights, centres)) / totals[:, None]


def without_offsets(
    X: np.ndarray, around: np.ndarray, batches: np.ndarray, n_batches: int
) -> np.ndarray:
    """`around` has the population of each row, and then those of its neighbours.

    A row moves by the mean offset of them all, so that no border between populations tears.
    """
    offsets = _fit_offsets(X, around[:, 0], batches, n_batches)
    corrected = np.empty(X.shape, np.float32)
    size = max(1, _ENTRIES_AT_ONCE // (X.shape[1] * around.shape[1]))
    for first in range(0, len(X), size):
        rows = slice(first, first + size)
        corrected[rows] = X[rows] - offsets[around[rows], batches[rows, None]].mean(axis=1)
    return corrected
