"""From neighbour distances to the two graphs of a run: one to fuse on, one to score cuts on."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel
from ..machine.threads import over_range, over_rows
from .adjacency import Adjacency
from .lengths import edge_lengths

EDGE_FILTERS = ("local", "global", None)
EDGE_WEIGHTS = ("unit", "gaussian")
DEFAULT_N_NEIGHBORS = 15
_DROPPED_SHARE = 0.1
# Keeps a far outlier joined to its neighbours at a λ that the path can still reach.
_LEAST_WEIGHT = 1e-8


class CellGraph(NamedTuple):
    """The graphs of a run."""

    fusion: Adjacency
    """The filtered graph, with the weights w of the objective."""
    lengths: np.ndarray
    """The distance along each entry of `fusion`."""
    affinity: Adjacency
    """The unfiltered graph with locally scaled weights, for modularity and for stragglers."""


def nearest_first(distances: sparse.csr_matrix, k: int | None = None) -> sparse.csr_matrix:
    """Rows without the cell itself, sorted by distance and cut to `k`. Stored zeros are edges."""
    indptr = np.zeros(distances.shape[0] + 1, np.int64)
    indices, data = distances.indices.astype(np.int32), distances.data.astype(np.float64)
    limit = distances.shape[0] if k is None else k
    _sort_rows(distances.indptr.astype(np.int64), indices, data, limit, indptr)
    return sparse.csr_matrix((data[: indptr[-1]], indices[: indptr[-1]], indptr), distances.shape)


def graph_from_neighbors(
    neighbors: sparse.csr_matrix, edge_filter: str | None, weights: str, phi: float | None = None
) -> CellGraph:
    """The union of the neighbour lists, which must be as `nearest_first` leaves them."""
    affinity, lengths, scales = _unite(neighbors)
    kept = _passing(affinity, lengths, scales, edge_filter)
    lengths = lengths[kept]
    indptr = affinity.indptr - np.searchsorted(np.flatnonzero(~kept), affinity.indptr)
    strengths = np.ones(len(lengths)) if weights == "unit" else _gaussian(lengths, phi)
    return CellGraph(Adjacency(indptr, affinity.indices[kept], strengths), lengths, affinity)


def affinity_from_neighbors(neighbors: sparse.csr_matrix) -> Adjacency:
    """`CellGraph.affinity` alone."""
    return _unite(neighbors)[0]


def _unite(neighbors: sparse.csr_matrix) -> tuple[Adjacency, np.ndarray, np.ndarray]:
    """The affinity, the length of each of its entries, and each cell's median distance."""
    n_cells, starts = neighbors.shape[0], neighbors.indptr.astype(np.int64)
    scales, closeness = np.zeros(n_cells), np.zeros(neighbors.nnz)
    over_rows(_describe_rows, starts, 50, starts, neighbors.data, scales, closeness)

    # Number the entries of the lists from 1. Adding the transpose, shifted by 32 bits, packs the
    # numbers of both directions of an edge into one integer, with 0 for a direction not listed.
    entries = sparse.csr_matrix(
        (np.arange(1, neighbors.nnz + 1), neighbors.indices.copy(), starts), neighbors.shape
    )
    entries.sort_indices()
    union = entries + entries.T.tocsr() * 2**32
    del entries
    lengths, ties = np.empty(union.nnz), np.empty(union.nnz)
    arguments = (union.data, neighbors.data, closeness, lengths, ties)
    over_range(_join_directions, union.nnz, 20 * union.nnz, *arguments)
    affinity = Adjacency(
        union.indptr.astype(np.int64), union.indices.astype(np.int32, copy=False), ties
    )
    return affinity, lengths, scales


def graph_as_given(weights: sparse.csr_matrix, X: np.ndarray) -> CellGraph:
    """A graph without distances: nothing is filtered, and a one-way edge counts both ways."""
    upper = sparse.triu(weights.maximum(weights.T), 1, format="csr")
    upper.eliminate_zeros()
    graph = Adjacency.of((upper + upper.T).tocsr())
    return CellGraph(graph, edge_lengths(X, graph.rows(), graph.indices, 2.0), graph)


