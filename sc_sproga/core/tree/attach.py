"""Give stragglers the label of the groups around them."""

import numpy as np
from scipy.spatial.distance import cdist

from ..graph.adjacency import Adjacency
from ..groups import Groups
from ..machine.compiled import kernel
from ..machine.threads import map_blocks, over_range
from ..machine.vectors import empty_rows, prefetch_line

# Each straggler remembers this many candidate labels, and by default is revised this many times.
_CANDIDATES = 4
_REVISIONS = 6
_DISTANCES_AT_ONCE = 2**22
# NumPy copies a short row far faster as one item.
_WHOLE_ROW = np.dtype((np.void, 8 * _CANDIDATES))


def attach(
    seeds: np.ndarray,
    parts: np.ndarray,
    X: np.ndarray,
    mass: np.ndarray,
    graph: Adjacency,
    n_revisions: int = _REVISIONS,
) -> np.ndarray:
    """Fill the −1 in `seeds` by label propagation, never across `parts`.

    Seeds are numbered from 0, part by part, and each part has some. A straggler takes the label
    that a random walk from it most likely meets first; one that no walk leads from takes that of
    the nearest seed centroid.
    """
    if len(seeded := np.flatnonzero(seeds >= 0)) == len(seeds):
        return seeds
    owners = np.empty(seeds.max() + 1, np.int64)
    owners[seeds[seeded]] = parts[seeded]
    bounds = np.append(0, np.bincount(owners).cumsum())
    first, stop = bounds[parts], bounds[1:][parts]
    labels = _propagate(np.where(stop - first == 1, first, seeds), first, stop, graph, n_revisions)
    if len(lost := np.flatnonzero(labels < 0)):
        # Only the seeds in the parts of those nodes are averaged.
        needed = seeded[np.isin(parts[seeded], parts[lost], kind="table")]
        by_seed = Groups.of(seeds[needed])
        centres = Groups(seeds, by_seed.starts, needed[by_seed.members]).means(X, mass)
        labels[lost] = _nearest(X[lost], centres, first[lost], stop[lost])
    return labels


def attach_by_edges(seeds: np.ndarray, graph: Adjacency) -> np.ndarray:
    """`attach` without coordinates: a straggler that no walk leads from joins the largest seed."""
    sizes = np.bincount(seeds[seeds >= 0])
    labels = _propagate(
        seeds, np.zeros_like(seeds), np.full_like(seeds, len(sizes)), graph, _REVISIONS
    )
    return np.where(labels < 0, sizes.argmax(), labels)


def _propagate(
    seeds: np.ndarray, first: np.ndarray, stop: np.ndarray, graph: Adjacency, n_revisions: int
) -> np.ndarray:
    """Node i takes one of the labels `first[i]:stop[i]`, or keeps −1 if none reaches it."""
    n_labels = int(seeds.max()) + 1
    # A node's labels and their chances share a row, and so a cache line.
    labels = empty_rows(len(seeds), 2 * _CANDIDATES, np.int32)

    def fill(rows: slice) -> None:
        labels[rows] = 0
        labels[rows, 0], labels.view(np.float32)[rows, _CANDIDATES] = seeds[rows], seeds[rows] >= 0

    map_blocks(fill, *labels.shape)
    active, revisions = np.flatnonzero(seeds < 0), np.zeros(len(seeds), np.int8)
    work = 16 * _CANDIDATES * len(graph.indices) // len(seeds)
    most_votes = _CANDIDATES * int(np.diff(graph.indptr).max(initial=0))

    def vote(begin: int, end: int, active: np.ndarray, revised: np.ndarray) -> None:
        room = np.zeros(n_labels), np.empty(most_votes, np.uint32), np.empty(most_votes)
        state = labels, labels.view(np.float32), revised, revised.view(np.float32)
        _vote(begin, end, active, *graph, first, stop, *room, *state)

    def revise(begin: int, end: int, active: np.ndarray, revised: np.ndarray) -> None:
        labels.view(_WHOLE_ROW)[:, 0][active[begin:end]] = revised.view(_WHOLE_ROW)[begin:end, 0]
        revisions[active[begin:end]] += revised[begin:end, 0] >= 0

    while len(active):
        revised = np.zeros((len(active), 2 * _CANDIDATES), np.int32)
        over_range(vote, len(active), work * len(active), active, revised)
        over_range(revise, len(active), 64 * len(active), active, revised)
        if revised[:, 0].max() < 0:
            break
        active = active[revisions[active] < n_revisions]
    return labels[:, 0].astype(np.int64)


@kernel
def _vote(
    start: int,
    stop: int,
    active: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    lowest: np.ndarray,
    beyond: np.ndarray,
    tally: np.ndarray,
    named: np.ndarray,
    votes: np.ndarray,
    labels: np.ndarray,
    chances: np.ndarray,
    new_labels: np.ndarray,
    new_chances: np.ndarray,
) -> None:
    """Average the neighbours' chances for each active node, and keep the best few labels.

    `labels` and `chances` are two views of one array (nodes × 8): four labels, and then their
    chances. An empty place has label 0 and no chance. The new ones (active nodes × 8) are laid out
    alike. Node i may take the labels `lowest[i]:beyond[i]`. `tally` (labels) holds zeros, and
    `named` and `votes` are room for the votes of one node's neighbours.
    """
    for slot in range(start, stop):
        coming = active[min(slot + 1, stop - 1)]
        for e in range(indptr[coming], indptr[coming + 1]):
            prefetch_line(labels, indices[np.uint64(e)])
        # Three plain loops, as in one the processor would wait on every store to the tally.
        i, n_votes, degree = active[slot], 0, 0.0
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint64(indices[e])
            degree += weights[e]
            if lowest[i] <= labels[j, 0] < beyond[i]:
                for c in range(_CANDIDATES):
                    named[np.uint64(n_votes + c)] = labels[j, c]
                    votes[np.uint64(n_votes + c)] = weights[e] * chances[j, _CANDIDATES + c]
                n_votes += _CANDIDATES
        for vote in range(n_votes):
            tally[named[vote]] += votes[vote]
        best, odds, bar = new_labels[slot], new_chances[slot, _CANDIDATES:], 0.0
        for vote in range(n_votes):
            label = named[vote]
            total, tally[label] = tally[label], 0.0
            if total <= bar:
                continue
            # The floor keeps a label alive however long the way from its seed.
            chance, place = max(total / degree, 1e-37), _CANDIDATES
            while place > 0 and odds[place - 1] < chance:
                place -= 1
                if place + 1 < _CANDIDATES:
                    best[place + 1], odds[place + 1] = best[place], odds[place]
            if place < _CANDIDATES:
                best[place], odds[place] = label, chance
            bar = odds[_CANDIDATES - 1] * degree
        if odds[0] == 0:
            best[0] = -1


def _nearest(
    rows: np.ndarray, centres: np.ndarray, first: np.ndarray, stop: np.ndarray
) -> np.ndarray:
    """For each row, the nearest of `centres[first:stop]`. Rows with one `first` share a `stop`."""
    nearest, by_first = first.copy(), np.argsort(first, kind="stable")
    for part in np.split(by_first, np.flatnonzero(np.diff(first[by_first])) + 1):
        candidates = centres[first[part[0]] : stop[part[0]]]
        size = max(1, _DISTANCES_AT_ONCE // len(candidates))
        for some in np.split(part, range(size, len(part), size)):
            nearest[some] += cdist(rows[some], candidates, "sqeuclidean").argmin(axis=1)
    return nearest
