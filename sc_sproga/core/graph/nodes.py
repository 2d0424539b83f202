"""A numbering of the cells that owes nothing to the order in which they came."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..groups import Groups, inverse_permutation, stable_order
from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import map_blocks, over_range
from .adjacency import Adjacency
from .memory_order import compact_order

# Relative to the spread of the data. Equal cells come out of a float32 PCA about 1e-7 apart.
_DUPLICATE_TOLERANCE = 1e-5
LEAST_DISTINCT = 50
"""From this many distinct cells on, the copies of a cell count as one cell. With fewer, as in a
handful of repeated values, each copy counts."""


class Nodes(NamedTuple):
    """The distinct cells. Copies share a node, whose mass is what they count for."""

    of_cell: np.ndarray
    cell: np.ndarray
    """One cell of each node."""
    mass: np.ndarray


def canonical_order(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows sorted by their projection on a fixed, generic direction, and those projections."""
    keys = projections(X)
    order = stable_order(keys)
    return order, keys[order]


def fingerprint(X: np.ndarray) -> str:
    """Text that changes with any row of `X`, and not with their order."""
    bits = projections(X).view(np.uint64)
    return f"{int((bits * (bits >> np.uint64(29))).sum()):016x}"


def projections(X: np.ndarray, axis: np.ndarray | None = None) -> np.ndarray:
    """Each row's projection on an `axis` of unit length, or on one fixed direction."""
    if axis is None:
        # Sines of distinct whole numbers obey no rational relation, so distinct rows rarely tie.
        direction = np.sin(np.arange(1.0, X.shape[1] + 1))
        axis = direction / np.linalg.norm(direction)
    keys = np.empty(len(X))
    over_range(_project, len(X), 2 * X.size, X, axis, keys)
    return keys


def label_copies(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label for each row that its copies share, and one row with each label."""
    order, keys = canonical_order(X)
    spread = keys[3 * len(keys) // 4] - keys[len(keys) // 4]
    tolerance = _DUPLICATE_TOLERANCE * spread

    def has_copies(places: slice) -> bool:
        near = slice(np.searchsorted(keys, keys[places.start] - 2 * tolerance), places.stop)
        labels = _label_duplicates(X, order[near], keys[near], tolerance)
        return bool(labels.max() + 1 < len(labels))

    if not any(map_blocks(has_copies, len(X), 16)):  # as usual, which threads can find out
        return inverse_permutation(order), order
    sorted_labels = _label_duplicates(X, order, keys, tolerance)
    labels = np.empty(len(X), np.int64)
    labels[order] = sorted_labels
    return labels, order[Groups.of(sorted_labels).firsts]


def number_cells(X: np.ndarray, graph: Callable[[], Adjacency]) -> Nodes:
    """Merge duplicate cells, and number the rest so that neighbours are close in memory."""
    labels, cell = label_copies(X)
    visits = compact_order(X, cell, lambda: graph().renumber(labels))
    of_cell = inverse_permutation(visits)[labels]
    mass = np.ones(len(cell)) if len(cell) >= LEAST_DISTINCT else np.bincount(of_cell).astype(float)
    return Nodes(of_cell, cell[visits], mass)


def graph_of_nodes(graph: Adjacency, node_of_cell: np.ndarray) -> Adjacency:
    """A graph of cells, between their nodes. Copies that count as one give their mean weight."""
    summed = graph.renumber(node_of_cell)
    if not LEAST_DISTINCT <= summed.n_nodes < graph.n_nodes:
        return summed
    counts = graph._replace(weights=np.ones_like(graph.weights)).renumber(node_of_cell).weights
    return summed._replace(weights=summed.weights / counts)


@vector_kernel
def _project(start: int, stop: int, X: np.ndarray, direction: np.ndarray, keys: np.ndarray) -> None:
    """Write `X @ direction` (rows × width, width) to `keys`.

    Equal rows get equal keys wherever they stand, which BLAS does not promise.
    """
    for i in range(start, stop):
        total = 0.0
        for k in range(X.shape[1]):
            total += X[i, k] * direction[k]
        keys[i] = total


@kernel
def _label_duplicates(
    X: np.ndarray, order: np.ndarray, keys: np.ndarray, tolerance: float
) -> np.ndarray:
    """A label for each place in `order`. A row within `tolerance` of an earlier one gets its label.

    `X` is rows × width. `keys` are its rising projections in that order, so only rows with near
    keys are compared.
    """
    labels, founders, count = np.empty_like(order), np.empty_like(order), 0
    for place in range(len(order)):
        label, found = count - 1, False
        while not found and label >= 0 and keys[place] - keys[founders[label]] <= tolerance:
            i, j, squared, k = order[place], order[founders[label]], 0.0, 0
            while k < X.shape[1] and squared <= tolerance * tolerance:
                squared += (np.float64(X[i, k]) - X[j, k]) ** 2
                k += 1
            found = squared <= tolerance * tolerance
            label -= not found
        if not found:
            label, founders[count] = count, place
            count += 1
        labels[place] = label
    return labels
