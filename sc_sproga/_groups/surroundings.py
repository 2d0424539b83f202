"""The embedding and the graph on which the groups of a column are judged."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._adata.inputs.options import DEFAULT_GRAPH_KEY, InputOptions
from .._adata.inputs.reading import read_inputs
from .._adata.reporting import log
from .._adata.result.geometry import Geometry
from .._adata.result.read import StoredResult, is_result
from .._adata.slots import as_labels, loaded
from ..core.cuts.separation import Cloud
from ..core.evidence.verdicts import Judge
from ..core.fusion import cloud_of
from ..core.graph.nodes import graph_of_nodes, label_copies
from ..core.graph.weights import DEFAULT_N_NEIGHBORS
from ..core.groups import Groups, inverse_permutation
from ..core.neighbors.metric import METRICS
from ..core.neighbors.search import Search
from .grouping import Grouping, is_coarser, warn_if_corrected_away


@dataclass(frozen=True)
class Surroundings:
    """Over the cells that have a label."""

    grouping: Grouping
    cloud: Cloud
    embedding: np.ndarray
    graph_note: Mapping[str, object]
    own: Geometry | None
    """That of the result whose clusters these are."""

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
        if run and (is_own or is_lent) and use_rep is None and neighbors_key is None:
            relabelled = replace(run, column=grouping.column)
            if (relabelled.cells == grouping.cells).all():
                if not is_own:
                    warn_if_corrected_away(grouping, run)
                geometry, note = Geometry(relabelled), run.record.get("graph", {})
                return cls(
                    grouping, geometry.cloud, geometry.embedding, note, geometry if is_own else None
                )
        options = InputOptions(use_rep=use_rep, neighbors_key=neighbors_key)
        cells = None if grouping.cells.all() else grouping.cells
        inputs = read_inputs(grouping.adata, options, DEFAULT_GRAPH_KEY, cells)
        source = (inputs.embedding.rep or "").removesuffix("_corrected")
        if not is_own and source != inputs.embedding.rep and is_result(grouping.adata, source):
            warn_if_corrected_away(grouping, StoredResult.open(grouping.adata, source))
        log(f"    {inputs.facts['summary'].replace('Fused', 'Judged', 1)}")
        nodes, firsts = label_copies(X := inputs.fused)
        cloud = cloud_of(X[firsts], graph_of_nodes(inputs.graph.affinity(), nodes), nodes)
        return cls(grouping, cloud, X, inputs.graph_note, None)

    def judge(self) -> Judge:
        if self.own is not None:
            return self.own.judge(self.grouping.codes)
        positions = inverse_permutation(Groups.of(label_copies(self.embedding)[0]).members)
        return Judge(self.cloud, positions, self._pieces(), self.grouping.codes)

    @property
    def search(self) -> tuple[int, Search]:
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
