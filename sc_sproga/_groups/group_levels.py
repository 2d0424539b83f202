"""The embedding and the graph on which the groups of a column are judged."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._adata.inputs.options import DEFAULT_GRAPH_KEY, InputOptions
from .._adata.inputs.reading import read_inputs
from .._adata.reporting import log
from .._adata.slots import as_labels, loaded
from .._result.geometry import Geometry
from .._result.hierarchy import Division, Level
from .._result.read import StoredResult
from .._result.schema import GraphNote, LevelRecord, is_result, merged_from
from ..core.evidence import stability as resampling
from ..core.evidence.confidence import chance_of_staying
from ..core.evidence.verdicts import Verdict
from ..core.graph.adjacency import Adjacency
from ..core.graph.nodes import label_copies
from ..core.groups import Groups, inverse_permutation
from ..core.thresholds import LEAST_DIP
from .grouping import Grouping, is_coarser, warn_if_corrected_away

# Ten subsamples of so many cells take a few seconds.
MOST_CELLS_FOR_STABILITY = 10_000


class Lineage(NamedTuple):
    """A level, as it shows in a column of labels."""

    division: Level
    cells: np.ndarray
    """A mask over the cells that have a label."""
    groups: np.ndarray
    labels: np.ndarray
    """The groups that have cells in it, and each of its cells' place among those."""
    subtypes: np.ndarray
    """The groups that it has set apart."""

    @classmethod
    def of(cls, division: Level, grouping: Grouping) -> Self:
        cells = division.cells[grouping.cells]
        groups, labels = np.unique(grouping.codes[cells], return_inverse=True)
        subtypes = division.subtypes(grouping.labels.codes.astype(np.int64))
        return cls(division, cells, groups, labels, subtypes)

    @property
    def places(self) -> np.ndarray:
        """Those of the subtypes among the `groups`."""
        return np.searchsorted(self.groups, self.subtypes)


