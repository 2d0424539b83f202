"""Going on below the leaves, where a high resolution asks for more clusters than they are."""

import numpy as np

from ..groups import Groups
from .division import Divider
from .pruning import Partition, partition_of


def divide_leaves(divider: Divider, partition: Partition, resolution: float) -> Partition:
    """Halve each cluster that is a single leaf, again and again while that raises modularity.

    The halves do not depend on the resolution, so these cuts nest too.
    """
    tree, graph = divider.tree, divider.weights
    degrees = graph @ np.ones(graph.shape[0])
    labels, leaves = partition.labels.copy(), tree.runs(tree.n_leaves)
    groups, n_labels = Groups.of(labels), int(labels.max()) + 1
    clusters = np.split(groups.members, groups.starts[1:-1])
    waiting = [cells for cells in clusters if np.ptp(leaves[cells]) == 0]
    while waiting:
        cells = waiting.pop()
        if len(cells) < 2 * divider.least_part or (halves := divider.halve(cells)) is None:
            continue
        left, right = halves.left, halves.right
        cross = graph[left][:, right].sum(dtype=np.float64)
        if resolution * degrees[left].sum() * degrees[right].sum() > cross * degrees.sum():
            labels[right], n_labels = n_labels, n_labels + 1
            waiting += [left, right]
    return partition_of(tree, labels)
