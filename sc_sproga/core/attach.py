"""Give stragglers the label of the groups around them."""

import numpy as np

from .adjacency import Adjacency, Groups
from .compiled import kernel, over_range, vector_kernel

# Each straggler remembers this many candidate labels, and is revised this many times.
_CANDIDATES = 4
_REVISIONS = 6


def attach(
    seeds: np.ndarray, parts: np.ndarray, X: np.ndarray, mass: np.ndarray, graph: Adjacency
) -> np.ndarray:
    """Fill the −1 in `seeds` by label propagation, never across `parts`.

    Seeds are numbered from 0, part by part, and each part has some. A straggler takes the label
    that a random walk from it most likely meets first; one that no walk leads from takes that of
    the nearest seed centroid.
    """
    labels = np.full((len(seeds), _CANDIDATES), -1, np.int32)
    chances = np.zeros(labels.shape, np.float32)
    labels[:, 0], chances[:, 0] = seeds, seeds >= 0
    n_labels = int(seeds.max()) + 1
    active, revisions = np.flatnonzero(seeds < 0), np.zeros(len(seeds), np.int8)
    work = 4 * _CANDIDATES * len(graph.indices) // len(seeds)
    while len(active):
        new_labels = np.empty((len(active), _CANDIDATES), np.int32)
        new_chances = np.empty(new_labels.shape, np.float32)
        arguments = (active, *graph, parts, labels, chances, n_labels, new_labels, new_chances)
        over_range(_vote, len(active), work * len(active), *arguments)
        labels[active], chances[active] = new_labels, new_chances
        reached = new_labels[:, 0] >= 0
        if not reached.any():
            break
        revisions[active] += reached
        active = active[revisions[active] < _REVISIONS]

    result = labels[:, 0].astype(np.int64)
    if len(active):
        groups = Groups.of(np.where(seeds < 0, n_labels, seeds))
        owners = parts[groups.firsts[:n_labels]]
        first, stop = (np.searchsorted(owners, parts[active], side) for side in ("left", "right"))
        result[active] = _nearest(X[active], groups.means(X, mass), first, stop)
    return result


@kernel
def _vote(
    start: int,
    stop: int,
    active: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
    labels: np.ndarray,
    chances: np.ndarray,
    n_labels: int,
    new_labels: np.ndarray,
    new_chances: np.ndarray,
) -> None:
    """Average the neighbours' chances for each active node, and keep the best few labels."""
    tally, named = np.zeros(n_labels), np.empty(n_labels, np.int32)
    for slot in range(start, stop):
        i, n_named, degree = active[slot], 0, 0.0
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            degree += weights[e]
            if parts[j] != parts[i]:
                continue
            for c in range(_CANDIDATES):
                label, vote = labels[j, c], weights[e] * chances[j, c]
                if vote == 0:
                    break
                if tally[label] == 0:
                    named[n_named] = label
                    n_named += 1
                tally[label] += vote
        new_labels[slot, :], new_chances[slot, :] = -1, 0.0
        for label in named[:n_named]:
            # The floor keeps a label alive however long the way from its seed.
            chance, place = max(tally[label] / degree, 1e-37), _CANDIDATES
            tally[label] = 0.0
            while place > 0 and new_chances[slot, place - 1] < chance:
                place -= 1
                if place + 1 < _CANDIDATES:
                    new_labels[slot, place + 1] = new_labels[slot, place]
                    new_chances[slot, place + 1] = new_chances[slot, place]
            if place < _CANDIDATES:
                new_labels[slot, place], new_chances[slot, place] = label, chance


@vector_kernel
def _nearest(
    rows: np.ndarray, centres: np.ndarray, first: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """For each row, the nearest of `centres[first:stop]`."""
    nearest = first.copy()
    for i in range(len(rows)):
        least = np.inf
        for centre in range(first[i], stop[i]):
            squared = 0.0
            for k in range(rows.shape[1]):
                squared += (np.float64(rows[i, k]) - centres[centre, k]) ** 2
            if squared < least:
                least, nearest[i] = squared, centre
    return nearest