@dataclass(frozen=True)
class GroupLevels:
    """Over the cells that have a label. Subtypes are judged on the embedding that found them."""

    grouping: Grouping
    level: Level
    """The first level, which holds all groups."""
    lineages: list[Lineage]

    @classmethod
    def of(
        cls,
        grouping: Grouping,
        use_rep: str | None,
        neighbors_key: str | None,
        *,
        is_corrected: bool = True,
    ) -> Self:
        """Those of the groups' own run, else of a run with `batch_key`, else as a new run's."""
        run, is_own = grouping.run, grouping.own_result is not None
        is_lent = run is not None and bool(run.batch_columns) and is_corrected
        is_of_run = (is_own or is_lent) and use_rep is None and neighbors_key is None
        lineages = []
        if is_of_run and (study := grouping.study) is not None:
            lineages = [Lineage.of(division, grouping) for division in study.divisions]
            lineages = [lineage for lineage in lineages if len(lineage.subtypes)]
            if (study.cells == grouping.cells).all():
                geometry = Geometry(study)
                if is_own:
                    return cls(grouping, geometry, lineages)
                warn_if_corrected_away(grouping, replace(study, column=study.key))
                found = geometry.embedding, geometry.cell_affinity, geometry.graph_note
                return cls(grouping, _level_of_any_labels(grouping, *found), lineages)
        options = InputOptions(use_rep=use_rep, neighbors_key=neighbors_key)
        cells = None if grouping.cells.all() else grouping.cells
        inputs = read_inputs(grouping.adata, options, DEFAULT_GRAPH_KEY, cells)
        source = (inputs.embedding.rep or "").removesuffix("_corrected")
        if not is_own and source != inputs.embedding.rep and is_result(grouping.adata, source):
            warn_if_corrected_away(grouping, StoredResult.open(grouping.adata, source))
        log(f"    {inputs.facts['summary'].replace('Fused', 'Judged', 1)}")
        found = inputs.fused, inputs.graph.affinity(), GraphNote(**inputs.graph_note)
        return cls(grouping, _level_of_any_labels(grouping, *found), lineages)

    @property
    def _levels(self) -> list[Lineage]:
        """From the first level down. The last level that speaks of a group has the say."""
        codes, groups = self.grouping.codes, np.arange(len(self.grouping.names))
        return [Lineage(self.level, codes >= 0, groups, codes, groups), *self.lineages]

    def nearest(self) -> list[tuple[int, Verdict]]:
        """For each group, as by `Judge.nearest`. That of a subtype is one of its siblings."""
        found = {}
        for lineage in self._levels:
            judge = lineage.division.judge(lineage.labels)
            for group, place in zip(lineage.subtypes, lineage.places, strict=True):
                other, verdict = judge.nearest(place)
                found[group] = lineage.groups[other], verdict
        return list(found.values())

    def populations(self) -> np.ndarray:
        """A number for each group, shared by those that are not distinct."""
        numbers = np.zeros(len(self.grouping.names), np.int64)
        for lineage in self._levels:
            inner = lineage.division.judge(lineage.labels).populations()
            first = numbers.max() + 1 if inner.any() else numbers[lineage.subtypes[0]]
            numbers[lineage.subtypes] = first + inner[lineage.places]
        return _from_zero(numbers)

    def stability(self, most_cells: int | None = None) -> np.ndarray:
        """Each group's, as `resampling.stability` has it. Dividing one changes no other's."""
        found, run = np.empty(len(self.grouping.names)), self.grouping.own_result
        for depth, lineage in enumerate(self._levels):
            level, labels = lineage.division, self._undivided(depth)[lineage.cells]
            cut = level.record if depth else run and run.whole_study().params
            resolution = cut.resolution if cut else 1.0
            n_joined = sum(len(each.division.record.clusters) - 1 for each in self.lineages[depth:])
            of_labels = resampling.stability(
                level.embedding,
                labels := _from_zero(labels),
                *level.search,
                None if resolution == "auto" else resolution,
                MOST_CELLS_FOR_STABILITY if depth else most_cells,
                n_more_clusters=n_joined,
            )
            is_subtype = np.isin(lineage.labels, lineage.places)
            found[lineage.groups[lineage.labels[is_subtype]]] = of_labels[labels[is_subtype]]
        return found

    def confidence(self) -> np.ndarray:
        """Each cell's chance of staying in its cluster, times that of staying in its subtype."""
        scores = np.ones(len(self.grouping.codes))
        for depth, lineage in enumerate(self._levels):
            cloud, labels = lineage.division.cloud, self._undivided(depth)[lineage.cells]
            chances = chance_of_staying(cloud.affinity, cloud.by_node(_from_zero(labels)))
            is_subtype = np.isin(lineage.labels, lineage.places)
            scores[lineage.cells] *= np.where(is_subtype, chances[cloud.node_of_cell], 1)
        return scores

    def _undivided(self, depth: int) -> np.ndarray:
        """The labels, with the subtypes of all levels below `depth` back in their lineages."""
        below, labels = self.lineages[depth:], self.grouping.codes.copy()
        is_subtype = np.isin(labels, [group for each in below for group in each.subtypes])
        for lineage in reversed(below):  # the outermost has the last word
            labels[lineage.cells & is_subtype] = labels.max() + 1
        return labels


def _level_of_any_labels(
    grouping: Grouping, embedding: np.ndarray, affinity: Adjacency, note: GraphNote
) -> Level:
    """Without a tree, the pieces are the groups, or those that `tl.merge` made them from."""
    adata, codes, pieces = grouping.adata, grouping.codes, grouping.codes
    if (source := merged_from(adata, grouping.column)) in adata.obs:
        finer = as_labels(loaded(adata.obs[source])).codes[grouping.cells].astype(np.int64)
        pieces = finer if is_coarser(codes, finer) else codes
    positions = inverse_permutation(Groups.of(label_copies(embedding)[0]).members)
    record = LevelRecord(np.empty(0), np.empty(0), np.empty(0))
    arrays = grouping.cells, codes, pieces, positions, embedding
    return Division(record, *arrays, graph=affinity, graph_note=note, least_dip=LEAST_DIP)


def _from_zero(labels: np.ndarray) -> np.ndarray:
    return np.asarray(np.unique(labels, return_inverse=True)[1])
