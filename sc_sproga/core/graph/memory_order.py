"""An order of the nodes that keeps neighbours close in memory, and so in the same cache."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..machine.compiled import vector_kernel
from ..machine.threads import over_range
from ..machine.vectors import prefetch_row
from .adjacency import Adjacency

# Above this many nodes, the fronts of a breadth-first search outgrow the cache.
_MOST_NODES_BY_GRAPH = 30_000
_SMALLEST_PART = 512
# Ends the division even if each split only peels off an outlier.
_MOST_LEVELS = 30
_SAMPLE = 512
_LOOKAHEAD = 8
_ROUNDS = 5


def order_by_graph(graph: Adjacency) -> np.ndarray:
    """Reverse Cuthill–McKee. It reads no coordinates, so their rounding cannot change it.

    SciPy's own leaves nodes of equal degree in an order that depends on the processor. Here the
    nodes are first numbered by rising degree, so that a plain breadth-first search does the rest.
    """
    by_degree = np.argsort(np.diff(graph.indptr), kind="stable")
    matrix = graph.matrix()[by_degree][:, by_degree].sorted_indices()
    components = connected_components(matrix, directed=False)[1]
    # One more node leads to the first of each component, so that one search covers them all.
    starts, root = np.sort(np.unique(components, return_index=True)[1]), graph.n_nodes
    indices, indptr = np.append(matrix.indices, starts), matrix.indptr
    rooted = sparse.csr_matrix(
        (np.ones(len(indices)), indices, np.append(indptr, len(indices))), (root + 1, root + 1)
    )
    visits = breadth_first_order(rooted, root, return_predecessors=False)[1:]
    return np.asarray(by_degree[visits[np.argsort(components[visits], kind="stable")]][::-1])


def order_by_position(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Where to find each of `rows` in turn, after dividing them again and again by 2-means."""
    return divide_by_position(X, rows, _SMALLEST_PART)[0]


def divide_by_position(X: np.ndarray, rows: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """`order_by_position` down to parts of `most` rows, and the sizes of the parts."""
    X = np.ascontiguousarray(X)
    order, parts = np.arange(len(rows)), np.array([[0, len(rows)]])
    borders = [parts.ravel()]
    for _ in range(_MOST_LEVELS):
        middles, work = np.empty(len(parts), np.int64), int(np.diff(parts).sum()) * X.shape[1]
        over_range(_divide, len(parts), work, X, rows, parts, order, middles)
        borders.append(middles)
        halves = np.column_stack([parts[:, 0], middles, middles, parts[:, 1]])
        parts = halves[(parts[:, 0] < middles) & (middles < parts[:, 1])].reshape(-1, 2)
        parts = parts[parts[:, 1] - parts[:, 0] > most]
    return order, np.diff(np.unique(np.concatenate(borders)))


def compact_order(X: np.ndarray, rows: np.ndarray, graph: Callable[[], Adjacency]) -> np.ndarray:
    """Whichever of the two orders suits the number of `rows`.

    `graph` makes the graph among those rows. Large data does not need it, and is spared the work.
    """
    if len(rows) <= _MOST_NODES_BY_GRAPH:
        return order_by_graph(graph())
    return order_by_position(X, rows)


@vector_kernel
def _divide(
    start: int,
    stop: int,
    X: np.ndarray,
    rows: np.ndarray,
    parts: np.ndarray,
    order: np.ndarray,
    middles: np.ndarray,
) -> None:
    """Divide each part in two, by 2-means on a sample of it.

    `parts` (parts × 2) has the ends of slices of `order`, whose entries index `rows` of `X` (rows ×
    width). Each slice is rearranged in place, so that its second side starts at `middles[p]`.
    """
    width = X.shape[1]
    normal, sums, counts = np.empty(width), np.empty((2, width)), np.empty(2)
    for p in range(start, stop):
        part = order[parts[p, 0] : parts[p, 1]]
        above = np.empty_like(part)
        counts[:] = 1.0
        for k in range(width):
            sums[0, k], sums[1, k] = X[rows[part[0]], k], X[rows[part[-1]], k]
        n_below = n_above = 0
        for done in range(_ROUNDS + 1):
            level = 0.0
            for k in range(width):
                low, high = sums[0, k] / max(counts[0], 1), sums[1, k] / max(counts[1], 1)
                normal[k] = high - low
                level += normal[k] * (high + low) / 2
            sums[:], counts[:] = 0.0, 0.0
            last = done == _ROUNDS
            stride = 1 if last else max(8, len(part) // _SAMPLE)
            for place in range(0, len(part), stride):
                prefetch_row(X, rows[part[min(place + _LOOKAHEAD * stride, len(part) - 1)]])
                item, height = part[place], 0.0
                row = X[rows[item]]
                for k in range(width):
                    height += row[k] * normal[k]
                side = int(height > level)
                if last:
                    part[n_below] = above[n_above] = item
                    n_below, n_above = n_below + 1 - side, n_above + side
                else:
                    counts[side] += 1
                    for k in range(width):
                        sums[side, k] += row[k]
        for place in range(n_above):
            part[n_below + place] = above[place]
        middles[p] = parts[p, 0] + n_below
