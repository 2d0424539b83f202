"""A neighbour graph as Scanpy stores it: an entry in `uns`, and matrices in `obsp`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from ...core import checks
from ...core.graph.adjacency import Adjacency
from ...core.graph.weights import CellGraph, NeighborGraph, nearest_first
from .. import scanpy_parts
from ..same_embedding import SearchTrace
from ..slots import Changes, loaded, lookup, without_none
from .embeddings import plain_pcs, width_of
from .options import DEFAULT_N_PCS

_SAMPLED_ROWS = 20
_MATRICES = ("connectivities", "distances", "unfiltered", "affinities")
_METRIC_SYNONYMS = {"l2": "euclidean", "angular": "cosine"}


class Weighting(NamedTuple):
    """How neighbour lists become a weighted graph."""

    edge_filter: str | None
    weights: str = "unit"
    phi: float | None = None


@dataclass(frozen=True, eq=False)
class StoredGraph:
    """A graph of Scanpy's or ours, with its settings. A setting that is not stored is `None`."""

    adata: AnnData
    key: str
    entry: Mapping[str, Any]

    @classmethod
    def find(cls, adata: AnnData, key: str) -> "StoredGraph | None":
        entry = adata.uns.get(key, {} if key == "neighbors" else None)
        if not isinstance(entry, Mapping):
            return None
        found = cls(adata, key, entry)
        return found if found._slot("connectivities") or found._slot("distances") else None

    @classmethod
    def named(cls, adata: AnnData, key: str) -> "StoredGraph":
        if isinstance(key, str) and key not in adata.uns and (owner := cls.owning(adata, key)):
            return owner
        if key != "neighbors":
            lookup(adata, "uns", key, "neighbors_key")
        if (found := cls.find(adata, key)) is None:
            raise KeyError(
                f"neighbors_key={key!r} names no graph that is in adata.obsp. Run sc.pp.neighbors "
                f"with key_added={key!r} first."
            )
        return found

    @classmethod
    def owning(cls, adata: AnnData, matrix_key: str) -> "StoredGraph | None":
        """The graph to which `obsp[matrix_key]` belongs."""
        entries = filter(None, (cls.find(adata, key) for key in ("neighbors", *adata.uns)))
        return next((entry for entry in entries if matrix_key in map(entry._slot, _MATRICES)), None)

    @classmethod
    def prepared_at(cls, adata: AnnData, key: str) -> "StoredGraph | None":
        """The graph that `pp.neighbors` stored under `key`, even if a run has set it aside."""
        found = cls.find(adata, key)
        if found and found.is_ours and (aside := _plain(found.entry.get("prepared_key"))):
            found = cls.find(adata, aside)
        return found if found and found.is_ours and found.param("prepared") else None

    @cached_property
    def params(self) -> Mapping[str, Any]:
        params = loaded(self.entry.get("params"))
        return params if isinstance(params, Mapping) else {}

    def param(self, name: str) -> Any:
        """A setting as one plain value, or `None` if it is missing or differs between batches."""
        return _plain(self.params.get(name))

    def text(self, name: str) -> str | None:
        return value if isinstance(value := self.param(name), str) else None

    def count(self, name: str) -> int | None:
        value = self.param(name)
        is_number = isinstance(value, int | float) and 0 <= value < np.inf
        return int(value) if is_number else None

    @property
    def source(self) -> str | None:
        """How our graph was made: by a "search", from a "stored" graph, or from "given" weights."""
        return source if (source := self.text("source")) in ("search", "stored", "given") else None

    @property
    def is_ours(self) -> bool:
        return self.source is not None

    @property
    def title(self) -> str:
        owner = "the graph of sc_sproga.pp.neighbors" if self.is_ours else "Scanpy's graph"
        return f"{owner} (uns[{self.key!r}])"

    @property
    def n_neighbors(self) -> int | None:
        return self.count("n_neighbors")

    @property
    def metric(self) -> str:
        name = "euclidean" if self.params.get("metric") is None else self.text("metric")
        return "custom" if name is None else _METRIC_SYNONYMS.get(name, name)

    @property
    def weighting(self) -> Weighting | None:
        if not self.is_ours:
            return None
        edge_filter, weights = self.text("edge_filter") or "local", self.text("weights") or "unit"
        return Weighting(None if edge_filter == "none" else edge_filter, weights, self.param("phi"))

    @property
    def chose_dimensions(self) -> bool:
        """Whether `n_dimensions` was a choice, and not merely the width of the embedding."""
        if not self.is_ours or self.rep == "X":
            return self.rep != "X" and bool(self.count("n_pcs"))
        adata = self.adata
        if self.rep is None:
            return self.n_dimensions not in (DEFAULT_N_PCS, adata.n_vars, adata.n_obs - 1)
        return self.n_dimensions != width_of(adata, self.rep)

    @cached_property
    def rep(self) -> str | None:
        """The key of `obsm` that the graph was built on, "X", or `None` for our own PCs."""
        if self.is_ours:
            return self.text("rep")
        if (named := self.text("use_rep")) or self.count("n_pcs") == 0:
            return named or "X"
        pcs = plain_pcs(self.adata)
        if pcs is None or self.text("layer"):
            return "X"
        # Scanpy takes X itself where it has few features. But genes may have been dropped since.
        scanpy = scanpy_parts.imported()
        few = scanpy.settings.N_PCS if scanpy else DEFAULT_N_PCS
        if self.adata.n_vars > few or self._lists is None or not self.holds_distances:
            return pcs
        embedding = checks.matrix(f"adata.obsm[{pcs!r}]", loaded(self.adata.obsm[pcs]))
        metric = "cosine" if self.metric == "cosine" else "euclidean"
        trace = SearchTrace(None, self._lists[:_SAMPLED_ROWS], metric)
        embedding = np.ascontiguousarray(embedding[:, : self.count("n_pcs")])
        return pcs if trace.fits(embedding, rtol=1e-3, atol=1e-3) else "X"

    @property
    def n_dimensions(self) -> int | None:
        """How many dimensions of its embedding the graph was built on."""
        return self.count("n_dimensions") or self.count("n_pcs") or width_of(self.adata, self.rep)

    @cached_property
    def holds_distances(self) -> bool:
        """Whether the slot for distances really holds distances between expression profiles.

        Seurat's exports keep similarities there, and Squidpy keeps distances in the tissue.
        """
        if self._lists is None or not self._lists.nnz:
            return False
        if self.is_ours:
            return True
        values = self._lists.data
        # Rounding can leave a cell a little apart from itself, but not as far as its neighbours.
        is_like_itself = np.median(self._lists.diagonal()) > 0.5 * values.max()
        is_binary = values.min() == values.max() == 1
        is_seurats = self.text("method") in ("snn", "nn")
        return not (is_like_itself or is_binary or is_seurats or "coord_type" in self.params)

    @property
    def is_search(self) -> bool:
        """Whether the graph came from a search in one embedding."""
        is_joint = isinstance(self.params.get("use_rep"), Mapping)
        return self.holds_distances and not is_joint and self.param("is_search") is not False

    @property
    def is_balanced(self) -> bool:
        """Whether each cell has neighbours from every batch, as in BBKNN."""
        return any(name in self.params for name in ("bbknn", "neighbors_within_batch", "balanced"))

    @property
    def balanced_by(self) -> str | None:
        """The column of `obs` with the batches of a balanced graph, if it is still there."""
        bbknn = self.params.get("bbknn")
        noted = _plain(bbknn.get("batch_key")) if isinstance(bbknn, Mapping) else None
        column = noted or self.text("balanced_by") or self.text("batch")
        if not self.is_balanced or not isinstance(column, str):
            return None
        names = column, column.removeprefix("obs.")
        return next((name for name in names if name in self.adata.obs), None)

    def _slot(self, kind: str) -> str | None:
        """The key of one matrix in `obsp`.

        In our graphs, `connectivities_key` names the unfiltered graph, for Scanpy's tools. So we
        look up our own matrices by their fixed names.
        """
        if self.is_ours and f"{self.key}_{kind}" in self.adata.obsp:
            return f"{self.key}_{kind}"
        usual = kind if self.key == "neighbors" else f"{self.key}_{kind}"
        key = _plain(self.entry.get(f"{kind}_key")) or usual
        return key if key in self.adata.obsp else None

    def _matrix(self, key: str) -> sparse.csr_matrix:
        matrix = loaded(self.adata.obsp[key])
        return checks.graph_matrix(f"adata.obsp[{key!r}]", matrix, self.adata.n_obs)

    @cached_property
    def _lists(self) -> sparse.csr_matrix | None:
        key = self._slot("unfiltered" if self.is_ours else "distances")
        return None if key is None else self._matrix(key)

    def connectivities(self) -> sparse.csr_matrix:
        return self._matrix(self._slot("connectivities") or str(self._slot("distances")))

    def neighbors(self, cells: np.ndarray | None = None) -> sparse.csr_matrix | None:
        """The unfiltered neighbour lists, of all cells or among `cells`, if there are distances."""
        if not self.holds_distances:
            return None
        # Scanpy's count includes the cell itself, and some search methods store one more.
        count = self.n_neighbors
        lists = self._lists if cells is None else among(self._lists, cells)
        return nearest_first(lists, max(count - 1, 1) if count else None)


