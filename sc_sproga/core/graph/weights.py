"""From neighbour distances to the two graphs of a run: one to fuse on, one to score cuts on."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from ..groups import inverse_permutation, ranges, values_at_ranks
from ..machine.compiled import inlined, kernel
from ..machine.threads import map_blocks, over_rows
from .adjacency import Adjacency
from .lengths import edge_lengths
from .union import unite

EDGE_FILTERS = ("local", "global", None)
EDGE_WEIGHTS = ("unit", "gaussian")
DEFAULT_N_NEIGHBORS = 15
_DROPPED_SHARE = 0.1
# Keeps a far outlier joined to its neighbours at a λ that the path can still reach.
_LEAST_WEIGHT = 1e-8


class Filtered(NamedTuple):
    """The graph to fuse on, with the weights w of the objective, and the length of each entry."""

    graph: Adjacency
    lengths: np.ndarray


@dataclass(frozen=True)
class NeighborGraph:
    """The union of neighbour lists, which must be as `nearest_first` leaves them.

    Each of its two forms is made when it is asked for, since large data cannot spare their memory
    while the path runs. Only the affinity is kept, which nothing needs before the path ends.
    """

    lists: sparse.csr_matrix
    edge_filter: str | None = "local"
    weights: str = "unit"
    phi: float | None = None

    def filtered(self, labels: np.ndarray | None = None) -> Filtered:
        """Here and in `affinity`, the permutation `labels` gives each cell a new number."""
        indptr, indices, lengths = unite(self.lists, self.lists.data, labels, fuzzy=False)
        measured = lengths
        if self.edge_filter is not None and lengths.any():
            if self.edge_filter == "local":
                measured = np.empty_like(lengths)
                roots = self._root_scales(lengths)
                roots = roots if labels is None else roots[inverse_permutation(labels)]
                over_rows(_divide_by_ends, indptr, 10, indptr, indices, lengths, roots, measured)
            last_kept = int(np.ceil((1 - _DROPPED_SHARE) * (len(measured) - 1)))
            limit = values_at_ranks(measured, last_kept, last_kept)[0]
            indptr, indices, lengths = _without_entries_above(
                limit, measured, indptr, indices, lengths
            )
        del measured
        is_unit = self.weights == "unit"
        strengths = np.ones(len(lengths), np.float32) if is_unit else _gaussian(lengths, self.phi)
        return Filtered(Adjacency(indptr, indices, strengths), lengths)

    def affinity(self, labels: np.ndarray | None = None) -> Adjacency:
        """The unfiltered graph with locally scaled weights, for modularity and for stragglers."""
        return self._affinity if labels is None else self._affinity.renumber(labels)

    @cached_property
    def _affinity(self) -> Adjacency:
        starts, closeness = self.lists.indptr.astype(np.int64), np.empty(self.lists.nnz, np.float32)
        over_rows(_weigh_neighbors, starts, 50, starts, self.lists.data, closeness)
        indptr, indices, ties = unite(self.lists, closeness, None, fuzzy=True)
        map_blocks(lambda some: np.maximum(ties[some], _LEAST_WEIGHT, out=ties[some]), len(ties))
        return Adjacency(indptr, indices, ties)

    def _root_scales(self, lengths: np.ndarray) -> np.ndarray:
        """The root of each cell's median neighbour distance."""
        starts, counts = self.lists.indptr[:-1], np.diff(self.lists.indptr)
        middles = [
            np.minimum(starts + middle, self.lists.nnz - 1)
            for middle in ((counts - 1) // 2, counts // 2)
        ]
        low, high = (self.lists.data[middle].astype(np.float64) for middle in middles)
        scales = np.where(counts > 0, (low + high) / 2, -1.0)
        typical = np.median(scales[scales > 0]) if (scales > 0).any() else lengths.max()
        # A cell with no list of its own counts as typical; one among its duplicates, as dense.
        return np.asarray(
            np.sqrt(np.where(scales < 0, typical, np.maximum(scales, 1e-6 * typical)))
        )


@dataclass(frozen=True)
class GivenGraph:
    """A graph without distances: nothing is filtered, and a one-way edge counts both ways."""

    graph: Adjacency
    X: np.ndarray

    @classmethod
    def of(cls, weights: sparse.csr_matrix, X: np.ndarray) -> Self:
        upper = sparse.triu(weights.maximum(weights.T), 1, format="csr")
        upper.eliminate_zeros()
        extremes = upper.data.min(initial=1), upper.data.max(initial=1)
        fits = extremes[0] > 1e-20 and extremes[1] < 1e20
        return cls(Adjacency.of((upper + upper.T).tocsr(), np.float32 if fits else np.float64), X)

    def filtered(self, labels: np.ndarray | None = None) -> Filtered:
        graph = self.affinity(labels)
        X = self.X if labels is None else self.X[inverse_permutation(labels)]
        return Filtered(graph, edge_lengths(X, graph.rows(), graph.indices, 2.0))

    def affinity(self, labels: np.ndarray | None = None) -> Adjacency:
        return self.graph if labels is None else self.graph.renumber(labels)


CellGraph: TypeAlias = NeighborGraph | GivenGraph


def nearest_first(distances: sparse.csr_matrix, k: int | None = None) -> sparse.csr_matrix:
    """Rows without the cell itself, sorted by distance and cut to `k`. Stored zeros are edges."""
    starts, sizes = distances.indptr.astype(np.int64), np.empty(distances.shape[0], np.int64)
    dtype = np.float32 if distances.dtype == np.float32 else np.float64
    indices, data = distances.indices.astype(np.int32), distances.data.astype(dtype)
    over_rows(_sort_rows, starts, 30, starts, indices, data, len(sizes) if k is None else k, sizes)
    if sizes.sum() < len(data):
        kept = ranges(starts[:-1], sizes)
        indices, data = indices[kept], data[kept]
    return sparse.csr_matrix((data, indices, np.append(0, sizes.cumsum())), distances.shape)


def _gaussian(lengths: np.ndarray, phi: float | None) -> np.ndarray:
    """exp(−φ·d²). The paper's φ = ½ is by default read in units of the median edge."""
    lengths = lengths.astype(np.float64)
    if phi is None:
        phi = 0.5 / np.median(lengths[lengths > 0]) ** 2 if lengths.any() else 0.0
    return np.asarray(np.maximum(np.exp(-phi * lengths**2), _LEAST_WEIGHT), np.float32)


def _without_entries_above(
    limit: float, measured: np.ndarray, indptr: np.ndarray, indices: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A CSR matrix with only the entries whose `measured` is at most `limit`."""
    given, new_indptr = (limit, measured, indptr, indices, lengths), np.zeros_like(indptr)
    over_rows(_keep_entries, indptr, 4, *given, new_indptr, indices[:0].copy(), lengths[:0].copy())
    size = np.cumsum(new_indptr, out=new_indptr)[-1]
    kept = new_indptr, np.empty(size, indices.dtype), np.empty(size, lengths.dtype)
    over_rows(_keep_entries, indptr, 10, *given, *kept)
    return kept


@kernel
def _keep_entries(
    start: int,
    stop: int,
    limit: float,
    measured: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    lengths: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_lengths: np.ndarray,
) -> None:
    """Copy the CSR entries whose `measured` is at most `limit`.

    While `new_indices` is empty, it only counts: `new_indptr[i + 1]` gets the length of row i.
    """
    for i in range(start, stop):
        size = 0
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            if len(new_indices) and measured[e] <= limit:
                place = np.uint64(new_indptr[i] + size)
                new_indices[place], new_lengths[place] = indices[e], lengths[e]
            size += measured[e] <= limit
        if not len(new_indices):
            new_indptr[i + 1] = size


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
    """Write each CSR entry's length, over the `roots` (cells) of its two ends, to `relative`."""
    for i in range(start, stop):
        for e in range(indptr[i], indptr[i + 1]):
            relative[e] = lengths[e] / (roots[i] * roots[indices[e]])


@inlined
def _holds(indices: np.ndarray, first: int, stop: int, index: int) -> bool:
    """Some tools list a neighbour twice."""
    found = False
    for e in range(np.uint64(first), np.uint64(stop)):
        found |= indices[e] == index
    return found


@kernel
def _sort_rows(
    start: int,
    end: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    limit: int,
    sizes: np.ndarray,
) -> None:
    """Sort each CSR row by distance, in place, and keep its first `limit` entries.

    The cell itself and repeated neighbours are dropped. `sizes` (cells) gets how many are left.
    """
    for i in range(start, end):
        first = stop = indptr[i]
        for e in range(indptr[i], indptr[i + 1]):
            j, distance = indices[e], data[e]
            if (
                j == i
                or _holds(indices, first, stop, j)
                or (stop - first == limit and distance >= data[stop - 1])
            ):
                continue
            stop = min(stop + 1, first + limit)
            place = stop - 1
            while place > first and data[place - 1] > distance:
                indices[place], data[place] = indices[place - 1], data[place - 1]
                place -= 1
            indices[place], data[place] = j, distance
        sizes[i] = stop - first


@kernel
def _weigh_neighbors(
    start: int,
    stop: int,
    indptr: np.ndarray,
    distances: np.ndarray,
    closeness: np.ndarray,
) -> None:
    """Write a `closeness` for each of `distances`, whose CSR rows must be sorted.

    Closeness is exp(−rate·(d − nearest d)), at the rate that makes a cell's sum log₂ of its
    neighbourhood size, as in Scanpy's connectivities. The sum is convex and falling in the rate,
    so Newton's method climbs to it from 0 without overshooting.
    """
    for i in range(start, stop):
        row, out = distances[indptr[i] : indptr[i + 1]], closeness[indptr[i] : indptr[i + 1]]
        count = len(row)
        if count == 0:
            continue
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
                out[e] = np.exp(np.float32(-rate * excess))
                total, slope = total + out[e], slope + excess * out[e]
            if total < 1.0001 * goal or slope <= 1e-6 * nearest:
                break
            rate += np.log(total / goal) * total / slope
