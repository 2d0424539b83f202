"""The embedding and the graph on which the groups of a column are judged."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._adata.inputs.options import DEFAULT_GRAPH_KEY, InputOptions
from .._adata.inputs.reading import read_inputs
from .._adata.reporting import log
from .._adata.slots import as_labels, loaded
from .._result.divisions import Division
from .._result.geometry import Geometry
from .._result.read import StoredResult, is_result
from ..core.cuts.separation import Cloud
from ..core.evidence import stability as resampling
from ..core.evidence.confidence import chance_of_staying
from ..core.evidence.verdicts import Judge, Verdict
from ..core.fusion import cloud_of_cells
from ..core.graph.nodes import label_copies
from ..core.graph.weights import DEFAULT_N_NEIGHBORS
from ..core.groups import Groups, inverse_permutation
from ..core.neighbors.metric import METRICS
from ..core.neighbors.search import Search
from .grouping import Grouping, is_coarser, warn_if_corrected_away

# Ten subsamples of so many cells take a few seconds.
MOST_CELLS_FOR_STABILITY = 10_000


class Lineage(NamedTuple):
    """A division, as it shows in a column of labels."""

    division: Division
    cells: np.ndarray
    """A mask over the cells that have a label."""
    groups: np.ndarray
    labels: np.ndarray
    """The groups that have cells in it, and each of its cells' place among those."""
    subtypes: np.ndarray
    """The groups that it has set apart."""

    @classmethod
    def of(cls, division: Division, grouping: Grouping) -> Self:
        cells = division.cells[grouping.cells]
        groups, labels = np.unique(grouping.codes[cells], return_inverse=True)
        subtypes = division.subtypes(grouping.labels.codes.astype(np.int64))
        return cls(division, cells, groups, labels, subtypes)

    @property
    def places(self) -> np.ndarray:
        """Those of the subtypes among the `groups`."""
        return np.searchsorted(self.groups, self.subtypes)