def among(graph: sparse.csr_matrix, cells: np.ndarray) -> sparse.csr_matrix:
    """The graph among the cells in the mask `cells`."""
    return graph if cells.all() else graph[cells][:, cells]


def _plain(value: Any) -> Any:
    """Files from R and from old versions hold each setting in an array of one."""
    if isinstance(value, np.ndarray | np.generic | list | tuple) and np.size(value) == 1:
        value = np.asarray(value).item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str | int | float) else None


def graph_changes(
    key: str,
    graph: CellGraph,
    params: Mapping[str, Any],
    cells: np.ndarray,
    displaced: StoredGraph | None,
) -> Changes:
    """The slots of one of our graphs. They share the arrays of `graph`.

    Cells outside the mask `cells` get no edges. The `displaced` graph of `pp.neighbors` moves to
    another key, so that later runs still start from it.
    """
    fusion, lengths = graph.filtered()
    matrices = {
        "connectivities": fusion._replace(
            weights=fusion.weights.astype(np.float32, copy=False)
        ).matrix(),
        "distances": Adjacency(fusion.indptr.copy(), fusion.indices.copy(), lengths).matrix(),
        "unfiltered": graph.lists if isinstance(graph, NeighborGraph) else None,
        "affinities": graph.affinity().matrix() if isinstance(graph, NeighborGraph) else None,
    }
    present = without_none(matrices)
    entry = _entry(key, present, without_none(params))
    changes: Changes = {("obsp", f"{key}_{kind}"): None for kind in matrices}
    changes |= {
        ("obsp", f"{key}_{kind}"): _spread(matrix, cells) for kind, matrix in present.items()
    }
    if key == "neighbors":  # Scanpy's default graph has no prefix, whatever its entry says
        for kind in ("connectivities", "distances"):
            entry[f"{kind}_key"], changes["obsp", kind] = kind, changes["obsp", f"{key}_{kind}"]
    if displaced is not None:
        entry["prepared_key"] = f"{key}_prepared"
    return _set_aside(f"{key}_prepared", displaced) | changes | {("uns", key): entry}


