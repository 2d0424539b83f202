"""The embedding and the graph behind a stored result, for whatever needs more than its tree."""

# The subclasses of `Level` compute its attributes when they are first read.
# mypy: disable-error-code="override"

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._adata.inputs.edges import batch_codes, choose_graph
from .._adata.inputs.plan import EmbeddingPlan
from .._adata.inputs.reading import read_embedding
from .._adata.inputs.stored_graph import StoredGraph, among
from .._adata.same_embedding import SearchTrace
from .._adata.slots import as_labels, loaded, without_none, without_unused
from ..core import checks
from ..core.cuts.division import Divider
from ..core.cuts.populations import Populations, populations_of_cells
from ..core.cuts.pruning import outline
from ..core.cuts.separation import EmbeddedGraph
from ..core.fusion import cloud_of
from ..core.graph.adjacency import Adjacency
from ..core.graph.nodes import graph_of_nodes
from ..core.graph.weights import DEFAULT_N_NEIGHBORS, NeighborGraph
from ..core.groups import Groups
from ..core.layout import lay_out
from ..core.neighbors.search import find_neighbors, nearest_neighbors
from ..core.tree.ranked import Tree
from ..core.tree.subset import tree_of_remaining
from .hierarchy import Level
from .schema import GraphNote, LevelRecord

if TYPE_CHECKING:
    from .read import StoredResult


@dataclass
class Geometry(Level):
    """The level of a run. Everything is over `stored.cells`, and read only when it is needed."""

    stored: "StoredResult"

    def __post_init__(self) -> None:
        self.cells, self.graph_note = self.stored.cells, self.stored.record.graph or GraphNote()

    @cached_property
    def parts(self) -> np.ndarray:
        labels = as_labels(self.stored.slot("obs"))[self.cells]
        return np.asarray(np.unique(labels.codes, return_inverse=True)[1])

    @cached_property
    def record(self) -> LevelRecord:
        """How the run divided its cells. Only a run with `restrict_to` needs this."""
        stored, params = self.stored, self.stored.params
        clusters = [str(params.prefix).removesuffix(",")]
        if params.restricted_from != stored.key and params.restricted_from in stored.adata.obs:
            former = as_labels(loaded(stored.adata.obs[params.restricted_from]))[self.cells]
            clusters = list(without_unused(former).categories)
        shape = outline(stored.tree, self.parts)
        cut = params.resolution, params.n_clusters
        return LevelRecord(np.array(clusters, object), shape.order, shape.ranks, *cut)

    @cached_property
    def positions(self) -> np.ndarray:
        return self.tree.positions

    @cached_property
    def tree(self) -> Tree:
        """The tree of the cells that are there now."""
        stored = self.stored
        if not stored.is_subset:
            return stored.tree
        return tree_of_remaining(stored.tree, self.cell_affinity, stored.min_size)

    @cached_property
    def cloud(self) -> EmbeddedGraph:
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

    @cached_property
    def _automatic_cut(self) -> Populations:
        return populations_of_cells(self.tree, self.cloud)

    @property
    def populations(self) -> np.ndarray:
        return self._automatic_cut.labels

    @property
    def pieces(self) -> np.ndarray:
        return self._automatic_cut.pieces

    @cached_property
    def divider(self) -> Divider:
        stored = self.stored
        # One cell is no cluster to Scanpy's tools, unless the run asked for such clusters.
        return Divider(
            stored.tree, self._weights, stored.min_size, stored.params.min_cluster_size or 2
        )

    @cached_property
    def embedding(self) -> np.ndarray:
        """What the cells were fused on. PCs that were not stored are computed again."""
        stored, own_pcs = self.stored, f"{self.stored.key}_pcs"
        rep, count = stored.params.use_rep, stored.params.n_pcs
        if stored.batch_columns:
            rep = f"{stored.key}_corrected"
        elif rep is None and own_pcs in stored.adata.obsm:
            rep = own_pcs
        gone = (
            f"The result adata.uns[{stored.key!r}] was built on an embedding that is gone: use_rep"
        )
        is_plain_pca = not (stored.record.input and stored.record.input.n_cells_for_axes)
        plan = EmbeddingPlan(rep, count, gone, is_plain_pca)
        X = read_embedding(stored.adata, plan, stored.cells, lambda: stored.candidates).values
        if not self._is_as_in_the_run(X) and not (rep is None and stored.is_subset):
            name = "adata.X" if rep in (None, "X") else f"adata.obsm[{rep!r}]"
            checks.warn(
                f"{name} has changed since the result {stored.key!r} was built on it, so this "
                "judges the old tree on new coordinates. Run sc_sproga.tl.sproga again."
            )
        return X

    def _is_as_in_the_run(self, X: np.ndarray) -> bool:
        stored, rep = self.stored, self.stored.params.use_rep
        if stored.record.probe is not None:
            return stored.record.probe.fits(X, stored.tree)
        # Releases before 0.3 kept no probe, and only a fingerprint of all cells.
        is_known = rep not in (None, "X") and self.graph_note.rep == rep and not stored.is_subset
        return not is_known or SearchTrace(self.graph_note.searched_on).fits(X)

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
        for level in reversed(self.stored.divisions):
            if level.cells[self.cells].all() and not isinstance(level, Geometry):
                return level.map
        is_given = self._entry is not None and not self._entry.holds_distances
        if self.stored.is_subset and not is_given:
            return lay_out(self.embedding, NeighborGraph(self._new_lists).affinity())
        return lay_out(self.embedding, self.cell_affinity)

    @cached_property
    def _new_lists(self) -> sparse.csr_matrix:
        used, adata = self.stored.record.input, self.stored.adata
        # Search as the release that stored the result did, so that its cuts stay the same.
        if used is None:
            return nearest_neighbors(self.embedding, *self.search).lists
        column = used.balanced_by
        batches = batch_codes(adata, str(column), self.cells) if column in adata.obs else None
        return find_neighbors(self.embedding, *self.search, batches).lists

    @cached_property
    def _entry(self) -> StoredGraph | None:
        """The graph of the run, unless it has been removed, replaced or thinned out since."""
        stored, noted = self.stored, without_none(vars(self.graph_note))
        # An earlier release did not note which graph a cut under another key came from.
        keys = [noted.pop("key")] if noted else [f"{stored.key}_neighbors", *stored.adata.uns]
        expected = {"rep": stored.params.use_rep, "n_cells": stored.record.tree.n_cells, **noted}
        for entry in filter(None, (StoredGraph.find(stored.adata, key) for key in keys)):
            if entry.is_ours and all(
                entry.param(name) == value for name, value in expected.items()
            ):
                return entry if self._fits(entry) else None
        return None

    def _fits(self, entry: StoredGraph) -> bool:
        """Whether the stored edges still serve. A new search would change the cuts."""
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
