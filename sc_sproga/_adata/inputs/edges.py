"""The edges of a run: a given matrix, those of the prepared graph if they fit, or a search."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ...core import checks
from ...core.graph.nodes import fingerprint
from ...core.neighbors.search import Search, find_neighbors, share_between_copies
from ..same_embedding import SearchTrace
from ..slots import loaded, lookup
from .options import InputOptions
from .plan import Plan
from .stored_graph import StoredGraph, among

# We search again if less than the first share of a stored graph's edges is left between distinct
# cells. If we could not repeat the graph's search, the second share applies.
_INTACT_SHARE, _USABLE_SHARE = 0.9, 0.5


class Edges(NamedTuple):
    """Neighbour lists from a "search" or a "stored" graph, or weights to use as "given"."""

    source: str
    matrix: sparse.csr_matrix
    """The neighbour lists or weights among the cells of the run."""
    origin: str
    """Where the edges came from, in the words of the log."""
    graph: StoredGraph | None = None
    """The prepared graph that the edges were taken from."""
    recall: float | None = None
    searched_on: str | None = None
    """The fingerprint of the embedding in which we searched for the neighbours."""


def given_edges(adata: AnnData, options: InputOptions, cells: np.ndarray) -> Edges | None:
    if options.adjacency is not None:
        name, matrix = "adjacency", loaded(options.adjacency)
    elif options.obsp is not None:
        name, matrix = f"adata.obsp[{options.obsp!r}]", lookup(adata, "obsp", options.obsp, "obsp")
    else:
        return None
    weights = among(checks.graph_matrix(name, matrix, adata.n_obs), cells)
    return Edges("given", weights, f"the graph in {name}")


class Fit(NamedTuple):
    is_taken: bool
    lists: sparse.csr_matrix | None
    """The neighbour lists among the cells, if the graph has distances."""
    is_of_other_values: bool = False


def choose_graph(
    graph: StoredGraph,
    cells: np.ndarray,
    n_others: int | None,
    embedding: Callable[[], np.ndarray],
    *,
    is_named: bool,
    is_repeatable: bool,
    is_restricted: bool,
) -> Fit:
    """Decide whether a stored graph's edges can be used for the cells in a mask.

    `n_others` is the length of a complete list of neighbours, by default that of the longest list.
    """
    if (lists := graph.neighbors(cells)) is None:
        if is_named or not is_restricted:
            return Fit(True, None)
        whole = graph.connectivities()
        return Fit(among(whole, cells).nnz >= _USABLE_SHARE * whole[cells].nnz, None)
    if not is_restricted and (is_named or not is_repeatable):
        return Fit(True, lists)
    n_whole = lists.shape[0] * (n_others or np.diff(lists.indptr).max())
    if not is_repeatable:
        return Fit(bool(lists.nnz >= _USABLE_SHARE * n_whole), lists)
    is_our_search = graph.source == "search"
    if is_restricted or (is_our_search and graph.count("n_cells") != cells.sum()):
        return Fit(False, lists)
    # PCs of our own have no fingerprint to match: they round differently in another storage.
    searched_on = None if graph.rep in (None, "X") else graph.text("searched_on")
    if is_our_search and not SearchTrace(searched_on, lists, graph.metric).fits(embedding()):
        return Fit(False, lists, is_of_other_values=True)
    # A batch of a few cells, and a tool's own trimming, leave a balanced graph short of edges.
    least = _USABLE_SHARE if graph.is_balanced and not graph.is_ours else _INTACT_SHARE
    n_left = lists.nnz * (1 - share_between_copies(lists, embedding()))
    return Fit(bool(n_left >= least * n_whole), lists)


def prepared_edges(
    plan: Plan, options: InputOptions, X: np.ndarray, cells: np.ndarray
) -> Edges | None:
    """The edges of `plan.edges_from`, if they fit."""
    if (graph := plan.edges_from) is None:
        return None
    fit = choose_graph(
        graph,
        cells,
        min(plan.n_neighbors, len(X)) - 1 if graph.n_neighbors else None,
        lambda: X,
        is_named=plan.is_named,
        is_repeatable=not plan.lost_in_search,
        is_restricted=not cells.all(),
    )
    is_asked_for = options.picks_genes or options.joint or graph.text("layer")
    if fit.is_of_other_values and graph.rep in (None, "X") and not is_asked_for:
        checks.warn(
            f"Searched for neighbours again, since {graph.title} was built on other genes or "
            f"values than the PCs of this run. Pass neighbors_key={graph.key!r} to keep its edges."
        )
    if not fit.is_taken:
        return None
    origin = "the prepared graph" if graph.is_ours else "Scanpy's graph"
    if plan.is_named and graph.key != "neighbors":
        origin = f"the graph {graph.key!r}"
    if fit.lists is None:
        return Edges("given", among(graph.connectivities(), cells), origin, graph)
    notes = graph.param("recall"), graph.text("searched_on")
    return Edges(graph.source or "stored", fit.lists, origin, graph, *notes)


def searched_edges(
    adata: AnnData, plan: Plan, X: np.ndarray, cells: np.ndarray, search: Search
) -> Edges:
    for message in plan.lost_in_search:
        checks.warn(message)
    n_others = int(np.clip(plan.n_neighbors - 1, 1, len(X) - 1))
    batches = None if plan.balanced_by is None else batch_codes(adata, plan.balanced_by, cells)
    lists, recall = find_neighbors(X, n_others, search, batches)
    if lists.data.min(where=lists.data > 0, initial=1) > 1e-15 and lists.data.max(initial=0) < 1e15:
        lists.data = lists.data.astype(np.float32, copy=False)  # as Scanpy's are: half the memory
    return Edges("search", lists, "a new graph", None, recall, fingerprint(X))


def batch_codes(adata: AnnData, column: str, cells: np.ndarray) -> np.ndarray:
    values = np.asarray(loaded(adata.obs[column]))[cells]
    return np.asarray(pd.factorize(values, use_na_sentinel=False)[0])
