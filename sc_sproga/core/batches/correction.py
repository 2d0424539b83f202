"""Rounds of clustering, joining twins and fitting offsets, on all cells or an even sample."""

from typing import NamedTuple

import numpy as np

from ..fusion import Fusion
from ..graph.adjacency import Groups, inverse_permutation
from ..graph.balanced import nearest_among
from ..graph.copies import neighbors_of_distinct
from ..graph.nodes import canonical_order
from ..graph.search import Search
from ..graph.weights import DEFAULT_N_NEIGHBORS, NeighborGraph
from ..machine.progress import track
from ..solve.solvers import Settings
from ..tree.cuts import cut_tree
from ..tree.populations import cut_automatically
from .offsets import count_pairs, without_offsets
from .twins import join_twins, link_batches

# The rounds only have to find the populations. The offsets are then fitted to all cells.
_MOST_PILOT_CELLS = 30_000
# Whether each round takes the automatic cut, or its pieces. Pieces have near rivals, so they take
# out small offsets at no risk. Whole populations can then be matched across large ones.
_ROUNDS = (False, True, False)
_VOTERS_IN_SAMPLE = 3


class Twin(NamedTuple):
    """A cluster that was taken for one population with others."""

    round: int
    population: int
    cells: np.ndarray


class Correction(NamedTuple):
    embedding: np.ndarray
    moved: np.ndarray
    """The mean distance by which the cells of each batch were moved."""
    circles: np.ndarray
    """For each batch, a number that it shares with those to which populations link it."""
    twins: list[Twin]


def correct(X: np.ndarray, batches: np.ndarray) -> Correction:
    """`batches` are numbered from 0. Neither their order nor that of the rows matters."""
    order = canonical_order(X)[0]
    numbers = inverse_permutation(np.argsort(Groups.of(batches[order]).firsts))
    X, batches, n_batches = X[order], numbers[batches[order]], len(numbers)
    sample = np.linspace(0, len(X) - 1, min(len(X), _MOST_PILOT_CELLS)).astype(np.int64)
    corrected, rounds, twins = _run_rounds(X[sample], batches[sample], n_batches)
    populations = rounds[-1]
    if len(sample) < len(X):
        nearest = np.searchsorted(sample, nearest_among(X, sample, _VOTERS_IN_SAMPLE))
        nearest[sample, 0], corrected = np.arange(len(sample)), X
        for in_sample in rounds:
            corrected = without_offsets(corrected, in_sample[nearest], batches, n_batches)
        populations = populations[nearest[:, 0]]

    X -= corrected
    distances = np.sqrt(np.einsum("ik,ik->i", X, X, dtype=np.float64))
    moved = np.bincount(batches, distances) / np.bincount(batches)
    del X
    return Correction(
        corrected[inverse_permutation(order)],
        moved[numbers],
        link_batches(count_pairs(populations, batches, n_batches))[numbers],
        [twin._replace(cells=order[sample[twin.cells]]) for twin in twins],
    )


def _run_rounds(
    X: np.ndarray, batches: np.ndarray, n_batches: int
) -> tuple[np.ndarray, list[np.ndarray], list[Twin]]:
    """What remains of `X`, the cells' populations in each round, and the twins of all rounds."""
    corrected, rounds, twins = X, [], []
    with track("matching batches") as report:
        for number, is_automatic in enumerate(_ROUNDS, 1):
            clusters, neighbors = _cluster(corrected, is_automatic=is_automatic)
            groups = Groups.of(clusters)
            populations = join_twins(
                count_pairs(clusters, batches, n_batches), groups.means(corrected, np.ones(len(X)))
            )
            twins += [
                Twin(number, int(populations[cluster]), np.flatnonzero(clusters == cluster))
                for cluster in np.argsort(populations, kind="stable")
                if (populations == populations[cluster]).sum() > 1
            ]
            rounds.append(populations[clusters])
            corrected = without_offsets(corrected, rounds[-1][neighbors], batches, n_batches)
            report(number / len(_ROUNDS))
    return corrected, rounds, twins


def _cluster(X: np.ndarray, *, is_automatic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Labels by the defaults, and each cell followed by its neighbours."""
    lists = neighbors_of_distinct(X, DEFAULT_N_NEIGHBORS - 1, Search()).lists
    fusion = Fusion(X, NeighborGraph(lists), Settings(), None)
    tree = fusion.hierarchy().tree
    labels = (
        cut_automatically(tree, fusion.cloud).labels
        if is_automatic
        else cut_tree(tree, 1.0, None).labels
    )
    return labels, np.column_stack([np.arange(len(X)), lists.indices.reshape(len(X), -1)])
