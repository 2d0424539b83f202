"""The entry to the searches: exact where that is affordable, and else with a measured recall.

Rows are independent, so threads and Dask workers give the same result in any number.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..graph.nodes import LEAST_DISTINCT, canonical_order, label_copies
from .balanced import balanced_neighbors
from .descent import descent_candidates
from .exact import exact_candidates
from .ivf import approximate_candidates
from .ivf_index import IvfIndex
from .job import SPARE, Runner
from .metric import Found, distances_for, in_float32, points_for, ranked_lists
from .recall import Sample
from .sparse import is_long_and_sparse, sparse_candidates

EXACT_SEARCH_LIMIT = 100_000
TRANSFORMERS = ("pynndescent", None)


class Search(NamedTuple):
    """How to search."""

    metric: str = "euclidean"
    transformer: str | None = None
    random_state: int = 0
    """Only NN-descent uses a seed."""
    runner: Runner | None = None


def find_neighbors(
    X: np.ndarray, k: int, search: Search, batches: np.ndarray | None = None
) -> Found:
    """Each cell's `k` nearest other cells. Copies of a cell do not take up its neighbourhood.

    Every copy lists the same cells, each by one copy. With `batches`, each batch provides an equal
    number of them.
    """
    if batches is not None:
        return balanced_neighbors(X, batches, k, search.metric)
    labels, firsts = label_copies(X)
    if not LEAST_DISTINCT <= len(firsts) < len(X):
        return nearest_neighbors(X, k, search)
    lists, recall = nearest_neighbors(X[firsts], k, search)
    lists = lists[labels]
    entries = lists.data, firsts.astype(np.int32)[lists.indices], lists.indptr
    return Found(sparse.csr_matrix(entries, shape=(len(X), len(X))), recall)


def nearest_neighbors(X: np.ndarray, k: int, search: Search = Search()) -> Found:  # noqa: B008
    """The `k` nearest of every row, copies included, by the search that suits the data."""
    points, k = points_for(X, search.metric), min(k, len(X) - 1)
    order = canonical_order(points)[0]
    found = visits = None
    if (
        search.transformer is None
        and k + SPARE < len(X) <= EXACT_SEARCH_LIMIT
        and is_long_and_sparse(points)
    ):
        found = sparse_candidates(points, order, k + 1, SPARE)
    rows = in_float32(points, order) if found is None else points
    if found is not None:
        candidates, recall = found, 1.0
    elif search.transformer is not None:
        candidates = descent_candidates(rows, order, k + 1, search.random_state)
        sample = Sample.of(rows, order, 0, k + 1, IvfIndex.of(rows, order, 0).panels)
        recall = sample.recall(rows, candidates[sample.rows])
    elif len(X) <= EXACT_SEARCH_LIMIT:
        candidates, recall = exact_candidates(rows, order, k + 1, search.runner), 1.0
    else:
        candidates, recall, visits = approximate_candidates(rows, order, k + 1, search.runner)
    del rows
    lists = ranked_lists(points, candidates, order, k, visits)
    lists.data = distances_for(lists.data, search.metric)
    return Found(lists, recall)


def as_searched(X: np.ndarray) -> np.ndarray:
    """The rows between which `find_neighbors` measures: copies may differ by rounding."""
    labels, firsts = label_copies(X)
    return X[firsts[labels]] if LEAST_DISTINCT <= len(firsts) < len(X) else X


def share_between_copies(lists: sparse.csr_matrix, X: np.ndarray) -> float:
    """The share of the entries that `find_neighbors` would not have spent on a copy."""
    labels = label_copies(X)[0]
    if not lists.nnz or not LEAST_DISTINCT <= labels.max() + 1 < len(X):
        return 0.0
    rows = np.repeat(np.arange(len(X)), np.diff(lists.indptr))
    is_other = labels[rows] != labels[lists.indices]
    pairs = np.sort(rows[is_other] * len(X) + labels[lists.indices[is_other]])
    n_distinct = np.count_nonzero(np.diff(pairs, prepend=-1))  # far faster than np.unique
    return float(1 - n_distinct / lists.nnz)
