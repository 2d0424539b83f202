"""Nearest neighbours: exact where that is affordable, else by NN-descent."""

import threading

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from ..machine.compiled import kernel, vector_kernel
from ..machine.progress import track
from ..machine.threads import over_range, thread_limit
from .adjacency import inverse_permutation
from .lengths import edge_lengths
from .nodes import canonical_order

EXACT_SEARCH_LIMIT = 100_000
# A tile of float32 scores stays in the L2 cache.
_TILE_ROWS, _TILE_COLUMNS = 192, 512
_TILES_PER_ROUND = 8
_SCAN = 64
# Candidates beyond k, so that float32 rounding cannot cost a true neighbour.
_SPARE = 4
# BLAS's thread limit is global, and NN-descent's parallel loops must not be entered twice.
_one_search_at_a_time = threading.Lock()


def nearest_neighbors(X: np.ndarray, k: int, random_state: int = 0) -> sparse.csr_matrix:
    """Each row's Euclidean distances to its `k` nearest other rows, zeros included."""
    n_rows, k = len(X), min(k, len(X) - 1)
    order = canonical_order(X)[0]
    rows = X[order]
    with _one_search_at_a_time:
        if n_rows <= EXACT_SEARCH_LIMIT:
            candidates = _exact_candidates(_standardised(rows), min(k + 1 + _SPARE, n_rows))
        else:
            candidates = _approximate_candidates(_standardised(rows), k + 1, random_state)
    candidates = np.sort(candidates, axis=1).astype(np.int32)
    own = np.arange(n_rows, dtype=np.int32)[:, None]
    heads = np.broadcast_to(own, candidates.shape).ravel()
    distances = edge_lengths(rows, heads, candidates.ravel(), 2.0).reshape(candidates.shape)
    distances[(candidates == own) | (candidates < 0)] = np.inf
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :k]
    back = inverse_permutation(order)
    distances = np.take_along_axis(distances, nearest, axis=1)[back]
    neighbors = order[np.take_along_axis(candidates, nearest, axis=1)][back]
    found = np.isfinite(distances)
    indptr = np.concatenate([[0], found.sum(axis=1).cumsum()])
    return sparse.csr_matrix((distances[found], neighbors[found], indptr), shape=(n_rows, n_rows))


def _standardised(rows: np.ndarray) -> np.ndarray:
    """Centred and scaled to about 1, so that float32 neither overflows nor cancels."""
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    centred /= max(centred.max(), -centred.min()) or 1.0
    return np.asarray(centred, dtype=np.float32)


def _exact_candidates(rows: np.ndarray, count: int) -> np.ndarray:
    """The `count` nearest rows of each row, by tiles of matrix products."""
    candidates = _search(rows, np.arange(len(rows)), count, np.float32)
    # Where near and far differ by less than float32 resolves in ‖a‖² − 2a·b, look again.
    heads = np.arange(len(rows), dtype=np.int32)
    reach = edge_lengths(rows, heads, np.ascontiguousarray(candidates[:, -1]), 2.0)
    rounding = np.finfo(np.float32).eps * np.einsum("ik,ik->i", rows, rows)
    doubtful = np.flatnonzero(reach**2 < 1000 * rounding)
    if len(doubtful):
        candidates[doubtful] = _search(rows, doubtful, count, np.float64)
    return candidates


def _search(rows: np.ndarray, asking: np.ndarray, count: int, dtype: type) -> np.ndarray:
    # One product gives ‖b‖² − 2a·b, which ranks the b as their distance from a does.
    points: np.ndarray = rows.astype(dtype, copy=False)
    targets = np.column_stack([points, np.einsum("ik,ik->i", points, points)])
    scores: np.ndarray = np.full((len(asking), count), np.inf, dtype)
    candidates = np.zeros((len(asking), count), np.int32)

    def search_tiles(start: int, stop: int, first_row: int) -> None:
        for top in range(first_row + start * _TILE_ROWS, first_row + stop * _TILE_ROWS, _TILE_ROWS):
            block = slice(top, top + _TILE_ROWS)
            queries: np.ndarray = np.ones((len(asking[block]), targets.shape[1]), dtype)
            queries[:, :-1] = -2 * points[asking[block]]
            for left in range(0, len(targets), _TILE_COLUMNS):
                tile = queries @ targets[left : left + _TILE_COLUMNS].T
                _keep_lowest(tile, left, scores[block], candidates[block])

    stride = _TILE_ROWS * _TILES_PER_ROUND * thread_limit()
    with threadpool_limits(1, "blas"), track("finding neighbours") as report:
        for first_row in range(0, len(asking), stride):
            n_rows = min(stride, len(asking) - first_row)
            over_range(search_tiles, -(-n_rows // _TILE_ROWS), n_rows * targets.size, first_row)
            report((first_row + n_rows) / len(asking))
    return candidates


def _approximate_candidates(rows: np.ndarray, count: int, random_state: int) -> np.ndarray:
    from pynndescent import NNDescent  # compiles for minutes, so small data never imports it

    # Its threads draw their own random numbers: one thread keeps the graph the same everywhere.
    index = NNDescent(rows, n_neighbors=max(count, 20), random_state=random_state, n_jobs=1)
    return np.asarray(index.neighbor_graph[0])


@vector_kernel
def _count_below(values: np.ndarray, start: int, limit: float) -> int:
    """How many of `_SCAN` values are below `limit`; a fixed count compiles to a few vectors."""
    count = np.int32(0)
    for offset in range(_SCAN):
        count = np.int32(count + (values[np.uint64(start + offset)] < limit))
    return count  # type: ignore[return-value]


@kernel
def _keep_lowest(tile: np.ndarray, left: int, scores: np.ndarray, candidates: np.ndarray) -> None:
    """Insert the tile's scores into each row's sorted list. Of equal scores the first stays."""
    last, width = scores.shape[1] - 1, tile.shape[1]
    for i in range(len(tile)):
        row = tile[i]
        for start in range(0, width, _SCAN):
            if start + _SCAN <= width and _count_below(row, start, scores[i, last]) == 0:
                continue
            for j in range(start, min(start + _SCAN, width)):
                if row[j] < scores[i, last]:
                    place = last
                    while place > 0 and scores[i, place - 1] > row[j]:
                        scores[i, place] = scores[i, place - 1]
                        candidates[i, place] = candidates[i, place - 1]
                        place -= 1
                    scores[i, place], candidates[i, place] = row[j], left + j