def _passing(
    graph: Adjacency, lengths: np.ndarray, scales: np.ndarray, edge_filter: str | None
) -> np.ndarray:
    """Which entries are not among the longest tenth, overall or for their neighbourhood."""
    if edge_filter is None or not lengths.any():
        return np.ones(len(lengths), bool)
    if edge_filter == "local":
        typical = np.median(scales[scales > 0]) if scales.any() else lengths.max()
        # A cell with no list of its own counts as typical; one among its duplicates, as dense.
        roots = np.sqrt(np.where(scales < 0, typical, np.maximum(scales, 1e-6 * typical)))
        relative = np.empty_like(lengths)
        over_rows(_divide_by_ends, graph.indptr, 10, *graph[:2], lengths, roots, relative)
        lengths = relative
    return np.asarray(lengths <= np.quantile(lengths, 1 - _DROPPED_SHARE, method="higher"))


def _gaussian(lengths: np.ndarray, phi: float | None) -> np.ndarray:
    """exp(−φ·d²). The paper's φ = ½ is by default read in units of the median edge."""
    if phi is None:
        phi = 0.5 / np.median(lengths[lengths > 0]) ** 2 if lengths.any() else 0.0
    return np.asarray(np.maximum(np.exp(-phi * lengths**2), _LEAST_WEIGHT))


@kernel
def _join_directions(
    start: int,
    stop: int,
    entries: np.ndarray,
    distances: np.ndarray,
    closeness: np.ndarray,
    lengths: np.ndarray,
    ties: np.ndarray,
) -> None:
    """Each edge's length, and the fuzzy union of its closeness from either end."""
    for e in range(start, stop):
        length = tie = 0.0
        for entry in (entries[e] & (2**32 - 1), entries[e] >> 32):
            if entry:
                length = max(length, distances[entry - 1])
                tie = tie + closeness[entry - 1] - tie * closeness[entry - 1]
        lengths[e], ties[e] = length, max(tie, _LEAST_WEIGHT)


@kernel
def _divide_by_ends(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    lengths: np.ndarray,
    roots: np.ndarray,
    relative: np.ndarray,
) -> None:
    """Each length over the product of the `roots` at its ends."""
    for i in range(start, stop):
        for e in range(indptr[i], indptr[i + 1]):
            relative[e] = lengths[e] / (roots[i] * roots[indices[e]])


@kernel
def _sort_rows(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, limit: int, new_indptr: np.ndarray
) -> None:
    """The body of `nearest_first`: an insertion sort of each row, packed to the front in place."""
    size = 0
    for i in range(len(indptr) - 1):
        first = size
        for e in range(indptr[i], indptr[i + 1]):
            j, distance = indices[e], data[e]
            if j == i or (size - first == limit and distance >= data[size - 1]):
                continue
            size = min(size + 1, first + limit)
            place = size - 1
            while place > first and data[place - 1] > distance:
                indices[place], data[place] = indices[place - 1], data[place - 1]
                place -= 1
            indices[place], data[place] = j, distance
        new_indptr[i + 1] = size


@kernel
def _describe_rows(
    start: int,
    stop: int,
    indptr: np.ndarray,
    distances: np.ndarray,
    scales: np.ndarray,
    closeness: np.ndarray,
) -> None:
    """Each cell's median neighbour distance (−1 with none), and its closeness to each neighbour.

    Closeness is exp(−rate·(d − nearest d)), at the rate that makes a cell's sum log₂ of its
    neighbourhood size, as in Scanpy's connectivities. The sum is convex and falling in the rate,
    so Newton's method climbs to it from 0 without overshooting.
    """
    for i in range(start, stop):
        row, out = distances[indptr[i] : indptr[i + 1]], closeness[indptr[i] : indptr[i + 1]]
        count = len(row)
        if count == 0:
            scales[i] = -1.0
            continue
        scales[i] = (row[(count - 1) // 2] + row[count // 2]) / 2
        # Duplicates of the cell do not count as its nearest neighbour.
        nearest = row[count - 1]
        for distance in row:
            if distance > 1e-4 * row[count - 1]:
                nearest = min(nearest, distance)
        goal, rate = np.log2(count + 1), 0.0
        for _ in range(20):
            total = slope = 0.0
            for e in range(count):
                excess = max(row[e] - nearest, 0.0)
                out[e] = np.exp(-rate * excess)
                total, slope = total + out[e], slope + excess * out[e]
            if total < 1.0001 * goal or slope <= 1e-6 * nearest:
                break
            rate += np.log(total / goal) * total / slope
