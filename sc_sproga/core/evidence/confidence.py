"""How firmly each cell sits in its cluster."""

import numpy as np

from ..graph.adjacency import Adjacency

_N_STEPS = 3
_CLUSTERS_AT_ONCE = 16


def chance_of_staying(affinity: Adjacency, labels: np.ndarray) -> np.ndarray:
    """The chance that a short random walk from each node ends in that node's own cluster."""
    graph, degrees = affinity.matrix(), affinity.degrees()
    scales = (1 / np.where(degrees > 0, degrees, 1)).astype(np.float32)[:, None]
    chances = np.zeros(len(labels), np.float32)
    for first in range(0, labels.max() + 1, _CLUSTERS_AT_ONCE):
        clusters = np.arange(first, min(first + _CLUSTERS_AT_ONCE, labels.max() + 1))
        is_member = labels[:, None] == clusters
        walked = is_member.astype(np.float32)
        for _ in range(_N_STEPS):
            walked = scales * (graph @ walked)
        chances[is_member.any(axis=1)] = walked[is_member]
    return np.clip(chances, 0, 1)
