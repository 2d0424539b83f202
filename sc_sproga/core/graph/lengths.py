"""The lengths of a graph's edges, for given coordinates of its nodes."""

import numpy as np

from ..machine.compiled import inlined, vector_kernel
from ..machine.threads import over_range, over_rows
from ..machine.vectors import LANES, lane, load, prefetch_row, splat, totals
from .adjacency import Adjacency, Edges

_EDGE_SAMPLE = 4096
_LOOKAHEAD = 12


def edge_lengths(U: np.ndarray, heads: np.ndarray, tails: np.ndarray, norm: float) -> np.ndarray:
    """‖U[head] − U[tail]‖ for each edge, in float64, with nothing of size edges × features."""
    lengths = np.empty(len(heads))
    over_range(_measure, len(heads), len(heads) * U.shape[1], U, heads, tails, norm, lengths)
    return lengths


def median_length(X: np.ndarray, heads: np.ndarray, tails: np.ndarray) -> float:
    """The median Euclidean length of those edges that have any; else 0."""
    lengths = edge_lengths(X, heads, tails, 2.0)
    lengths = lengths[lengths > 0]
    return float(np.median(lengths, overwrite_input=True)) if len(lengths) else 0.0


def median_edge_length(X: np.ndarray, graph: Adjacency) -> float:
    """`median_length` of all edges, to the precision of `X`, without listing them."""
    squares = np.zeros(len(graph.indices), X.dtype)
    over_rows(_square_lengths, graph.indptr, X.shape[1] // 2, *graph[:2], X, squares)
    squares = squares[squares > 0]
    if not len(squares):
        return 0.0
    middle = len(squares) // 2
    squares.partition(middle)  # np.median partitions at several places, which is far slower
    below = squares[middle] if len(squares) % 2 else squares[:middle].max()
    return float(np.sqrt((below + squares[middle]) / 2))


@inlined
def _square_between(X: np.ndarray, i: int, j: int, width: int) -> float:
    """The squared distance in the first `width` columns, which must be whole vectors."""
    total = splat(X, 0.0)
    for k in range(0, width, LANES):
        offset = load(X, i, k) - load(X, j, k)
        total = total + offset * offset
    return lane(totals(total, total, total, total), 0)  # type: ignore[no-any-return]


@vector_kernel
def _square_lengths(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    X: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Each edge is measured from its lower end. The rows of `X` are whole vectors."""
    for i in range(start, stop):
        for e in range(indptr[i], indptr[i + 1]):
            prefetch_row(X, indices[min(e + _LOOKAHEAD, len(indices) - 1)])
            j = indices[e]
            if j > i:
                squares[e] = _square_between(X, i, j, X.shape[1])


def typical_length(X: np.ndarray, edges: Edges) -> float:
    """`median_length`, from an even sample of the edges if that finds any."""
    stride = max(1, len(edges.heads) // _EDGE_SAMPLE)
    heads, tails = edges.heads[::stride].copy(), edges.tails[::stride].copy()
    return median_length(X, heads, tails) or median_length(X, edges.heads, edges.tails)


@vector_kernel
def short_edges(
    indptr: np.ndarray, indices: np.ndarray, V: np.ndarray, rows: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The edges shorter than `radius` among `rows`, give or take rounding."""
    listed, capacity = np.zeros(len(V), np.bool_), 0
    for i in rows:
        listed[i] = True
        capacity += indptr[i + 1] - indptr[i]
    limit, width = 1.001 * radius * radius, V.shape[1]
    heads, tails, count = np.empty(capacity, np.int32), np.empty(capacity, np.int32), 0
    for i in rows:
        for j in indices[indptr[i] : indptr[i + 1]]:
            # The first columns alone show most edges to be too long.
            is_likely = j > i and listed[j] and _square_between(V, i, j, min(LANES, width)) <= limit
            if is_likely and _square_between(V, i, j, width) <= limit:
                heads[count], tails[count] = i, j
                count += 1
    return heads[:count], tails[:count]


@vector_kernel
def _measure(
    start: int,
    stop: int,
    U: np.ndarray,
    heads: np.ndarray,
    tails: np.ndarray,
    norm: float,
    lengths: np.ndarray,
) -> None:
    """The body of `edge_lengths`."""
    for edge in range(start, stop):
        i, j, total = heads[edge], tails[edge], 0.0
        if norm == 2:
            for k in range(U.shape[1]):
                difference = np.float64(U[i, k] - U[j, k])
                total += difference * difference
            total = np.sqrt(total)
        elif norm == 1:
            for k in range(U.shape[1]):
                total += abs(U[i, k] - U[j, k])
        else:
            for k in range(U.shape[1]):
                total = max(total, abs(U[i, k] - U[j, k]))
        lengths[edge] = total
