"""Neighbours among distinct cells, so that a cell's copies cannot take up its neighbourhood."""

import numpy as np
from scipy import sparse

from .balanced import balanced_neighbors
from .nodes import LEAST_DISTINCT, label_copies
from .search import Found, Search, nearest_neighbors


def neighbors_of_distinct(
    X: np.ndarray, k: int, search: Search, batches: np.ndarray | None = None
) -> Found:
    """Every copy of a cell lists the same `k` other cells, each by one copy.

    With `batches`, each batch provides an equal number of them.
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


def as_searched(X: np.ndarray) -> np.ndarray:
    """The rows between which `neighbors_of_distinct` measures: copies may differ by rounding."""
    labels, firsts = label_copies(X)
    return X[firsts[labels]] if LEAST_DISTINCT <= len(firsts) < len(X) else X


def share_between_copies(lists: sparse.csr_matrix, X: np.ndarray) -> float:
    """The share of the entries that `neighbors_of_distinct` would not have spent on a copy."""
    labels = label_copies(X)[0]
    if not lists.nnz or not LEAST_DISTINCT <= labels.max() + 1 < len(X):
        return 0.0
    rows = np.repeat(np.arange(len(X)), np.diff(lists.indptr))
    is_other = labels[rows] != labels[lists.indices]
    pairs = np.sort(rows[is_other] * len(X) + labels[lists.indices[is_other]])
    n_distinct = np.count_nonzero(np.diff(pairs, prepend=-1))  # far faster than np.unique
    return float(1 - n_distinct / lists.nnz)
