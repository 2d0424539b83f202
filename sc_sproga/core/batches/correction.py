"""Rounds of clustering, joining twins and fitting offsets, on all cells or an even sample."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..cuts.populations import populations_of_cells
from ..cuts.pruning import number_by_size
from ..fusion import Fusion
from ..genes.presence import count_pairs, linked_groups, presence
from ..graph.nodes import canonical_order
from ..graph.weights import DEFAULT_N_NEIGHBORS, NeighborGraph
from ..groups import inverse_permutation
from ..machine.progress import track
from ..neighbors.balanced import nearest_among
from ..neighbors.search import Search, find_neighbors
from ..solve.solvers import Settings
from .lone import plan_studies
from .offsets import without_offsets
from .twins import join_twins, split_off_batches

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
    linked: np.ndarray
    """A number for each batch. Batches with the same number are linked by common populations."""
    is_lone: np.ndarray
    """For each batch, whether it is one population that the mixed batches lack."""
    twins: list[Twin]
    before: np.ndarray
    """Each cell's automatic cluster before the correction, or −1 outside the sample."""


class _Pilot:
    """The populations of some cells by the defaults, and their pieces."""

    def __init__(self, X: np.ndarray, batches: np.ndarray) -> None:
        lists = find_neighbors(X, DEFAULT_N_NEIGHBORS - 1, Search()).lists
        self.neighbors, self._batches = lists.indices.reshape(len(X), -1), batches
        fusion = Fusion(X, NeighborGraph(lists), Settings(), None)
        self._found = populations_of_cells(fusion.hierarchy().tree, fusion.cloud)

    @cached_property
    def automatic(self) -> np.ndarray:
        return split_off_batches(number_by_size(self._found.labels), self._batches, self.neighbors)

    @cached_property
    def pieces(self) -> np.ndarray:
        return split_off_batches(number_by_size(self._found.pieces), self._batches, self.neighbors)


def correct(X: np.ndarray, batches: np.ndarray, known: np.ndarray | None = None) -> Correction:
    """`batches` are numbered from 0. Neither their order nor that of the rows matters.

    A lineage alone has few populations to match its batches by. So where a run on the whole study
    has found its populations, their offsets are taken out first.
    """
    order, numbers, firsts = _canonical_form(X, batches)
    X, batches, n_batches = X[order], numbers[batches[order]], len(numbers)
    given = X
    if known is not None:
        X = without_offsets(X, known[order, None], batches, n_batches)
    sample = _even_sample(len(X))
    pilot = _Pilot(X[sample], batches[sample])
    populations = join_twins(X[sample], pilot.automatic, batches[sample])[pilot.automatic]
    studies, shifts = plan_studies(
        X[sample], populations, pilot.neighbors, batches[sample], n_batches
    )

    corrected, linked, twins = X.astype(np.float32), np.arange(n_batches), list[Twin]()
    for study in np.flatnonzero(np.bincount(studies) > 1):
        members, cells = np.flatnonzero(studies == study), np.flatnonzero(studies[batches] == study)
        is_whole = len(members) == n_batches and not shifts.any()
        own = np.searchsorted(members, batches[cells])
        corrected[cells], links, found = _correct_study(
            X if is_whole else X[cells] + shifts[batches[cells]], own, pilot if is_whole else None
        )
        linked[members] = members[np.unique(links, return_index=True)[1]][links]
        first_number = 1 + max((twin.population for twin in twins), default=-1)
        twins += [Twin(t.round, first_number + t.population, order[cells[t.cells]]) for t in found]

    X = given.astype(np.float32, copy=False)
    X -= corrected
    distances = np.sqrt(np.einsum("ik,ik->i", X, X, dtype=np.float64))
    moved = np.bincount(batches, distances) / np.bincount(batches)
    del X, given
    before = np.full(len(order), -1, np.int32)
    before[order[sample]] = pilot.automatic
    embedding = corrected[firsts[inverse_permutation(order)]]
    is_lone = (studies > 0) & (len(set(studies)) > 1)
    return Correction(embedding, moved[numbers], linked[numbers], is_lone[numbers], twins, before)


def _canonical_form(X: np.ndarray, batches: np.ndarray) -> tuple[np.ndarray, ...]:
    """An order of the rows and numbers for the batches, independent of the input's.

    Equal cells may lie in different batches, so the batches break their ties. The third array has,
    for each place in the order, the first place with an equal cell of the same batch.
    """
    order, keys = canonical_order(X)
    moments = [np.bincount(batches[order], keys**power) for power in (0, 1, 2)]
    numbers = inverse_permutation(np.lexsort(moments))
    is_tied = np.diff(keys) == 0
    if is_tied.any():
        order = order[np.lexsort((numbers[batches[order]], keys))]
    is_first = np.append(True, ~is_tied | (np.diff(batches[order]) != 0))
    return order, numbers, np.flatnonzero(is_first)[is_first.cumsum() - 1]


def _even_sample(n_cells: int) -> np.ndarray:
    return np.linspace(0, n_cells - 1, min(n_cells, _MOST_PILOT_CELLS)).astype(np.int64)


def _correct_study(
    X: np.ndarray, batches: np.ndarray, pilot: _Pilot | None
) -> tuple[np.ndarray, np.ndarray, list[Twin]]:
    """The corrected `X`, the linked groups of its batches, and the twins of all rounds."""
    sample, n_batches = _even_sample(len(X)), int(batches.max()) + 1
    corrected, rounds, twins = _run_rounds(X[sample], batches[sample], n_batches, pilot)
    populations = rounds[-1]
    if len(sample) < len(X):
        nearest = np.searchsorted(sample, nearest_among(X, sample, _VOTERS_IN_SAMPLE))
        nearest[sample, 0], corrected = np.arange(len(sample)), X
        for in_sample in rounds:
            corrected = without_offsets(corrected, in_sample[nearest], batches, n_batches)
        populations = populations[nearest[:, 0]]
    links = linked_groups(presence(count_pairs(populations, batches, n_batches)) == 1)[1]
    links = np.unique(links, return_inverse=True)[1]
    return corrected, links, [twin._replace(cells=sample[twin.cells]) for twin in twins]


def _run_rounds(
    X: np.ndarray, batches: np.ndarray, n_batches: int, pilot: _Pilot | None
) -> tuple[np.ndarray, list[np.ndarray], list[Twin]]:
    """The corrected `X`, the cells' populations in each round, and the twins of all rounds."""
    corrected, rounds, twins = X, [], []
    with track("matching batches") as report:
        for number, is_automatic in enumerate(_ROUNDS, 1):
            pilot = pilot or _Pilot(corrected, batches)
            clusters = pilot.automatic if is_automatic else pilot.pieces
            populations = join_twins(corrected, clusters, batches)
            twins += [
                Twin(number, int(populations[cluster]), np.flatnonzero(clusters == cluster))
                for cluster in np.argsort(populations, kind="stable")
                if (populations == populations[cluster]).sum() > 1
            ]
            rounds.append(populations[clusters])
            around = np.column_stack([rounds[-1], rounds[-1][pilot.neighbors]])
            corrected, pilot = without_offsets(corrected, around, batches, n_batches), None
            report(number / len(_ROUNDS))
    return corrected, rounds, twins
