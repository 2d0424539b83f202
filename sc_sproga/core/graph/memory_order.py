"""An order of the nodes that keeps neighbours close in memory, and so in the same cache."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import over_range, over_rows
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
    borders, is_above = [parts.ravel()], np.empty(len(rows), np.uint8)
    for _ in range(_MOST_LEVELS):
        middles, planes = np.empty(len(parts), np.int64), np.empty((len(parts), X.shape[1] + 1))
        firsts = np.append(0, np.diff(parts).cumsum())
        given, work = (X, rows, parts, order, planes), 4 * int(firsts[-1]) * X.shape[1]
        over_range(_fit_planes, len(parts), work, *given)
        over_range(_find_sides, int(firsts[-1]), work, *given, firsts, is_above)
        over_rows(_partition, firsts, 8, parts, is_above, order, middles)
        borders.append(middles)
        halves = np.column_stack([parts[:, 0], middles, middles, parts[:, 1]])
        parts = halves[(parts[:, 0] < middles) & (middles < parts[:, 1])].reshape(-1, 2)
        if not len(parts := parts[parts[:, 1] - parts[:, 0] > most]):
            break
    return order, np.diff(np.unique(np.concatenate(borders)))


def compact_order(X: np.ndarray, rows: np.ndarray, graph: Callable[[], Adjacency]) -> np.ndarray:
    """Whichever of the two orders suits the number of `rows`.

    `graph` makes the graph among those rows. Large data does not need it, and is spared the work.
    """
    if len(rows) <= _MOST_NODES_BY_GRAPH:
        return order_by_graph(graph())
    return order_by_position(X, rows)


@vector_kernel
def _fit_planes(
    start: int,
    stop: int,
    X: np.ndarray,
    rows: np.ndarray,
    parts: np.ndarray,
    order: np.ndarray,
    planes: np.ndarray,
) -> None:
    """Find the plane that divides each part in two, by 2-means on a sample of it.

    `parts` (parts × 2) has the ends of slices of `order`, whose entries index `rows` of `X` (rows ×
    width). `planes` (parts × width + 1) gets the normal, and then the plane's height along it.
    """
    width = X.shape[1]
    sums, counts = np.empty((2, width)), np.empty(2)
    for p in range(start, stop):
        part, normal = order[parts[p, 0] : parts[p, 1]], planes[p]
        stride = max(8, len(part) // _SAMPLE)
        counts[0] = counts[1] = 1.0
        for k in range(width):
            sums[0, k], sums[1, k] = X[rows[part[0]], k], X[rows[part[-1]], k]
        for done in range(_ROUNDS + 1):
            level = 0.0
            for k in range(width):
                low, high = sums[0, k] / max(counts[0], 1), sums[1, k] / max(counts[1], 1)
                normal[k] = high - low
                level += normal[k] * (high + low) / 2
            sums[:], counts[:], normal[width] = 0.0, 0.0, level
            for place in range(0, len(part) * (done < _ROUNDS), stride):
                prefetch_row(X, rows[part[min(place + _LOOKAHEAD * stride, len(part) - 1)]])
                row, height = X[rows[part[place]]], 0.0
                for k in range(width):
                    height += row[k] * normal[k]
                side = int(height > level)
                counts[side] += 1
                for k in range(width):
                    sums[side, k] += row[k]


@vector_kernel
def _find_sides(
    start: int,
    stop: int,
    X: np.ndarray,
    rows: np.ndarray,
    parts: np.ndarray,
    order: np.ndarray,
    planes: np.ndarray,
    firsts: np.ndarray,
    is_above: np.ndarray,
) -> None:
    """Write to `is_above` (places in `order`) which side of its part's plane each row is on.

    `start:stop` counts the rows of all parts in turn, and part p begins at `firsts[p]`.
    """
    width = X.shape[1]
    for p in range(len(parts)):
        shift, normal = parts[p, 0] - firsts[p], planes[p]
        end = min(stop, firsts[p + 1]) + shift
        for place in range(max(start, firsts[p]) + shift, end):
            prefetch_row(X, rows[order[min(place + _LOOKAHEAD, end - 1)]])
            row, height = X[rows[order[place]]], 0.0
            for k in range(width):
                height += row[k] * normal[k]
            is_above[place] = height > normal[width]


@kernel
def _partition(
    start: int,
    stop: int,
    parts: np.ndarray,
    is_above: np.ndarray,
    order: np.ndarray,
    middles: np.ndarray,
) -> None:
    """Rearrange each part of `order` in place, so that its upper side starts at `middles[p]`."""
    for p in range(start, stop):
        above, middle, n_above = np.empty(parts[p, 1] - parts[p, 0], order.dtype), parts[p, 0], 0
        for place in range(parts[p, 0], parts[p, 1]):
            order[middle] = above[n_above] = order[place]
            middle, n_above = middle + 1 - is_above[place], n_above + is_above[place]
        for place in range(n_above):
            order[middle + place] = above[place]
        middles[p] = middle