@dataclass(frozen=True)
class Surroundings:
    """Over the cells that have a label. Subtypes are judged on the embedding that found them."""

    grouping: Grouping
    cloud: Cloud
    embedding: np.ndarray
    graph_note: Mapping[str, object]
    own: Geometry | None
    """That of the result whose clusters these are."""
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
                if not is_own:
                    warn_if_corrected_away(grouping, replace(study, column=study.key))
                geometry, note = Geometry(study), study.record.get("graph", {})
                own = geometry if is_own else None
                return cls(grouping, geometry.cloud, geometry.embedding, note, own, lineages)
        options = InputOptions(use_rep=use_rep, neighbors_key=neighbors_key)
        cells = None if grouping.cells.all() else grouping.cells
        inputs = read_inputs(grouping.adata, options, DEFAULT_GRAPH_KEY, cells)
        source = (inputs.embedding.rep or "").removesuffix("_corrected")
        if not is_own and source != inputs.embedding.rep and is_result(grouping.adata, source):
            warn_if_corrected_away(grouping, StoredResult.open(grouping.adata, source))
        log(f"    {inputs.facts['summary'].replace('Fused', 'Judged', 1)}")
        cloud = cloud_of_cells(inputs.fused, inputs.graph.affinity())
        return cls(grouping, cloud, inputs.fused, inputs.graph_note, None, lineages)

    def nearest(self) -> list[tuple[int, Verdict]]:
        """For each group, as by `Judge.nearest`. That of a subtype is one of its siblings."""
        found = list(map(self._judge().nearest, range(len(self.grouping.names))))
        for lineage in self.lineages:
            judge = lineage.division.judge(lineage.labels)
            for group, place in zip(lineage.subtypes, lineage.places, strict=True):
                other, verdict = judge.nearest(place)
                found[group] = lineage.groups[other], verdict
        return found

    def populations(self) -> np.ndarray:
        """A number for each group, shared by those that are not distinct."""
        numbers = self._judge().populations()
        for lineage in self.lineages:
            inner = lineage.division.judge(lineage.labels).populations()
            first = numbers.max() + 1 if inner.any() else numbers[lineage.subtypes[0]]
            numbers[lineage.subtypes] = first + inner[lineage.places]
        return _from_zero(numbers)

    def stability(self, most_cells: int | None = None) -> np.ndarray:
        """Each group's, as `resampling.stability` has it. Dividing one changes no other's."""
        run = self.grouping.own_result if self.own is None else self.own.stored
        resolution = run.params.get("resolution") if run else 1.0
        resolution = None if resolution in (None, "auto") else float(resolution)
        codes, labels = self.grouping.codes, self._undivided()
        found = np.empty(len(self.grouping.names))
        of_labels = resampling.stability(
            self.embedding, labels, *self._search, resolution, most_cells
        )
        found[codes] = of_labels[labels]
        for lineage in self.lineages:
            division, own = lineage.division, codes[lineage.cells]
            parts, is_subtype = _from_zero(division.parts), np.isin(own, lineage.subtypes)
            of_parts = resampling.stability(
                division.embedding,
                labels := _from_zero(np.where(is_subtype, len(parts) + own, parts)),
                DEFAULT_N_NEIGHBORS - 1,
                Search(),
                division.resolution,
                MOST_CELLS_FOR_STABILITY,
            )
            found[own[is_subtype]] = of_parts[labels[is_subtype]]
        return found

    def confidence(self) -> np.ndarray:
        """Each cell's chance of staying in its cluster, times that of staying in its subtype."""
        scores = _chance_of_staying(self.cloud, self._undivided())
        for lineage in self.lineages:
            is_subtype = np.isin(lineage.labels, lineage.places)
            inner = _chance_of_staying(lineage.division.cloud, lineage.labels)
            scores[lineage.cells] *= np.where(is_subtype, inner, 1)
        return scores

    def _undivided(self) -> np.ndarray:
        """The labels, with subtypes put back into the clusters that they came from."""
        codes = self.grouping.codes
        labels = codes.copy()
        is_subtype = np.isin(codes, [group for each in self.lineages for group in each.subtypes])
        for lineage in reversed(self.lineages):  # the outermost has the last word
            parents = lineage.division.parents
            numbers = labels.max() + 2 + (0 if parents is None else parents.codes.astype(np.int64))
            cells = lineage.cells
            labels[cells] = np.where(is_subtype[cells], numbers, labels[cells])
        return _from_zero(labels)

    def _judge(self) -> Judge:
        if self.own is not None:
            return self.own.judge(self.grouping.codes)
        positions = inverse_permutation(Groups.of(label_copies(self.embedding)[0]).members)
        return Judge(self.cloud, positions, self._pieces(), self.grouping.codes)

    @property
    def _search(self) -> tuple[int, Search]:
        """How many other cells a neighbourhood has, and how to find them."""
        count, metric = self.graph_note.get("n_neighbors"), self.graph_note.get("metric")
        k = max(int(str(count or DEFAULT_N_NEIGHBORS)) - 1, 1)
        return k, Search(str(metric) if metric in METRICS else "euclidean")

    def _pieces(self) -> np.ndarray:
        """The groups themselves, or those that `tl.merge` made them from."""
        adata, codes = self.grouping.adata, self.grouping.codes
        record = adata.uns.get(self.grouping.column)
        source = loaded(record.get("merged_from")) if isinstance(record, Mapping) else None
        if isinstance(source, str) and source in adata.obs:
            pieces = as_labels(loaded(adata.obs[source])).codes[self.grouping.cells]
            if is_coarser(codes, pieces):
                return np.asarray(pieces, np.int64)
        return codes


def _from_zero(labels: np.ndarray) -> np.ndarray:
    return np.asarray(np.unique(labels, return_inverse=True)[1])


def _chance_of_staying(cloud: Cloud, labels: np.ndarray) -> np.ndarray:
    return np.asarray(chance_of_staying(cloud.affinity, cloud.by_node(labels))[cloud.node_of_cell])
