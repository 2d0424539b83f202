"""The lengths of a graph's edges, for given coordinates of its nodes."""

import numpy as np

from ..groups import ranges, values_at_ranks
from ..machine.compiled import inlined, vector_kernel
from ..machine.threads import map_blocks, over_range, over_rows
from ..machine.vectors import LANES, lane, load, prefetch_row, splat, totals
from .adjacency import Adjacency, Edges

_EDGE_SAMPLE = 4096
_LOOKAHEAD = 12


def edge_lengths(U: np.ndarray, heads: np.ndarray, tails: np.ndarray, norm: float) -> np.ndarray:
    """‖U[head] − U[tail]‖ for each edge, in float64, with nothing of size edges × features."""
    lengths = np.empty(len(heads))
    over_range(_measure, len(heads), 4 * len(heads) * U.shape[1], U, heads, tails, norm, lengths)
    return lengths


def median_length(X: np.ndarray, heads: np.ndarray, tails: np.ndarray) -> float:
    """The median Euclidean length of those edges that have any; else 0."""
    lengths = edge_lengths(X, heads, tails, 2.0)
    lengths = lengths[lengths > 0]
    return float(np.median(lengths, overwrite_input=True)) if len(lengths) else 0.0


def median_edge_length(X: np.ndarray, graph: Adjacency) -> float:
    """`median_length` of all edges, to the precision of `X`, without listing them."""
    squared = np.zeros(len(graph.indices), X.dtype)
    over_rows(_square_lengths, graph.indptr, X.shape[1] // 2, *graph[:2], X, squared)
    count = sum(map_blocks(lambda block: int(np.count_nonzero(squared[block] > 0)), len(squared)))
    if not count:
        return 0.0
    middle = values_at_ranks(
        squared, len(squared) - count // 2 - 1, len(squared) - (count + 1) // 2
    )
    return float(np.sqrt((middle[0] + middle[-1]) / 2))


@inlined
def _squared_distance(X: np.ndarray, i: int, j: int, width: int) -> float:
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
    squared: np.ndarray,
) -> None:
    """Write each edge's squared length in `X` (nodes × padded width) to `squared` (entries).

    An edge is stored twice, and only the entry in the row of its lower end is written.
    """
    for i in range(start, stop):
        for e in range(indptr[i], indptr[i + 1]):
            prefetch_row(X, indices[min(e + _LOOKAHEAD, len(indices) - 1)])
            j = indices[e]
            if j > i:
                squared[e] = _squared_distance(X, i, j, X.shape[1])


def typical_length(X: np.ndarray, edges: Edges) -> float:
    """`median_length`, from an even sample of the edges if that finds any."""
    stride = max(1, len(edges.heads) // _EDGE_SAMPLE)
    heads, tails = edges.heads[::stride].copy(), edges.tails[::stride].copy()
    return median_length(X, heads, tails) or median_length(X, edges.heads, edges.tails)


def short_edges(
    indptr: np.ndarray, indices: np.ndarray, V: np.ndarray, rows: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The edges shorter than `radius` among `rows`, give or take rounding."""
    is_listed, firsts = np.zeros(len(V), bool), np.zeros(len(rows) + 1, np.int64)
    is_listed[rows] = True
    np.cumsum(indptr[rows + 1] - indptr[rows], out=firsts[1:])
    tails, counts = np.empty(firsts[-1], np.int32), np.empty(len(rows), np.int64)
    given = indptr, indices, V, rows, is_listed, 1.001 * radius * radius, firsts
    over_rows(_find_short_edges, firsts, 32, *given, tails, counts)
    return np.repeat(rows.astype(np.int32), counts), tails[ranges(firsts[:-1], counts)]


@vector_kernel
def _find_short_edges(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    V: np.ndarray,
    rows: np.ndarray,
    is_listed: np.ndarray,
    limit: float,
    firsts: np.ndarray,
    tails: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Find the later, listed neighbours of each of `rows` within the squared distance `limit`.

    `V` is nodes × padded width. Those of `rows[r]` go to `tails` from `firsts[r]` on, and their
    number to `counts[r]`.
    """
    for r in range(start, stop):
        i, count = rows[r], 0
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            # The first columns alone show most edges to be too long.
            is_likely = (
                j > i
                and is_listed[j]
                and _squared_distance(V, i, j, min(LANES, V.shape[1])) <= limit
            )
            if is_likely and _squared_distance(V, i, j, V.shape[1]) <= limit:
                tails[firsts[r] + count] = j
                count += 1
        counts[r] = count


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
    """Write ‖U[head] − U[tail]‖ in the `norm` 1, 2 or ∞ to `lengths`.

    `U` is nodes × width, and the other arrays have an entry for each edge.
    """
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
