"""The symmetric graph that has an edge wherever either end lists the other."""

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel
from ..machine.threads import map_blocks, over_rows, over_shares, thread_bounds
from .adjacency import permuted

# Each share of a transposition counts into an array over all nodes.
_WORK_PER_ENTRY, _MOST_SHARES = 20, 16


def unite(
    lists: sparse.csr_matrix, values: np.ndarray, labels: np.ndarray | None, *, fuzzy: bool
) -> tuple[np.ndarray, ...]:
    """`indptr`, rising `indices` and values of the union, given `values` for those of `lists`.

    An edge listed from both ends gets the larger value, or if `fuzzy` their union a + b − ab.
    With `labels`, a permutation, cell i becomes node `labels[i]`.
    """
    given = lists.indptr.astype(np.int64), lists.indices.astype(np.int32, copy=False), values
    listing = permuted(*given, np.arange(lists.shape[0]) if labels is None else labels)
    listed_by = _transposed(*listing)
    starts, indices, _ = listing
    # A first round only counts, so that threads know where to write.
    indptr, nothing = np.zeros(len(starts), np.int64), (indices[:0].copy(), values[:0].copy())
    over_rows(_merge_rows, starts, 20, *listing, *listed_by, fuzzy, indptr, *nothing)
    np.cumsum(indptr, out=indptr)
    union = indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1], values.dtype)
    if indptr[-1]:
        over_rows(_merge_rows, starts, 20, *listing, *listed_by, fuzzy, *union)
    return union


def _transposed(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By a counting sort, which leaves each row sorted. Threads take runs of the given rows."""
    n_nodes, bounds = len(indptr) - 1, thread_bounds(indptr, _WORK_PER_ENTRY)
    bounds = [*bounds[: -1 : -(-(len(bounds) - 1) // _MOST_SHARES)], n_nodes]
    offsets = np.zeros((len(bounds) - 1, n_nodes), np.int32)
    result = np.zeros(n_nodes + 1, np.int64), np.empty_like(indices), np.empty_like(values)

    def visit(share: int, _: int, is_counting: bool) -> None:
        rows = bounds[share], bounds[share + 1]
        _deal_out(*rows, indptr, indices, values, is_counting, offsets[share], *result)

    def start_after_earlier_shares(nodes: slice) -> None:
        totals = result[0][1:][nodes]
        for counts in offsets[:, nodes]:
            counts[:], totals[:] = totals, totals + counts

    def clear(entries: slice) -> None:
        """Touch new pages share by share, since in the scatter all threads would wait for each."""
        result[1][entries] = result[2][entries] = 0

    over_shares(visit, range(len(bounds)), _WORK_PER_ENTRY * len(indices), True)
    map_blocks(start_after_earlier_shares, n_nodes, 4)
    np.cumsum(result[0], out=result[0])
    map_blocks(clear, len(indices))
    over_shares(visit, range(len(bounds)), _WORK_PER_ENTRY * len(indices), False)
    return result


@kernel
def _deal_out(
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    is_counting: bool,
    offsets: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_values: np.ndarray,
) -> None:
    """Copy the entries of some CSR rows to the transpose, or only count them.

    `offsets` (nodes) has the next free place within each row of the transpose.
    """
    for i in range(start, stop):
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint64(indices[e])
            if not is_counting:
                place = np.uint64(new_indptr[j] + offsets[j])
                new_indices[place], new_values[place] = i, values[e]
            offsets[j] += 1


@kernel
def _merge_rows(
    start: int,
    stop: int,
    a_indptr: np.ndarray,
    a_indices: np.ndarray,
    a_values: np.ndarray,
    b_indptr: np.ndarray,
    b_indices: np.ndarray,
    b_values: np.ndarray,
    fuzzy: bool,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> None:
    """Merge the sorted rows of the CSR matrices a and b into `indptr`, `indices` and `values`.

    While `indices` is empty, it only counts: `indptr[i + 1]` gets the length of row i.
    """
    beyond = len(indptr)
    for i in range(start, stop):
        a, b, size = a_indptr[i], b_indptr[i], 0
        a_end, b_end = a_indptr[i + 1], b_indptr[i + 1]
        while a < a_end or b < b_end:
            # Without branches on the indices, which no processor could predict.
            a_at, b_at = (
                np.uint64(min(a, len(a_indices) - 1)),
                np.uint64(min(b, len(b_indices) - 1)),
            )
            from_a = a_indices[a_at] + beyond * (a >= a_end)
            from_b = b_indices[b_at] + beyond * (b >= b_end)
            in_a, in_b = from_a <= from_b, from_b <= from_a
            if len(indices):
                x, y = np.float64(a_values[a_at]) * in_a, np.float64(b_values[b_at]) * in_b
                place = np.uint64(indptr[i] + size)
                indices[place], values[place] = (
                    min(from_a, from_b),
                    x + y - x * y if fuzzy else max(x, y),
                )
            a, b, size = a + in_a, b + in_b, size + 1
        if not len(indices):
            indptr[i + 1] = size
