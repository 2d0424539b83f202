"""In which batches a cluster is present in earnest, and in which it only has strays."""

import numpy as np

from ..groups import join

MINOR_SHARE = 0.2
"""The rules on batches treat anything under a fifth of its usual size as too little to count."""


def count_pairs(labels: np.ndarray, batches: np.ndarray, n_batches: int) -> np.ndarray:
    """How many cells each label has in each batch."""
    size = (labels.max(initial=-1) + 1) * n_batches
    return np.bincount(labels * n_batches + batches, minlength=size).reshape(-1, n_batches)


def presence(counts: np.ndarray) -> np.ndarray:
    """Clusters × batches: 1 where a cluster is present in earnest, and less for strays.

    A cluster's usual share is the share of their batch that four in five of its cells have at
    least. Where it has under a fifth of that, its cells count in proportion.
    """
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    rising = np.argsort(shares, axis=1, kind="stable")
    below = np.take_along_axis(counts, rising, 1).cumsum(axis=1)
    rows = np.arange(len(counts))
    usual = shares[rows, rising[rows, (below > MINOR_SHARE * below[:, -1:]).argmax(axis=1)]]
    return np.asarray(np.minimum(shares / np.maximum(MINOR_SHARE * usual, 1e-300)[:, None], 1))


def without_strays(labels: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """The batches renumbered, with the strays of each cluster as a further batch of their own."""
    n_batches = int(batches.max()) + 1
    is_stray = presence(count_pairs(labels, batches, n_batches))[labels, batches] < 1
    numbers = np.where(is_stray, n_batches + labels, batches)
    return np.asarray((np.bincount(numbers) > 0).cumsum()[numbers] - 1)


def linked_groups(are_present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each cluster and for each batch, shared by those that presence connects."""
    clusters, batches = np.nonzero(are_present)
    n_clusters = len(are_present)
    numbers = join(sum(are_present.shape), clusters, n_clusters + batches)[0]
    return numbers[:n_clusters], numbers[n_clusters:]
