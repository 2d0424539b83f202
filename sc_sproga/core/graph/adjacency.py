"""A weighted undirected graph in CSR form, and the merging of its nodes into groups."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..groups import Groups, inverse_permutation
from ..machine.compiled import inlined, kernel
from ..machine.threads import over_rows

_SHORT_ROW = 128


class Edges(NamedTuple):
    """Each edge of a graph once, with `heads < tails`."""

    heads: np.ndarray
    tails: np.ndarray
    weights: np.ndarray


class Adjacency(NamedTuple):
    """Both directions of every edge, with positive weights and no loops.

    The weights of a run's graphs are float32, and those given to `solve` are float64.
    """

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_matrix, dtype: DTypeLike = np.float64) -> Self:
        """From a symmetric matrix without a diagonal or stored zeros."""
        return cls(
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32),
            matrix.data.astype(dtype),
        )

    @property
    def n_nodes(self) -> int:
        return len(self.indptr) - 1

    def matrix(self) -> sparse.csr_matrix:
        shape = (self.n_nodes, self.n_nodes)
        return sparse.csr_matrix((self.weights, self.indices, self.indptr), shape=shape)

    def rows(self) -> np.ndarray:
        """The row of each stored entry."""
        return np.repeat(np.arange(self.n_nodes, dtype=np.int32), np.diff(self.indptr))

    def degrees(self) -> np.ndarray:
        """The sum of the weights at each node."""
        return np.asarray(_sum_rows(self.indptr, self.weights))

    def edges(self) -> Edges:
        rows = self.rows()
        upper = rows < self.indices
        return Edges(rows[upper], self.indices[upper], self.weights[upper])

    def contract(self, groups: Groups, dtype: DTypeLike | None = None) -> "Adjacency":
        """One node per group. Edges inside a group vanish, and parallel ones add up, in `dtype`."""
        indptr = np.zeros(len(groups.starts), np.int64)
        indices, weights = np.empty_like(self.indices), np.empty_like(self.weights, dtype)
        labels = groups.labels.astype(np.int32)  # read at random, so smaller is faster
        np.invert(labels, out=labels, where=(np.diff(groups.starts) > 1)[groups.labels])
        _contract(*self, labels, groups.starts, groups.members, indptr, indices, weights)
        return Adjacency(indptr, indices[: indptr[-1]], weights[: indptr[-1]])

    def renumber(self, labels: np.ndarray) -> "Adjacency":
        """`contract` with sorted rows, so that no trace of the old numbering is left."""
        if labels.max() + 1 < len(labels):
            matrix = self.contract(Groups.of(labels)).matrix()
            matrix.sort_indices()
            return Adjacency.of(matrix, self.weights.dtype)
        order = inverse_permutation(labels)
        indptr = np.concatenate([[0], np.diff(self.indptr)[order].cumsum()])
        result = Adjacency(indptr, np.empty_like(self.indices), np.empty_like(self.weights))
        over_rows(_permute, indptr, 64, *self, labels.astype(np.int32), order, *result)
        return result


@kernel
def _sum_rows(indptr: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(indptr) - 1)
    for i in range(len(sums)):
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            sums[i] += weights[e]
    return sums


@kernel
def _permute(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_weights: np.ndarray,
) -> None:
    """Copy row `order[i]` to row i, renamed by `labels` and sorted."""
    renamed = np.empty(_SHORT_ROW, np.int32)
    for i in range(start, stop):
        first, size = indptr[order[i]], new_indptr[i + 1] - new_indptr[i]
        if size > len(renamed):
            renamed = np.empty(size, np.int32)
        for e in range(size):  # apart from the sort, so that the cache misses overlap
            renamed[e] = labels[np.uint64(indices[first + e])]
        row = slice(new_indptr[i], new_indptr[i + 1])
        sort_row(renamed[:size], weights[first : first + size], new_indices[row], new_weights[row])


@inlined
def sort_row(
    indices: np.ndarray, values: np.ndarray, new_indices: np.ndarray, new_values: np.ndarray
) -> None:
    """Copy a row in the order of its indices, which must be distinct."""
    size = len(indices)
    if size <= _SHORT_ROW:  # counting the lower indices takes more steps, but no branches
        for e in range(size):
            rank = np.int32(0)
            for other in range(size):
                rank = np.int32(rank + (indices[other] < indices[e]))
            new_indices[rank], new_values[rank] = indices[e], values[e]
        return
    for e in range(size):
        new_indices[e], new_values[e] = indices[e], values[e]
    stride = size
    while stride > 1:  # Shell's method
        stride = stride // 3 | 1
        for e in range(stride, size):
            j, value, place = new_indices[e], new_values[e], e
            while place >= stride and new_indices[place - stride] > j:
                new_indices[place], new_values[place] = (
                    new_indices[place - stride],
                    new_values[place - stride],
                )
                place -= stride
            new_indices[place], new_values[place] = j, value


@kernel
def _contract(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_weights: np.ndarray,
) -> None:
    """Write the graph between groups, in one pass. Groups of several have inverted `labels`."""
    slot_of = np.zeros(len(starts) - 1, np.int32)
    size = 0
    for group in range(len(starts) - 1):
        row_start, alone = size, starts[group + 1] - starts[group] == 1
        for i in members[starts[group] : starts[group + 1]]:
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                other = labels[np.uint64(indices[e])]
                if alone and other >= 0:  # no other edge can run between these two
                    new_indices[size], new_weights[size] = other, weights[e]
                    size += 1
                    continue
                other = max(other, ~other)
                if other == group:
                    continue
                # A slot counts from the start of a row, and is stale unless it names `other`.
                slot = row_start + slot_of[other]
                if slot < size and new_indices[slot] == other:
                    new_weights[slot] += weights[e]
                else:
                    slot_of[other] = size - row_start
                    new_indices[size], new_weights[size] = other, weights[e]
                    size += 1
        new_indptr[group + 1] = size
