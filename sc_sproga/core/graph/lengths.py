"""The lengths of a graph's edges, for given coordinates of its nodes."""

import numpy as np

from ..machine.compiled import vector_kernel
from ..machine.threads import over_range
from .adjacency import Edges

_EDGE_SAMPLE = 4096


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
    heads, tails, count = np.empty(capacity, np.int32), np.empty(capacity, np.int32), 0
    for i in rows:
        for j in indices[indptr[i] : indptr[i + 1]]:
            if j > i and listed[j]:
                squared = V.dtype.type(0)
                for k in range(V.shape[1]):
                    squared += (V[i, k] - V[j, k]) * (V[i, k] - V[j, k])
                if squared <= 1.001 * radius * radius:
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
