"""The edges of a run: a given matrix, those of the prepared graph if they fit, or a search."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ...core import checks
from ...core.graph.copies import as_searched, neighbors_of_distinct, share_between_copies
from ...core.graph.lengths import edge_lengths
from ...core.graph.nodes import fingerprint
from ...core.graph.search import Search, distances_for, points_for
from ..slots import loaded, lookup
from .graph_entry import GraphEntry, among
from .options import DEFAULT_GRAPH_KEY, InputOptions
from .plan import Plan
from .prepared import PreparedGraph

# A stored graph is searched again if less than this share of its edges is left between distinct
# cells. One that no search can repeat is kept down to the second share.
_INTACT_SHARE, _USABLE_SHARE = 0.9, 0.5
_ROWS_CHECKED_AT_ONCE = 100_000


class Edges(NamedTuple):
    """Neighbour lists from a "search" or a "stored" graph, or weights to use as "given"."""

    source: str
    matrix: sparse.csr_matrix
    """Over the cells of the run."""
    origin: str
    """Where it came from, in the words of the log."""
    graph: PreparedGraph | None = None
    """The prepared graph that it was taken from."""
    recall: float | None = None
    searched_on: str | None = None
    """The fingerprint of the embedding in which we searched for them."""


def given_edges(adata: AnnData, options: InputOptions, cells: np.ndarray) -> Edges | None:
    if options.adjacency is not None:
        name, matrix = "adjacency", loaded(options.adjacency)
    elif options.obsp is not None:
        name, matrix = f"adata.obsp[{options.obsp!r}]", lookup(adata, "obsp", options.obsp, "obsp")
    else:
        return None
    weights = among(checks.graph_matrix(name, matrix, adata.n_obs), cells)
    return Edges("given", weights, f"the graph in {name}")


def prepared_edges(
    adata: AnnData, plan: Plan, X: np.ndarray, cells: np.ndarray, *, is_named: bool
) -> Edges | None:
    """The edges of `plan.edges_from`, unless a search with its settings would serve better."""
    graph = plan.edges_from
    if graph is None:
        return None
    entry, is_restricted = GraphEntry.named(adata, graph.key), not cells.all()
    origin = "Scanpy's graph" if graph.source is None else "the prepared graph"
    if is_named and graph.key != "neighbors":
        origin = f"the graph {graph.key!r}"
    lists = entry.neighbors(cells)
    if lists is None:
        whole = entry.connectivities()
        weights = among(whole, cells)
        is_usable = weights.nnz >= _USABLE_SHARE * whole[cells].nnz if is_restricted else True
        return Edges("given", weights, origin, graph) if is_named or is_usable else None

    edges = Edges(
        graph.source or "stored",
        lists,
        origin,
        graph,
        entry.param("recall"),
        entry.text("searched_on"),
    )
    is_repeatable = not plan.lost_in_search
    if not is_restricted and (is_named or not is_repeatable):
        return edges
    n_others = min(plan.n_neighbors, len(X)) - 1
    full_size = len(X) * (n_others if graph.n_neighbors else np.diff(lists.indptr).max())
    if not is_repeatable:
        return edges if lists.nnz >= _USABLE_SHARE * full_size else None
    if is_restricted or (graph.source == "search" and not _distances_hold(lists, X, graph.metric)):
        return None
    # Groups that no edge joins can move without changing a length. PCs of our own are not asked,
    # since they are computed again, and round differently in another storage.
    is_stored = graph.rep not in (None, "X")
    if is_stored and entry.text("searched_on") not in (None, fingerprint(X)):
        return None
    # A batch of a few cells, and a tool's own trimming, leave a balanced graph short of edges.
    least_share = _USABLE_SHARE if graph.is_balanced and graph.source is None else _INTACT_SHARE
    if graph.source == "search" and entry.count("n_cells") != len(X):
        return None
    n_useful = lists.nnz * (1 - share_between_copies(lists, X))
    return edges if n_useful >= least_share * full_size else None


def searched_edges(
    adata: AnnData, plan: Plan, X: np.ndarray, cells: np.ndarray, search: Search, graph_key: str
) -> Edges:
    """The result of a search. An earlier run's is taken where it must be the very same."""
    n_others, batches = int(np.clip(plan.n_neighbors - 1, 1, len(X) - 1)), None
    if plan.balanced_by is not None:
        batches = batch_codes(adata, plan.balanced_by, cells)
    elif cells.all():
        for key in dict.fromkeys([graph_key, DEFAULT_GRAPH_KEY]):
            entry = GraphEntry.find(adata, key)
            if entry and (lists := _same_search(entry, X, n_others, search)) is not None:
                return Edges(
                    "search", lists, "a new graph", None, entry.param("recall"), fingerprint(X)
                )
    lists, recall = neighbors_of_distinct(X, n_others, search, batches)
    return Edges("search", lists, "a new graph", None, recall, fingerprint(X))


def batch_codes(adata: AnnData, column: str, cells: np.ndarray) -> np.ndarray:
    values = np.asarray(loaded(adata.obs[column]))[cells]
    return np.asarray(pd.factorize(values, use_na_sentinel=False)[0])


def _same_search(
    entry: GraphEntry, X: np.ndarray, n_others: int, search: Search
) -> sparse.csr_matrix | None:
    expected = {
        "source": "search",
        "n_cells": len(X),
        "metric": search.metric,
        "transformer": search.transformer,
        "balanced_by": None,
        "searched_on": fingerprint(X),
    }
    if search.transformer is not None:
        expected["random_state"] = search.random_state
    if any(entry.param(name) != value for name, value in expected.items()):
        return None
    lists = entry.neighbors()
    if lists is None or (np.diff(lists.indptr) != n_others).any():
        return None
    is_same = _distances_hold(lists, X, search.metric) and not share_between_copies(lists, X)
    return lists if is_same else None


def _distances_hold(lists: sparse.csr_matrix, X: np.ndarray, metric: str) -> bool:
    points = points_for(as_searched(X), metric)
    for first in range(0, len(X), _ROWS_CHECKED_AT_ONCE):
        some = lists[first : first + _ROWS_CHECKED_AT_ONCE]
        rows = np.arange(first, first + some.shape[0], dtype=np.int32)
        lengths = edge_lengths(points, np.repeat(rows, np.diff(some.indptr)), some.indices, 2.0)
        if not np.allclose(distances_for(lengths, metric), some.data, rtol=1e-6, atol=0):
            return False
    return True
