"""The edges of a run: a given matrix, those of the prepared graph if they fit, or a search."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ...core import checks
from ...core.graph.lengths import edge_lengths
from ...core.graph.nodes import fingerprint
from ...core.neighbors.metric import distances_for, points_for
from ...core.neighbors.search import Search, as_searched, find_neighbors, share_between_copies
from ..slots import loaded, lookup
from .options import DEFAULT_GRAPH_KEY, InputOptions
from .plan import Plan, Reason, choose_graph
from .prepared import PreparedGraph
from .stored_graph import GraphEntry, among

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


@dataclass(frozen=True)
class MeasuredGraph:
    """The `GraphState` of a stored graph, for the cells in a mask."""

    entry: GraphEntry
    cells: np.ndarray
    n_others: int | None
    """The length of a whole list of neighbours. By default that of the longest."""
    embedding: Callable[[], np.ndarray]

    @cached_property
    def lists(self) -> sparse.csr_matrix | None:
        return self.entry.neighbors(self.cells)

    @property
    def has_distances(self) -> bool:
        return self.lists is not None

    @property
    def share_left(self) -> float:
        if self.lists is None:
            whole = self.entry.connectivities()
            n_left, n_whole = among(whole, self.cells).nnz, whole[self.cells].nnz
        else:
            length = self.n_others or np.diff(self.lists.indptr).max()
            n_left, n_whole = self.lists.nnz, self.lists.shape[0] * length
        return float(n_left / n_whole) if n_whole else 1.0

    @property
    def share_between_distinct_cells(self) -> float:
        return self.share_left * (1 - share_between_copies(self.lists, self.embedding()))

    @property
    def is_of_other_cells(self) -> bool:
        return self._is_our_search and self.entry.count("n_cells") != self.cells.sum()

    @property
    def is_of_other_values(self) -> bool:
        if not self._is_our_search:
            return False
        entry, X = self.entry, self.embedding()
        # Groups that no edge joins can move without changing a length. PCs of our own are known by
        # the lengths alone, since they are computed again, and round differently in another
        # storage.
        if entry.rep not in (None, "X") and entry.text("searched_on") not in (None, fingerprint(X)):
            return True
        return not _distances_hold(self.lists, X, entry.text("metric") or "euclidean")

    @property
    def is_foreign_and_balanced(self) -> bool:
        return self.entry.is_balanced and not self.entry.is_ours

    @property
    def _is_our_search(self) -> bool:
        return self.entry.text("source") == "search"


def prepared_edges(
    adata: AnnData, plan: Plan, X: np.ndarray, cells: np.ndarray, *, is_named: bool
) -> tuple[Edges | None, Reason]:
    """The edges of `plan.edges_from` if they fit, and the reason either way."""
    graph, state = plan.edges_from, None
    if graph is not None:
        n_others = min(plan.n_neighbors, len(X)) - 1 if graph.n_neighbors else None
        state = MeasuredGraph(GraphEntry.named(adata, graph.key), cells, n_others, lambda: X)
    reason = choose_graph(
        state,
        is_named=is_named,
        is_repeatable=not plan.lost_in_search,
        is_restricted=not cells.all(),
    )
    if reason is not Reason.FITS or graph is None or state is None:
        return None, reason
    entry, origin = state.entry, "Scanpy's graph" if graph.source is None else "the prepared graph"
    if is_named and graph.key != "neighbors":
        origin = f"the graph {graph.key!r}"
    if state.lists is None:
        return Edges("given", among(entry.connectivities(), cells), origin, graph), reason
    notes = entry.param("recall"), entry.text("searched_on")
    return Edges(graph.source or "stored", state.lists, origin, graph, *notes), reason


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
    lists, recall = find_neighbors(X, n_others, search, batches)
    if lists.data.min(where=lists.data > 0, initial=1) > 1e-15 and lists.data.max(initial=0) < 1e15:
        lists.data = lists.data.astype(np.float32, copy=False)  # as Scanpy's are: half the memory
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
