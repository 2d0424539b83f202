"""Partitions and permutations of items: sorting, listing, averaging, inverting and joining."""

from typing import NamedTuple, Self

import numpy as np

from .machine.compiled import kernel, vector_kernel
from .machine.threads import map_blocks, over_range, over_rows
from .machine.vectors import empty_rows

_SAMPLED_VALUES, _LEAST_PACKED = 2**14, 1000


class Groups(NamedTuple):
    """A partition: group `g` is `members[starts[g] : starts[g + 1]]`."""

    labels: np.ndarray
    starts: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray) -> Self:
        """From labels that use every number from 0 to their maximum."""
        labels = labels.astype(np.int64, copy=False)
        starts = np.concatenate([[0], np.bincount(labels).cumsum()])
        return cls(labels, starts, _list_members(labels, starts))

    @property
    def firsts(self) -> np.ndarray:
        """The lowest member of each group."""
        return self.members.take(self.starts[:-1])

    def means(self, rows: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The mean row of each group, weighted by `mass`."""
        return self.means_and_scatter(rows, mass)[0]

    def means_and_scatter(self, rows: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, float]:
        """`means`, and the weighted sum of squares about them."""
        size, width = len(self.starts) - 1, rows.shape[1]
        means, scatter = empty_rows(size, width, rows.dtype), np.zeros(size)
        over_rows(
            _average, self.starts, width, self.starts, self.members, rows, mass, means, scatter
        )
        return means, float(scatter.sum())

    def average_in_place(self, rows: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, float]:
        """`means_and_scatter`, written over the first of `rows`.

        The groups must be numbered by their lowest member, so that no row is overwritten unread.
        """
        size = len(self.starts) - 1
        scatter = np.zeros(size)
        _average(0, size, self.starts, self.members, rows, mass, rows[:size], scatter)
        return rows[:size], float(scatter.sum())


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    """Where each item stands in `order`."""
    positions = np.empty(len(order), np.int64)
    positions[order] = np.arange(len(order))
    return positions


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The positions of several runs, one run after another."""
    offsets = starts - (lengths.cumsum() - lengths)
    return np.asarray(np.arange(lengths.sum()) + np.repeat(offsets, lengths))


def take_rows(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`X[rows]`, on threads, so that the cache misses overlap."""
    taken = np.empty((len(rows), X.shape[1]), X.dtype)

    def take(start: int, stop: int) -> None:
        np.take(X, rows[start:stop], 0, taken[start:stop], "clip")  # "raise" would buffer a copy

    over_range(take, len(rows), 4 * taken.size)
    return taken


def largest_magnitude(X: np.ndarray) -> float:
    """`abs(X).max()`, on threads."""
    return max(map_blocks(lambda rows: float(np.abs(X[rows]).max(initial=0)), *X.shape))


def values_at_ranks(values: np.ndarray, first: int, last: int) -> np.ndarray:
    """`np.sort(values)[first : last + 1]`, for ranks that are close together.

    A sample brackets the ranks, so that threads can set aside nearly all other values.
    """
    sample = np.sort(values[:: max(1, len(values) // _SAMPLED_VALUES)])
    middle, margin = first * len(sample) // len(values), _SAMPLED_VALUES // 64
    low, high = sample[max(middle - margin, 0)], sample[min(middle + margin, len(sample) - 1)]

    def bracketed(block: slice) -> tuple[int, np.ndarray]:
        is_below = values[block] < low
        return int(np.count_nonzero(is_below)), values[block][~is_below & (values[block] <= high)]

    counts, parts = zip(*map_blocks(bracketed, len(values)), strict=True)
    n_below, near = sum(counts), np.concatenate(parts)
    if not n_below <= first <= last < n_below + len(near):
        n_below, near = 0, values
    return np.sort(near)[first - n_below : last + 1 - n_below]


def join(n_nodes: int, heads: np.ndarray, tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join nodes along the given edges, in order.

    Returns each node's component, numbered by lowest member, and the joins that took effect as
    pairs of the lowest members of the two sides.
    """
    labels, joins = np.arange(n_nodes), np.empty((min(n_nodes, len(heads)), 2), np.int64)
    heads, tails = (np.ascontiguousarray(ends, np.int64) for ends in (heads, tails))
    count = _join(heads, tails, labels, joins)
    return labels, joins[:count]


@kernel
def _join(heads: np.ndarray, tails: np.ndarray, parent: np.ndarray, joins: np.ndarray) -> int:
    """Union-find over the edges `heads`–`tails`. Returns how many joined two components.

    `parent` (nodes) starts as 0, 1, …, and ends as the components' labels. A parent is always lower
    than its child. `joins` (joins × 2) gets the two roots of each join.
    """
    count = 0
    for edge in range(len(heads)):
        a, b = heads[edge], tails[edge]
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        if a != b:
            joins[count, 0], joins[count, 1] = min(a, b), max(a, b)
            parent[max(a, b)] = min(a, b)
            count += 1
    n_components = 0
    for node in range(len(parent)):
        if parent[node] == node:
            parent[node] = n_components
            n_components += 1
        else:
            parent[node] = parent[parent[node]]
    return count


@kernel
def _list_members(labels: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The nodes sorted by `labels` (nodes), by counting. Group g begins at `starts[g]`."""
    members, free = np.empty_like(labels), starts.copy()
    for node in range(len(labels)):
        members[free[labels[node]]] = node
        free[labels[node]] += 1
    return members


@vector_kernel
def _average(
    start: int,
    stop: int,
    starts: np.ndarray,
    members: np.ndarray,
    rows: np.ndarray,
    mass: np.ndarray,
    means: np.ndarray,
    scatter: np.ndarray,
) -> None:
    """Write each group's weighted mean to `means` (groups × width), and its `scatter` about that.

    `starts` and `members` are as in `Groups`, `rows` is nodes × width, and `mass` has the weights.
    Sums are in float64.
    """
    width = rows.shape[1]
    total = np.empty(width)
    for group in range(start, stop):
        first, last = starts[group], starts[group + 1]
        if last - first == 1:
            i = members[first]
            for k in range(width):
                means[group, k] = rows[i, k]
            continue
        for k in range(width):
            total[k] = 0.0
        weight = squares = 0.0
        for i in members[first:last]:
            weight += mass[i]
            for k in range(width):
                total[k] += mass[i] * rows[i, k]
        for k in range(width):
            total[k] /= weight
        for i in members[first:last]:
            for k in range(width):
                squares += mass[i] * (rows[i, k] - total[k]) ** 2
        for k in range(width):
            means[group, k] = total[k]
        scatter[group] = squares


def stable_order(keys: np.ndarray) -> np.ndarray:
    """`np.argsort(keys, kind="stable")`, several times as fast.

    The default sort uses the processor's vector instructions, and each kind of those leaves ties
    in another order. So it gets numbers that all differ: each key's leading bits, and its place.
    """
    if len(keys) < _LEAST_PACKED:
        return np.argsort(keys, kind="stable")
    n_place_bits = len(keys).bit_length()
    packed = np.empty(len(keys), np.int64)

    def pack(places: slice) -> None:
        bits = np.add(keys[places], 0, dtype=np.float64).view(np.int64)  # −0 becomes 0
        bits ^= (bits >> 63) & np.iinfo(np.int64).max  # so that negative numbers rise too
        packed[places] = bits >> n_place_bits << n_place_bits | np.arange(places.start, places.stop)

    map_blocks(pack, len(keys), 4)
    packed.sort()
    order = packed & (2**n_place_bits - 1)
    packed >>= n_place_bits
    if (equals_next := packed[1:] == packed[:-1]).any():
        tied = np.flatnonzero(np.append(equals_next, False) | np.append(False, equals_next))
        order[tied] = order[tied][np.argsort(keys[order[tied]], kind="stable")]
    return order
