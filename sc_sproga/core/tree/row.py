"""A binary tree, stored as its items in a row.

The place between two neighbours in the row is a seam. Each seam is one inner vertex of the tree,
and holds a key. Every subtree is a run of the row, and the seam with the highest key in a run is
the root of that subtree. Cutting, restricting and walking such a tree are array operations.
"""

import numpy as np

from ..machine.compiled import kernel
from ..machine.threads import over_range


def from_merges(n_items: int, merges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row, and in each seam the number of its merge, from all n − 1 merges in order.

    A merge is a pair (survivor, absorbed): the joined group goes on under the survivor's name.
    """
    order, seams = np.empty(n_items, np.int64), np.empty(n_items - 1, np.int64)
    _chain(merges, np.arange(n_items), np.empty((n_items, 2), np.int64), order, seams)
    return order, seams


def highest_between(keys: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The highest key between positions `a` and `b`, which must differ: their common ancestor."""
    result = np.empty(len(a), np.int64)
    highest = np.empty(2 * len(keys), np.int64)
    highest[len(keys) :], stop = keys, len(keys)
    while stop > 1:  # level by level
        first = (stop + 1) // 2
        pairs = highest[2 * first : 2 * stop]
        np.maximum(pairs[::2], pairs[1::2], out=highest[first:stop])
        stop = first
    ends = (np.ascontiguousarray(end, np.int64) for end in (a, b))
    over_range(_highest_between, len(a), 50 * len(a), highest, *ends, result)
    return result


def highest_between_neighbors(keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The keys of the tree over only the items at the rising `positions`."""
    return np.asarray(np.maximum.reduceat(keys[: positions[-1]], positions[:-1]))


def spans(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The run of positions `first[g]:stop[g]` of which each seam g is the root."""
    first, stop = np.empty(len(keys), np.int64), np.full(len(keys), len(keys) + 1)
    _span(keys.astype(np.int64, copy=False), first, stop)
    return first, stop


def parents(keys: np.ndarray) -> np.ndarray:
    """The seam above each seam: the lower of the two that bound its run; −1 at the root."""
    first, stop = spans(keys)
    walled = np.concatenate([[np.inf], keys, [np.inf]])
    return np.where(walled[first] <= walled[stop], first - 1, stop - 1)


def to_linkage(order: np.ndarray, keys: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The SciPy linkage matrix of the row `order`, given the height of each seam."""
    n_items, rising = len(order), np.argsort(keys)
    names = np.empty(len(keys))
    names[rising] = n_items + np.arange(len(keys))
    children = np.column_stack([order[:-1], order[1:]]).astype(np.float64)
    above = parents(keys)
    below = np.flatnonzero(above >= 0)
    children[above[below], (below > above[below]).astype(int)] = names[below]
    first, stop = spans(keys)
    return np.column_stack([children, heights, stop - first])[rising]


def brackets(linkage: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four corners of each merge in a dendrogram with leaves at 0, 1, …: places, heights."""
    children = linkage[:, :2].astype(np.int64)
    places = np.argsort(order).astype(np.float64).tolist()
    for left, right in children.tolist():
        places.append((places[left] + places[right]) / 2)
    heights = np.concatenate([np.zeros(len(order)), linkage[:, 2]])[children]
    corners = np.column_stack([heights[:, 0], linkage[:, 2], linkage[:, 2], heights[:, 1]])
    return np.array(places)[children].repeat(2, axis=1), corners


@kernel
def _chain(
    merges: np.ndarray, last: np.ndarray, links: np.ndarray, order: np.ndarray, seams: np.ndarray
) -> None:
    """Fill `order` (items) and `seams` (items − 1) from `merges` (items − 1 × 2).

    Each group is a linked list that starts at its name and ends at `last` (items), at first itself.
    A merge appends list to list. `links` (items × 2) gets the next item, and the seam before that.
    """
    item = 0
    for number in range(len(merges)):
        item, absorbed = merges[number, 0], merges[number, 1]
        links[last[item], 0], links[last[item], 1] = absorbed, number
        last[item] = last[absorbed]
    for position in range(len(seams)):
        order[position], seams[position] = item, links[item, 1]
        item = links[item, 0]
    order[len(seams)] = item


@kernel
def _span(keys: np.ndarray, first: np.ndarray, stop: np.ndarray) -> None:
    """For each of `keys` (seams), write the run between the nearest higher keys to `first`, `stop`.

    A stack holds the falling keys so far.
    """
    stack, depth = np.empty_like(first), 0
    for seam in range(len(keys)):
        while depth and keys[stack[depth - 1]] < keys[seam]:
            depth -= 1
            stop[stack[depth]] = seam + 1
        first[seam] = stack[depth - 1] + 1 if depth else 0
        stack[depth] = seam
        depth += 1


@kernel
def _highest_between(
    start: int, stop: int, highest: np.ndarray, a: np.ndarray, b: np.ndarray, result: np.ndarray
) -> None:
    """Write the highest key between `a` and `b` to `result`, all three with an entry for a pair.

    `highest` (2 · seams) is a segment tree: entry v is the higher of the entries 2v and 2v + 1, and
    the keys are its second half.
    """
    size = len(highest) // 2
    for pair in range(start, stop):
        low, high = size + min(a[pair], b[pair]), size + max(a[pair], b[pair])
        best = highest[low]
        while low < high:  # looking at an end twice does no harm to a maximum
            best = max(best, highest[low], highest[high - 1])
            low, high = (low + 1) // 2, high // 2
        result[pair] = best
