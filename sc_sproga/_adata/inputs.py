"""From a tool's arguments to arrays: which genes, which embedding and which graph."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..core import checks
from ..core.clustering import require_joint_memory
from ..core.graph import (
    DEFAULT_N_NEIGHBORS,
    EDGE_FILTERS,
    EDGE_WEIGHTS,
    CellGraph,
    graph_as_given,
    graph_from_neighbors,
)
from ..core.norms import edge_lengths
from ..core.search import EXACT_SEARCH_LIMIT, nearest_neighbors
from .expression import Expression, GeneMask
from .graph_entry import GraphEntry, graph_changes
from .slots import Changes, lookup

DEFAULT_GRAPH_KEY = "sproga_neighbors"
DEFAULT_N_TOP_GENES = 2000
_DEFAULT_N_PCS = 50
# Subsetting cells thins a stored graph. With less than this share of it left, it is rebuilt.
_INTACT_SHARE = 0.9


@dataclass(frozen=True)
class InputOptions:
    """The arguments that pick the input, under their public names."""

    use_rep: str | None = None
    n_pcs: int | None = None
    layer: str | None = None
    mask_var: GeneMask = ...
    n_top_genes: int = DEFAULT_N_TOP_GENES
    n_neighbors: int | None = None
    edge_filter: str | None = "local"
    neighbors_key: str | None = None
    obsp: str | None = None
    adjacency: Any = None
    random_state: int = 0
    weights: str | None = None
    """Set by `pp.neighbors` alone; other tools inherit it from the graph that it stored."""
    phi: float | None = None

    def __post_init__(self) -> None:
        checks.optional_whole("n_pcs", self.n_pcs, 0)
        checks.whole("n_top_genes", self.n_top_genes)
        checks.optional_whole("n_neighbors", self.n_neighbors, 2)
        checks.whole("random_state", self.random_state, 0)
        checks.one_of("edge_filter", self.edge_filter, EDGE_FILTERS)
        if self.weights is not None:
            checks.one_of("weights", self.weights, EDGE_WEIGHTS)
        checks.at_most_one(obsp=self.obsp, neighbors_key=self.neighbors_key)
        for name in ("adjacency", "obsp", "neighbors_key"):
            checks.at_most_one(**{name: getattr(self, name), "n_neighbors": self.n_neighbors})
        if self.use_rep == "X" and self.n_pcs:
            raise ValueError("use_rep='X' fuses on the genes themselves, so leave n_pcs unset.")
        if self.n_pcs == 0 and self.use_rep not in (None, "X"):
            raise ValueError(f"n_pcs=0 means X, but use_rep is {self.use_rep!r}. Pass only one.")

    @property
    def joint(self) -> bool:
        return self.use_rep == "X" or self.n_pcs == 0

    @property
    def picks_genes(self) -> bool:
        """Whether a matrix is asked for that stored PCs and graphs cannot be known to reflect."""
        usual_mask = self.mask_var is ... and self.n_top_genes == DEFAULT_N_TOP_GENES
        return self.layer is not None or not usual_mask


class Embedding(NamedTuple):
    """What is fused: `rep` is a key of `obsm`, "X" for the genes, or `None` for our own PCs."""

    values: np.ndarray
    rep: str | None


class Inputs(NamedTuple):
    expression: Expression
    embedding: Embedding
    graph_slots: Changes


def read_inputs(
    adata: AnnData, options: InputOptions, graph_key: str, cells: np.ndarray | None = None
) -> tuple[Inputs, CellGraph]:
    """Check and read everything that a run needs, and change nothing."""
    expression = Expression.of(adata, options.layer, cells)
    given = _given_graph(adata, options)
    guide = _guiding_graph(adata, options, graph_key) if given is None else None
    expression = expression.masked(adata, options.mask_var, options.n_top_genes)
    if options.joint:
        require_joint_memory(*expression.shape)
    expression.check_values()
    # A graph without distances says nothing of its embedding, but Scanpy's entry may.
    embedding = _read_embedding(adata, options, expression, guide or _scanpy_graph(adata, options))

    source, neighbors = "given", None
    if given is None:
        source, neighbors = _neighbor_lists(adata, options, embedding, guide, graph_key, cells)
        given = guide.connectivities() if guide and neighbors is None else None
    recipe = _recipe(options, guide, graph_key)
    if given is None:
        graph = graph_from_neighbors(
            neighbors, recipe["edge_filter"], recipe["weights"], recipe["phi"]
        )
        count = int(np.diff(neighbors.indptr).max())  # type: ignore[union-attr]
    else:
        graph = graph_as_given(given if cells is None else given[cells][:, cells], embedding.values)
        count, recipe = len(graph.lengths) // len(embedding.values), {}

    params = recipe | {
        "n_neighbors": count + 1,
        "method": "umap",  # what sc.tl.umap expects; it takes the weights as they are
        "metric": guide.param("metric") if guide and source == "stored" else "euclidean",
        "use_rep": embedding.rep or "X",
        "n_pcs": embedding.values.shape[1] if embedding.rep not in (None, "X") else None,
        "random_state": options.random_state,
        "rep": embedding.rep,
        "n_dimensions": embedding.values.shape[1],
        "n_cells": len(embedding.values),
        "source": source,
    }
    if recipe:
        params["edge_filter"] = recipe["edge_filter"] or "none"
    slots = graph_changes(graph_key, graph, neighbors, params, expression.cells)
    return Inputs(expression, embedding, slots), graph


def _given_graph(adata: AnnData, options: InputOptions) -> sparse.csr_matrix | None:
    if options.adjacency is not None:
        return checks.graph_matrix("adjacency", options.adjacency, adata.n_obs)
    if options.obsp is not None:
        matrix = lookup(adata, "obsp", options.obsp, "obsp")
        return checks.graph_matrix(f"adata.obsp[{options.obsp!r}]", matrix, adata.n_obs)
    return None


def _guiding_graph(adata: AnnData, options: InputOptions, graph_key: str) -> GraphEntry | None:
    """The stored graph whose settings fill in the arguments left unset.

    That is the one named, else one that `pp.neighbors` prepared, else Scanpy's. A graph that a
    clustering run left behind is only a cache, so that a result never depends on earlier runs.
    """
    if options.neighbors_key is not None:
        return GraphEntry.named(adata, options.neighbors_key)
    for entry in _our_graphs(adata, graph_key) if options.weights is None else ():
        same_filter = entry.param("edge_filter") == (options.edge_filter or "none")
        if entry.param("prepared") and same_filter and _agrees(entry, options):
            return entry
    return _scanpy_graph(adata, options)


def _our_graphs(adata: AnnData, graph_key: str) -> list[GraphEntry]:
    found = (GraphEntry.find(adata, key) for key in dict.fromkeys([graph_key, DEFAULT_GRAPH_KEY]))
    return [entry for entry in found if entry and entry.is_ours]


def _scanpy_graph(adata: AnnData, options: InputOptions) -> GraphEntry | None:
    entry = GraphEntry.find(adata, "neighbors")
    return entry if entry and _agrees(entry, options) else None


def _width(entry: GraphEntry) -> int | None:
    """How many dimensions of its embedding a graph was built on."""
    stored = entry.adata.obsm.get(entry.rep) if entry.rep else None
    whole = None if stored is None else stored.shape[1]
    return entry.param("n_dimensions") or entry.param("n_pcs") or whole


def _agrees(entry: GraphEntry, options: InputOptions) -> bool:
    """Whether the arguments ask for nothing that the stored graph is not."""
    rep = "X" if options.joint else options.use_rep
    on_own_genes = rep in (None, "X") and options.picks_genes
    return (
        rep in (None, entry.rep)
        and not (on_own_genes and not (entry.is_ours and entry.rep in (None, "X")))
        and options.n_neighbors in (None, entry.param("n_neighbors"))
        and options.n_pcs in (None, 0, _width(entry))
    )


def _read_embedding(
    adata: AnnData, options: InputOptions, expression: Expression, guide: GraphEntry | None
) -> Embedding:
    if options.joint:
        return Embedding(expression.dense(), "X")
    rep, count, argument = options.use_rep, options.n_pcs, "use_rep"
    if rep is None and guide is not None:
        argument = (
            f"The graph adata.uns[{guide.key!r}] was built on an embedding that is gone: use_rep"
        )
        if guide.rep != "X":
            rep, count = guide.rep, count or _width(guide)
    elif rep is None and not options.picks_genes and "X_pca" in adata.obsm:
        rep = "X_pca" if (count or 0) <= adata.obsm["X_pca"].shape[1] else None
    if rep is None:
        return Embedding(expression.principal_components(count or _DEFAULT_N_PCS), None)

    values = checks.matrix(f"adata.obsm[{rep!r}]", lookup(adata, "obsm", rep, argument))
    if count is None and guide is not None and guide.rep == rep:
        count = _width(guide)
    if options.n_pcs is not None and options.n_pcs > values.shape[1]:
        raise ValueError(
            f"n_pcs={options.n_pcs}, but adata.obsm[{rep!r}] has only {values.shape[1]} columns. "
            "Lower n_pcs, or compute more."
        )
    values = values if expression.cells.all() else values[expression.cells]
    return Embedding(np.ascontiguousarray(values[:, :count]), rep)


def _recipe(options: InputOptions, guide: GraphEntry | None, graph_key: str) -> dict[str, Any]:
    """How neighbour lists become a weighted graph."""
    if options.weights is not None:
        prepared = {"weights": options.weights, "phi": options.phi, "prepared": True}
        return {"edge_filter": options.edge_filter} | prepared
    if guide is None or not guide.is_ours:
        return {"edge_filter": options.edge_filter, "weights": "unit", "phi": None}
    edge_filter = (
        guide.param("edge_filter") if options.edge_filter == "local" else options.edge_filter
    )
    return {
        "edge_filter": None if edge_filter == "none" else edge_filter,
        "weights": guide.param("weights"),
        "phi": guide.param("phi"),
        "prepared": guide.param("prepared") if guide.key == graph_key else None,
    }


def _neighbor_lists(
    adata: AnnData,
    options: InputOptions,
    embedding: Embedding,
    guide: GraphEntry | None,
    graph_key: str,
    cells: np.ndarray | None,
) -> tuple[str, sparse.csr_matrix | None]:
    """Where the lists come from, and the lists; none if the guide is to be used as it is."""
    X, named = embedding.values, options.neighbors_key is not None
    count = options.n_neighbors or (guide and guide.param("n_neighbors")) or DEFAULT_N_NEIGHBORS
    n_others = int(np.clip(count - 1, 1, len(X) - 1))
    if cells is None:
        if guide and not named and guide.param("source") in ("stored", "given"):
            guide = (
                _scanpy_graph(adata, options) or guide
            )  # prepared from Scanpy's, which may be newer
        if not named and (guide is None or guide.is_ours or guide.is_plain_search):
            for entry in _our_graphs(adata, graph_key):
                if (lists := _if_still_valid(entry, X, n_others, options.random_state)) is not None:
                    return "search", lists
        if guide is not None and (named or guide.param("source") != "search"):
            lists = guide.neighbors()
            if lists is None:
                return "given", None
            full = n_others if guide.param("n_neighbors") else np.diff(lists.indptr).max()
            thinned = lists.nnz < _INTACT_SHARE * full * len(X)
            if named or not (thinned and guide.is_plain_search):
                return guide.param("source") or "stored", lists
    elif named and guide is not None and guide.neighbors() is None:
        return "given", None
    return "search", nearest_neighbors(X, n_others, options.random_state)


def _if_still_valid(
    entry: GraphEntry, X: np.ndarray, n_others: int, random_state: int
) -> sparse.csr_matrix | None:
    """The lists of an earlier search, if every distance in them still holds in `X`."""
    same_seed = len(X) <= EXACT_SEARCH_LIMIT or entry.param("random_state") == random_state
    if entry.param("source") != "search" or entry.param("n_cells") != len(X) or not same_seed:
        return None
    lists = entry.neighbors()
    if lists is None or lists.shape[0] != len(X) or (np.diff(lists.indptr) != n_others).any():
        return None
    heads = np.repeat(np.arange(len(X), dtype=np.int32), n_others)
    lengths = edge_lengths(X, heads, lists.indices, 2.0)
    return lists if np.allclose(lengths, lists.data, rtol=1e-6, atol=0) else None