def _set_aside(key: str, graph: StoredGraph | None) -> Changes:
    """The slots of `graph` under `key`; without one, the removal of whatever was set aside."""
    changes: Changes = {("obsp", f"{key}_{kind}"): None for kind in _MATRICES}
    if graph is None:
        return changes | {("uns", key): None}
    slots = without_none({kind: graph._slot(kind) for kind in _MATRICES})
    changes |= {("obsp", f"{key}_{kind}"): graph._matrix(slot) for kind, slot in slots.items()}
    return changes | {("uns", key): _entry(key, slots, dict(graph.params))}


def _entry(key: str, kinds: Collection[str], params: Mapping[str, Any]) -> dict[str, Any]:
    """The entry in `uns`. It names the unfiltered graph, as Scanpy needs an edge at every cell."""
    entry: dict[str, Any] = {f"{kind}_key": f"{key}_{kind}" for kind in kinds}
    if "affinities" in kinds:
        entry["connectivities_key"] = entry.pop("affinities_key")
        entry["distances_key"] = entry["unfiltered_key"]
    return entry | {"params": params}


def _spread(matrix: sparse.csr_matrix, cells: np.ndarray) -> sparse.csr_matrix:
    """A matrix over all cells, with the stored zeros of `matrix`."""
    if cells.all():
        return matrix
    indptr = matrix.indptr[np.concatenate([[0], cells.cumsum()])]
    indices = np.flatnonzero(cells).astype(np.int32)[matrix.indices]
    return sparse.csr_matrix((matrix.data, indices, indptr), shape=(len(cells), len(cells)))
