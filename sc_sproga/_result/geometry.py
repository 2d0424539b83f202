"""The embedding and the graph behind a stored result, for whatever needs more than its tree."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._adata.inputs.edges import batch_codes, choose_graph
from .._adata.inputs.plan import EmbeddingPlan
from .._adata.inputs.reading import read_embedding
from .._adata.inputs.stored_graph import StoredGraph, among
from .._adata.slots import without_unused
from ..core import checks
from ..core.cuts.division import Divider
from ..core.cuts.populations import Populations, populations_of_cells
from ..core.cuts.pruning import outline
from ..core.cuts.separation import Cloud
from ..core.evidence.verdicts import Judge
from ..core.fusion import cloud_of
from ..core.graph.adjacency import Adjacency
from ..core.graph.nodes import fingerprint, graph_of_nodes
from ..core.graph.weights import DEFAULT_N_NEIGHBORS, NeighborGraph
from ..core.groups import Groups
from ..core.layout import lay_out
from ..core.neighbors.search import Search, find_neighbors, nearest_neighbors
from ..core.thresholds import LEAST_DIP
from ..core.tree.ranked import Tree
from ..core.tree.subset import tree_of_remaining
from .divisions import Division, innermost
from .read import StoredResult
from .write import fits_probe


@dataclass(frozen=True)
class Geometry:
    """Everything here is over the cells `stored.cells`, and is read only when it is needed."""

    stored: StoredResult

    @cached_property
    def tree(self) -> Tree:
        """The tree of the cells that are there now."""
        stored = self.stored
        if not stored.is_subset:
            return stored.tree
        return tree_of_remaining(stored.tree, self.cell_affinity, stored.min_size)

    @cached_property
    def cloud(self) -> Cloud:
        tree = self.tree
        if tree.n_distinct == len(tree.positions):
            return cloud_of(self.embedding, self.cell_affinity, np.arange(tree.n_distinct))
        nodes = Groups.of(tree.runs(tree.n_distinct))
        return cloud_of(
            self.embedding[nodes.firsts],
            graph_of_nodes(self.cell_affinity, nodes.labels),
            nodes.labels,
        )

    @property
    def min_size(self) -> int:
        return self.stored.min_size

    def judge(self, labels: np.ndarray) -> Judge:
        """For sets of the groups in `labels`."""
        return Judge(self.cloud, self.tree.positions, self.pieces, labels, self.populations.labels)

    @cached_property
    def populations(self) -> Populations:
        return populations_of_cells(self.tree, self.cloud)

    @property
    def pieces(self) -> np.ndarray:
        return self.populations.pieces

    @cached_property
    def divider(self) -> Divider:
        stored = self.stored
        # One cell is no cluster to Scanpy's tools, unless the run asked for such clusters.
        return Divider(stored.tree, self._weights, stored.min_size, stored.given_min_size or 2)

    @cached_property
    def embedding(self) -> np.ndarray:
        """What the cells were fused on. PCs that were not stored are computed again."""
        stored, own_pcs = self.stored, f"{self.stored.key}_pcs"
        rep, count = stored.params.get("use_rep"), stored.params.get("n_pcs")
        if stored.batch_columns:
            rep = f"{stored.key}_corrected"
        elif rep is None and own_pcs in stored.adata.obsm:
            rep = own_pcs
        gone = (
            f"The result adata.uns[{stored.key!r}] was built on an embedding that is gone: use_rep"
        )
        is_plain_pca = "n_cells_for_axes" not in stored.record.get("input", {})
        plan = EmbeddingPlan(rep, None if count is None else int(count), gone, is_plain_pca)
        X = read_embedding(stored.adata, plan, stored.cells, lambda: stored.candidates).values
        if not self._is_as_in_the_run(X) and not (rep is None and stored.is_subset):
            name = "adata.X" if rep in (None, "X") else f"adata.obsm[{rep!r}]"
            checks.warn(
                f"{name} has changed since the result {stored.key!r} was built on it, so this "
                "judges the old tree on new coordinates. Run sc_sproga.tl.sproga again."
            )
        return X

    def _is_as_in_the_run(self, X: np.ndarray) -> bool:
        stored = self.stored
        if (probe := stored.record.get("probe")) is None:  # before 0.3, only whole ones are known
            noted, rep = stored.record.get("graph", {}), stored.params.get("use_rep")
            is_known = rep not in (None, "X") and noted.get("rep") == rep and not stored.is_subset
            return not is_known or noted.get("searched_on") in (None, fingerprint(X))
        return fits_probe(X, stored.tree, probe)

    @cached_property
    def _weights(self) -> sparse.csr_matrix:
        if self._entry is not None:
            return among(self._entry.connectivities(), self.stored.cells)
        return NeighborGraph(self._new_lists).filtered().graph.matrix()

    @cached_property
    def cell_affinity(self) -> Adjacency:
        if self._entry is None:
            return NeighborGraph(self._new_lists).affinity()
        if (lists := self._entry.neighbors(self.stored.cells)) is None:
            return Adjacency.of(self._weights, np.float32)
        return NeighborGraph(lists).affinity()

    @cached_property
    def map(self) -> np.ndarray:
        """The map of the cells. A subset has lost edges, so its neighbours are searched again.

        A subset that is one divided lineage is laid out on the embedding that divided it.
        """
        if (division := innermost(self.stored.divisions, self.stored.cells)) is not None:
            return division.map()
        is_given = self._entry is not None and not self._entry.holds_distances
        if self.stored.is_subset and not is_given:
            return lay_out(self.embedding, NeighborGraph(self._new_lists).affinity())
        return lay_out(self.embedding, self.cell_affinity)

    @cached_property
    def _new_lists(self) -> sparse.csr_matrix:
        noted = self.stored.record.get("graph", {})
        count = int(noted.get("n_neighbors", DEFAULT_N_NEIGHBORS))
        search = Search("cosine" if noted.get("metric") == "cosine" else "euclidean")
        used = self.stored.record.get("input")
        if used is None:  # as the release that stored the result did, so that its cuts stay
            return nearest_neighbors(self.embedding, max(count - 1, 1), search).lists
        column, adata = used.get("balanced_by"), self.stored.adata
        batches = batch_codes(adata, column, self.stored.cells) if column in adata.obs else None
        return find_neighbors(self.embedding, max(count - 1, 1), search, batches).lists

    @cached_property
    def _entry(self) -> StoredGraph | None:
        """The graph of the run, unless it has been removed, replaced or thinned out since."""
        stored = self.stored
        noted = stored.record.get("graph", {})
        expected = {
            "rep": stored.params.get("use_rep"),
            "n_cells": stored.record["tree"]["n_cells"],
            **{name: value for name, value in noted.items() if name != "key"},
        }
        # An earlier release did not note which graph a cut under another key came from.
        keys = [noted["key"]] if noted else [f"{stored.key}_neighbors", *stored.adata.uns]
        for entry in filter(None, (StoredGraph.find(stored.adata, key) for key in keys)):
            if entry.is_ours and all(
                entry.param(name) == value for name, value in expected.items()
            ):
                return entry if self._fits(entry) else None
        return None

    def _fits(self, entry: StoredGraph) -> bool:
        """A new search would change the cuts, so the stored edges are kept as long as they can."""
        stored, is_given = self.stored, entry.source == "given"
        if not stored.is_subset:
            return True
        if not is_given and not entry.holds_distances:
            return False
        return choose_graph(
            entry,
            stored.cells,
            (entry.n_neighbors or DEFAULT_N_NEIGHBORS) - 1,
            lambda: self.embedding,
            is_named=is_given,
            is_repeatable=False,
            is_restricted=True,
        ).is_taken


def whole_study(stored: StoredResult) -> StoredResult:
    """A result of `restrict_to` as a division of the run on all cells. Any other stays as it is.

    Where that run is gone, the division is added to the restricted result itself.
    """
    if "prefix" not in stored.params:
        return stored
    run, source = replace(stored, column=stored.key), stored.source
    if source is not None and not run.cells.any():
        return replace(whole_study(source), column=stored.column)
    geometry, parts = Geometry(run), without_unused(run.labels[run.cells]).codes.astype(np.int64)
    shape, parents = outline(run.tree, parts), None
    record = {
        "clusters": [str(stored.params["prefix"]).removesuffix(",")],
        "resolution": stored.params.get("resolution", "auto"),
        "order": shape.order,
        "ranks": shape.ranks,
    }
    if source is not None and stored.params.get("restricted_from", source.key) == source.key:
        parents = source.labels[run.cells]
    arrays = parts, geometry.pieces, geometry.tree.positions, geometry.embedding
    division = Division(
        record,
        run.cells,
        *arrays,
        parents,
        geometry.cell_affinity,
        LEAST_DIP,
        geometry.populations.labels,
    )
    whole = stored if source is None else whole_study(source)
    earlier = [] if source is None else whole.divisions
    divisions = [*earlier, division, *stored.divisions]
    return replace(whole, column=stored.column, given_divisions=divisions)
