"""The exact search among long rows that are mostly zeros, as genes are.

A product a·b needs only the non-zeros of a, and ‖a − b‖² = ‖a‖² − 2a·b + ‖b‖². That form cancels
where neighbours are near compared with their lengths, so the result comes with a check.
"""

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel
from ..machine.progress import track
from ..machine.threads import bounds_every, over_shares
from ..machine.vectors import WIDE_LANES as PANEL
from ..machine.vectors import empty_rows, lanes_below, load_wide, repeat_wide, store
from .scan import insert

_LEAST_WIDTH, _MOST_DENSITY = 128, 0.3
# The rows that a row meets at once: four vectors, which fit the registers of AVX2.
_TILE = 4 * PANEL
_ROWS_PER_SHARE = 1024
_ROWS_AT_ONCE = 2**13


def is_long_and_sparse(X: np.ndarray) -> bool:
    return X.shape[1] >= _LEAST_WIDTH and int(np.count_nonzero(X)) <= _MOST_DENSITY * X.size


def sparse_candidates(
    X: np.ndarray, order: np.ndarray, count: int, n_spare: int
) -> np.ndarray | None:
    """For each row, `count + n_spare` rows that hold its nearest `count`; `None` if unsure."""
    n_tiles = -(-len(X) // _TILE)
    tiles = empty_rows(n_tiles, X.shape[1] * _TILE, np.float32)
    parts, halves = [], np.full((1, n_tiles * _TILE), np.inf, np.float32)
    for first in range(0, len(X), _ROWS_AT_ONCE):
        rows = X[order[first : first + _ROWS_AT_ONCE]].astype(np.float32)
        parts.append(sparse.csr_matrix(rows))
        halves[0, first : first + len(rows)] = np.einsum("ik,ik->i", rows, rows, dtype=float) / 2
        whole = np.pad(rows, ((0, -len(rows) % _TILE), (0, 0))).reshape(-1, _TILE, X.shape[1])
        tiles[first // _TILE :][: len(whole)] = whole.transpose(0, 2, 1).reshape(len(whole), -1)
    asking, names = sparse.vstack(parts, "csr"), order.astype(np.int32)
    keys = np.full((len(X), count + n_spare), np.inf, np.float32)
    found = np.full(keys.shape, -1, np.int32)
    given = asking.indptr.astype(np.int64), asking.indices * np.int32(_TILE), asking.data[None]
    with track("finding neighbours") as report:

        def search(start: int, stop: int) -> None:
            _scan_tiles(start, stop, *given, tiles, halves, names, keys, found)
            report(stop / len(X))

        over_shares(search, bounds_every(_ROWS_PER_SHARE, len(X)), asking.nnz * len(X))

    # A row that was left out is no nearer than the last candidate, give or take rounding. Rounding
    # grows with the root of the number of terms, and with the lengths of a row and its neighbours.
    own, reach = halves[0, : len(X)], np.maximum(keys[:, -1] + halves[0, : len(X)], 0)
    error = np.finfo(np.float32).eps * np.sqrt(np.diff(asking.indptr) + 1) * (own + reach)
    is_sure = keys[:, -1] - keys[:, count - 1] >= error
    is_sure |= error < 1e-5 * reach  # rows this nearly tied are as good as one another
    if not is_sure.all():
        return None
    candidates = np.empty_like(found)
    candidates[order] = found
    return candidates


@kernel
def _scan_tiles(
    start: int,
    stop: int,
    indptr: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    tiles: np.ndarray,
    halves: np.ndarray,
    names: np.ndarray,
    keys: np.ndarray,
    found: np.ndarray,
) -> None:
    """For each CSR row a, keep the rows b with the lowest ‖b‖²/2 − a·b, which are the nearest.

    `tiles` (tiles × (width · `_TILE`)) holds all rows b, dense and transposed, and `places` is
    where each entry of a has its column there. `halves` (1 × rows) has their ‖b‖²/2, and `names`
    their numbers. `keys` and `found` (rows × candidates) keep the best. A tile stays in the cache
    for all rows a.
    """
    last, spilled = keys.shape[1] - 1, np.zeros((1, PANEL), np.float32)
    for tile in range(len(tiles)):
        first = tile * _TILE
        for i in range(start, stop):
            a, b = load_wide(halves, 0, first), load_wide(halves, 0, first + PANEL)
            c, d = load_wide(halves, 0, first + 2 * PANEL), load_wide(halves, 0, first + 3 * PANEL)
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                value, k = repeat_wide(values, 0, e), places[e]
                a = a - value * load_wide(tiles, tile, k)
                b = b - value * load_wide(tiles, tile, k + PANEL)
                c = c - value * load_wide(tiles, tile, k + 2 * PANEL)
                d = d - value * load_wide(tiles, tile, k + 3 * PANEL)
            sums = a, b, c, d
            for part in range(4):
                nearer = lanes_below(sums[part], repeat_wide(keys, i, last))
                if nearer:
                    store(spilled, 0, 0, sums[part])
                    insert(spilled, nearer, names, first + part * PANEL, keys, found, i)
