"""Reading what `plan` has chosen: the genes, the embedding and the graph of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..core import checks
from ..core.graph.lengths import edge_lengths
from ..core.graph.search import EXACT_SEARCH_LIMIT, nearest_neighbors
from ..core.graph.weights import CellGraph, graph_as_given, graph_from_neighbors
from ..core.joint import require_joint_memory
from .expression import Expression
from .graph_entry import GraphEntry, among, graph_changes
from .options import InputOptions
from .plan import EmbeddingPlan, Plan, make_plan
from .slots import Changes, loaded, lookup

_DEFAULT_N_PCS = 50
# Subsetting cells thins a stored graph. With less than this share of it left, it is rebuilt.
_INTACT_SHARE = 0.9


class Embedding(NamedTuple):
    """What is fused: `rep` is a key of `obsm`, "X" for the genes, or `None` for our own PCs."""

    values: np.ndarray
    rep: str | None


class Inputs(NamedTuple):
    expression: Expression
    embedding: Embedding
    graph_slots: Changes
    graph_note: dict[str, Any]
    """What a result keeps in order to find this graph again, and to know it."""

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


def read_inputs(
    adata: AnnData, options: InputOptions, graph_key: str, cells: np.ndarray | None = None
) -> tuple[Inputs, CellGraph]:
    """Check and read everything that a run needs, and change nothing."""
    expression = Expression.of(adata, options.layer, cells)
    given = _given_weights(adata, options)
    plan = make_plan(adata, options, graph_key, restricted=cells is not None)
    expression = expression.masked(adata, options.mask_var, options.n_top_genes)
    if options.joint:
        require_joint_memory(*expression.shape)
    expression.check_values()
    embedding = read_embedding(adata, plan.embedding, expression.cells, lambda: expression)
    if embedding.rep is not None and (options.n_pcs or 0) > embedding.values.shape[1]:
        raise ValueError(
            f"n_pcs={options.n_pcs}, but adata.obsm[{embedding.rep!r}] has only "
            f"{embedding.values.shape[1]} columns. Lower n_pcs, or compute more."
        )
    edges = given or _read_edges(plan, embedding.values, options.random_state)

    if edges.source == "given":
        graph, lists = graph_as_given(among(edges.matrix, expression.cells), embedding.values), None
        params: dict[str, Any] = {"n_neighbors": len(graph.lengths) // len(embedding.values) + 1}
    else:
        lists, weighting = edges.matrix, plan.weighting
        graph = graph_from_neighbors(lists, weighting.edge_filter, weighting.weights, weighting.phi)
        params = weighting._asdict() | {
            "edge_filter": weighting.edge_filter or "none",
            "n_neighbors": int(np.diff(lists.indptr).max()) + 1,
        }
    params |= {
        "method": "umap",  # what sc.tl.umap expects; it takes the weights as they are
        "metric": edges.metric,
        "use_rep": embedding.rep or "X",
        "n_pcs": embedding.values.shape[1] if embedding.rep not in (None, "X") else None,
        "random_state": options.random_state,
        "rep": embedding.rep,
        "n_dimensions": embedding.values.shape[1],
        "n_cells": len(embedding.values),
        "source": edges.source,
    }
    slots = graph_changes(graph_key, graph, lists, params, expression.cells)
    note = {"key": graph_key} | {name: params[name] for name in ("n_neighbors", "n_dimensions")}
    return Inputs(expression, embedding, slots, note), graph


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


def _read_edges(plan: Plan, X: np.ndarray, random_state: int) -> _Edges:
    """The first source in the plan that holds up."""
    n_others = int(np.clip(plan.n_neighbors - 1, 1, len(X) - 1))
    if plan.named:
        edges = _stored_edges(plan.named)
        if edges.source == "given" or not plan.restricted:
            return edges
    for entry in plan.earlier_searches:
        if (lists := _if_still_valid(entry, X, n_others, random_state)) is not None:
            return _Edges("search", lists)
    if plan.stored:
        edges = _stored_edges(plan.stored)
        if edges.source == "given" or not _is_thinned(plan.stored, edges.matrix, n_others):
            return edges
    return _Edges("search", nearest_neighbors(X, n_others, random_state))


def _stored_edges(entry: GraphEntry) -> _Edges:
    if (lists := entry.neighbors()) is None:
        return _Edges("given", entry.connectivities())
    return _Edges(entry.param("source") or "stored", lists, entry.text("metric"))


def _is_thinned(entry: GraphEntry, lists: sparse.csr_matrix, n_others: int) -> bool:
    """Whether subsetting has taken much of a graph that a new search can replace."""
    full_row = n_others if entry.count("n_neighbors") else np.diff(lists.indptr).max()
    return entry.is_plain_search and lists.nnz < _INTACT_SHARE * full_row * lists.shape[0]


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
