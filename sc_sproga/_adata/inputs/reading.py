"""Reading what `plan` has chosen: the genes, the embedding and the graph of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from ...core import checks
from ...core.fusion import require_run_memory
from ...core.graph.lengths import edge_lengths
from ...core.graph.search import (
    EXACT_SEARCH_LIMIT,
    Search,
    distances_for,
    nearest_neighbors,
    points_for,
)
from ...core.graph.weights import CellGraph, GivenGraph, NeighborGraph
from ...core.joint import require_joint_memory
from ..matrix import storage
from ..matrix.expression import Expression
from ..slots import Changes, loaded, lookup, without_none
from .graph_entry import GraphEntry, among, graph_changes
from .options import InputOptions
from .plan import EmbeddingPlan, Plan, make_plan
from .workers import run_on_dask

_DEFAULT_N_PCS = 50
# Subsetting cells thins a stored graph. With less than this share of it left, it is rebuilt.
_INTACT_SHARE = 0.9
_ROWS_CHECKED_AT_ONCE = 100_000


class Embedding(NamedTuple):
    """What is fused: `rep` is a key of `obsm`, "X" for the genes, or `None` for our own PCs."""

    values: np.ndarray
    rep: str | None


class Inputs(NamedTuple):
    expression: Expression
    embedding: Embedding
    graph: CellGraph
    graph_key: str
    graph_params: dict[str, Any]

    def graph_slots(self) -> Changes:
        """To be called last: the slots are large, and take over arrays of the graph."""
        return graph_changes(self.graph_key, self.graph, self.graph_params, self.expression.cells)

    @property
    def graph_note(self) -> dict[str, Any]:
        """What a result keeps in order to find this graph again, and to know it."""
        names = ("n_neighbors", "n_dimensions", "metric")
        return {"key": self.graph_key} | without_none(
            {name: self.graph_params[name] for name in names}
        )

    @property
    def own_pcs(self) -> np.ndarray | None:
        """The embedding, if it was computed here and is more than a copy of a few genes."""
        values, rep = self.embedding
        return values if rep is None and values.shape[1] < len(self.expression.genes) else None


class _Edges(NamedTuple):
    """Neighbour lists from a "search" or a "stored" graph, or weights to use as "given"."""

    source: str
    matrix: sparse.csr_matrix
    metric: str | None = "euclidean"
    recall: float | None = None


def read_inputs(
    adata: AnnData, options: InputOptions, graph_key: str, cells: np.ndarray | None = None
) -> Inputs:
    """Check and read everything that a run needs, and change nothing."""
    expression = Expression.of(adata, options.layer, cells)
    given = _given_weights(adata, options)
    plan = make_plan(adata, options, graph_key, restricted=cells is not None)
    expression = expression.masked(adata, options.mask_var, options.n_top_genes)
    if options.joint:
        require_joint_memory(*expression.shape)
    expression.check_values()
    require_run_memory(
        expression.shape[0], _width(adata, plan.embedding, expression), plan.n_neighbors
    )
    embedding = read_embedding(adata, plan.embedding, expression.cells, lambda: expression)
    if embedding.rep is not None and (options.n_pcs or 0) > embedding.values.shape[1]:
        raise ValueError(
            f"n_pcs={options.n_pcs}, but adata.obsm[{embedding.rep!r}] has only "
            f"{embedding.values.shape[1]} columns. Lower n_pcs, or compute more."
        )
    X = embedding.values
    is_dask = storage.is_dask(expression.matrix) or storage.is_dask(
        adata.obsm.get(embedding.rep or "")
    )
    edges = given or _read_edges(
        plan, X, plan.search._replace(runner=run_on_dask if is_dask else None)
    )

    graph: CellGraph
    if edges.source == "given":
        graph = GivenGraph.of(among(edges.matrix, expression.cells), X)
        params: dict[str, Any] = {"n_neighbors": len(graph.graph.indices) // len(X) + 1}
    else:
        weighting = plan.weighting
        graph = NeighborGraph(edges.matrix, weighting.edge_filter, weighting.weights, weighting.phi)
        params = weighting._asdict() | {
            "edge_filter": weighting.edge_filter or "none",
            "n_neighbors": int(np.diff(edges.matrix.indptr).max()) + 1,
            "recall": edges.recall,
            "transformer": plan.search.transformer if edges.source == "search" else None,
        }
    params |= {
        "method": "umap",  # what sc.tl.umap expects; it takes the weights as they are
        "metric": edges.metric,
        "use_rep": embedding.rep or "X",
        "n_pcs": embedding.values.shape[1] if embedding.rep not in (None, "X") else None,
        "random_state": plan.search.random_state,
        "rep": embedding.rep,
        "n_dimensions": embedding.values.shape[1],
        "n_cells": len(embedding.values),
        "source": edges.source,
    }
    return Inputs(expression, embedding, graph, graph_key, params)


def _width(adata: AnnData, plan: EmbeddingPlan, expression: Expression) -> int:
    """How many dimensions the embedding will have."""
    if plan.rep is not None and plan.rep in adata.obsm:
        return int(plan.n_dimensions or adata.obsm[plan.rep].shape[-1])
    return min(plan.n_dimensions or _DEFAULT_N_PCS, expression.shape[1])


def _given_weights(adata: AnnData, options: InputOptions) -> _Edges | None:
    if options.adjacency is not None:
        name, matrix = "adjacency", loaded(options.adjacency)
    elif options.obsp is not None:
        name, matrix = f"adata.obsp[{options.obsp!r}]", lookup(adata, "obsp", options.obsp, "obsp")
    else:
        return None
    return _Edges("given", checks.graph_matrix(name, matrix, adata.n_obs))


def read_embedding(
    adata: AnnData, plan: EmbeddingPlan, cells: np.ndarray, expression: Callable[[], Expression]
) -> Embedding:
    """The embedding of the cells in the mask `cells`. Only some plans need the `expression`."""
    rep = plan.rep
    if rep == "X":
        return Embedding(expression().dense(), rep)
    if rep is None:
        return Embedding(
            expression().principal_components(plan.n_dimensions or _DEFAULT_N_PCS), None
        )
    values = checks.matrix(f"adata.obsm[{rep!r}]", lookup(adata, "obsm", rep, plan.named_by))
    values = values if cells.all() else values[cells]
    return Embedding(np.ascontiguousarray(values[:, : plan.n_dimensions]), rep)


def _read_edges(plan: Plan, X: np.ndarray, search: Search) -> _Edges:
    """The first source in the plan that holds up."""
    n_others = int(np.clip(plan.n_neighbors - 1, 1, len(X) - 1))
    if plan.named:
        edges = _stored_edges(plan.named)
        if edges.source == "given" or not plan.restricted:
            return edges
    for entry in plan.earlier_searches:
        if found := _if_still_valid(entry, X, n_others, search):
            return found
    if plan.stored:
        edges = _stored_edges(plan.stored)
        if edges.source == "given" or not _is_thinned(plan.stored, edges.matrix, n_others):
            return edges
    lists, recall = nearest_neighbors(X, n_others, search)
    return _Edges("search", lists, search.metric, recall)


def _stored_edges(entry: GraphEntry) -> _Edges:
    if (lists := entry.neighbors()) is None:
        return _Edges("given", entry.connectivities())
    return _Edges(
        entry.param("source") or "stored", lists, entry.text("metric"), entry.param("recall")
    )


def _is_thinned(entry: GraphEntry, lists: sparse.csr_matrix, n_others: int) -> bool:
    """Whether subsetting has taken much of a graph that a new search can replace."""
    full_row = n_others if entry.count("n_neighbors") else np.diff(lists.indptr).max()
    return entry.is_plain_search and lists.nnz < _INTACT_SHARE * full_row * lists.shape[0]


def _if_still_valid(
    entry: GraphEntry, X: np.ndarray, n_others: int, search: Search
) -> _Edges | None:
    """The lists of an earlier search of the same kind, if every distance in them still holds."""
    expected = {
        "source": "search",
        "n_cells": len(X),
        "metric": search.metric,
        "transformer": search.transformer,
    }
    if search.transformer is not None:
        expected["random_state"] = search.random_state
    # A large graph without a recall was found in another way, by an earlier release.
    is_known = len(X) <= EXACT_SEARCH_LIMIT or entry.param("recall") is not None
    if not is_known or any(entry.param(name) != value for name, value in expected.items()):
        return None
    edges = _stored_edges(entry)
    lists = edges.matrix
    if (
        edges.source != "search"
        or lists.shape[0] != len(X)
        or (np.diff(lists.indptr) != n_others).any()
    ):
        return None
    points = points_for(X, search.metric)
    for first in range(0, len(X), _ROWS_CHECKED_AT_ONCE):
        some = lists[first : first + _ROWS_CHECKED_AT_ONCE]
        heads = np.repeat(np.arange(first, first + some.shape[0], dtype=np.int32), n_others)
        distances = distances_for(edge_lengths(points, heads, some.indices, 2.0), search.metric)
        if not np.allclose(distances, some.data, rtol=1e-6, atol=0):
            return None
    return edges._replace(recall=edges.recall or 1.0)
