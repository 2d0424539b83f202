"""A weighted undirected graph in CSR form, and the merging of its nodes into groups."""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..groups import Groups, inverse_permutation
from ..machine.compiled import kernel
from ..machine.threads import map_blocks, over_rows, over_shares, thread_bounds

# From this typical length on, SciPy sorts rows faster than `_permute`.
_LONG_ROW = 512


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
        sums = np.zeros(self.n_nodes)

        def add(start: int, stop: int) -> None:
            rows = start + np.flatnonzero(np.diff(self.indptr[start : stop + 1]))
            firsts = self.indptr[rows] - self.indptr[start]
            weights = self.weights[self.indptr[start] : self.indptr[stop]]
            sums[rows] = np.add.reduceat(weights.astype(np.float64), firsts)

        over_rows(add, self.indptr, 8)
        return sums

    def edges(self) -> Edges:
        rows = self.rows()
        upper = np.flatnonzero(rows < self.indices)
        return Edges(rows[upper], self.indices[upper], self.weights[upper])

    def contract(self, groups: Groups, dtype: DTypeLike | None = None) -> "Adjacency":
        """One node per group. Edges inside a group vanish, and parallel ones add up, in `dtype`."""
        indptr, sizes = np.zeros(len(groups.starts), np.int64), np.diff(groups.starts)
        graph = self if dtype in (None, self.weights.dtype) else self._with_weights_as(dtype)
        indices, weights = np.empty_like(graph.indices), np.empty_like(graph.weights)
        marked = np.arange(len(sizes), dtype=np.int32)  # read at random, so smaller is faster
        marked ^= -(sizes > 1).view(np.int8)
        # Each thread writes where its rows would start if no edge vanished. Then the gaps close.
        room = np.append(0, np.diff(self.indptr).take(groups.members).cumsum()).take(groups.starts)
        given = *graph, marked.take(groups.labels), groups.starts, groups.members, room
        bounds = thread_bounds(room, 16)

        def of_groups(start: int, stop: int) -> None:
            slot_of = np.zeros(len(sizes), np.int32)
            _contract(start, stop, *given, slot_of, indptr[1:], indices, weights)

        over_shares(of_groups, bounds, 16 * len(indices))
        np.cumsum(indptr, out=indptr)
        for first, stop in pairwise(bounds[1:]):
            new, size = slice(indptr[first], indptr[stop]), indptr[stop] - indptr[first]
            indices[new], weights[new] = (v[room[first] :][:size] for v in (indices, weights))
        return Adjacency(indptr, indices[: indptr[-1]], weights[: indptr[-1]])

    def _with_weights_as(self, dtype: DTypeLike) -> "Adjacency":
        """A copy costs less than compiling `_contract` for a mix of types."""
        weights = np.empty_like(self.weights, dtype)
        map_blocks(lambda some: np.copyto(weights[some], self.weights[some]), len(weights))
        return self._replace(weights=weights)

    def renumber(self, labels: np.ndarray) -> "Adjacency":
        """`contract` with sorted rows, so that no trace of the old numbering is left."""
        if labels.max() + 1 < len(labels):
            matrix = self.contract(Groups.of(labels)).matrix()
            matrix.sort_indices()
            return Adjacency.of(matrix, self.weights.dtype)
        return Adjacency(*permuted(*self, labels))


def permuted(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A square CSR matrix with row and column i moved to `labels[i]`, and each row sorted."""
    order, sizes = inverse_permutation(labels), np.diff(indptr)
    new_indptr = np.concatenate([[0], sizes[order].cumsum()])
    if np.square(sizes).sum() > _LONG_ROW * len(indices):
        matrix = sparse.csr_matrix((values, labels[indices], indptr), (len(order),) * 2)[order]
        matrix.sort_indices()
        return new_indptr, matrix.indices.astype(np.int32), matrix.data
    result = new_indptr, np.empty_like(indices), np.empty_like(values)
    given = indptr, indices, values, labels.astype(np.int32), order

    def of_rows(start: int, stop: int) -> None:
        _permute(start, stop, *given, np.empty(longest, np.int32), *result)

    longest = sizes.max(initial=0)
    over_rows(of_rows, new_indptr, 64)
    return result


@kernel
def _permute(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    renamed: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_values: np.ndarray,
) -> None:
    """Copy CSR row `order[i]` to row i, with its columns renamed by `labels` (nodes) and sorted.

    `renamed` is room for the longest row. An entry's place is the number of lower columns in its
    row. Counting those takes more steps than sorting, but no branches.
    """
    for i in range(start, stop):
        first, size = np.uint64(indptr[order[i]]), np.uint64(new_indptr[i + 1] - new_indptr[i])
        for e in range(size):  # apart from the counting, so that the cache misses overlap
            renamed[e] = labels[np.uint64(indices[first + e])]
        for e in range(size):
            n_lower = np.int32(0)
            for other in range(size):
                n_lower = np.int32(n_lower + (renamed[other] < renamed[e]))
            place = np.uint64(new_indptr[i] + n_lower)
            new_indices[place], new_values[place] = renamed[e], values[first + e]


@kernel
def _contract(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    room: np.ndarray,
    slot_of: np.ndarray,
    row_sizes: np.ndarray,
    new_indices: np.ndarray,
    new_weights: np.ndarray,
) -> None:
    """Write the CSR rows of the groups `start:stop`, one after another from `room[start]` on.

    `starts` and `members` are as in `Groups`. `labels` (nodes) has each node's group, with its bits
    inverted if that group has several nodes. `slot_of` (groups) starts as zeros.
    """
    size = room[start]
    for group in range(start, stop):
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
        row_sizes[group] = size - row_start
