"""The one pass that sums each gene over groups of cells, in float64."""

from typing import NamedTuple

import numpy as np

from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import over_shares
from .blocks import Block
from .memo import new_memo, remembered_expm1

SUM, SQUARES, N_POSITIVE = range(3)
# A large group is summed in parts, which threads share. They depend on the cells alone, so the
# number of threads changes no rounding.
_MOST_EXTRA_PARTS, _SMALLEST_PART = 16, 4096


class GroupTotals(NamedTuple):
    totals: np.ndarray
    """Groups × genes × (`SUM`, `SQUARES`, `N_POSITIVE`)."""
    lowest: float
    highest: float
    finite: bool
    """These three are of the whole block, unwanted genes included."""


def sum_by_group(
    block: Block,
    genes: np.ndarray,
    labels: np.ndarray,
    n_groups: int,
    log_base: float | None = None,
) -> GroupTotals:
    """The totals of the columns `genes`, by the `labels` of the rows.

    With `log_base`, they are those of the values before log(1 + x) was taken.
    """
    sizes = np.bincount(labels, minlength=n_groups)
    rows, firsts = np.argsort(labels, kind="stable"), sizes.cumsum() - sizes
    part_size = max(_SMALLEST_PART, len(labels) // _MOST_EXTRA_PARTS)
    further = [
        (group, first)
        for group in np.flatnonzero(sizes > part_size).tolist()
        for first in range(part_size, sizes[group], part_size)
    ]
    parts = [(group, 0) for group in range(n_groups)] + further
    totals, extremes = np.zeros((len(parts), len(genes), 3)), np.zeros((len(parts), 3))

    def sum_part(number: int, _: int) -> None:
        group, first = parts[number]
        if sizes[group]:
            own = rows[firsts[group] + first : firsts[group] + min(first + part_size, sizes[group])]
            of_all_genes, lowest, highest = _sum_rows(block, own, log_base)
            np.take(of_all_genes, genes, axis=0, out=totals[number], mode="clip")
            extremes[number] = lowest, highest, of_all_genes[:, SQUARES].max(initial=0)

    over_shares(sum_part, range(len(parts) + 1), 2 * block.size)
    with np.errstate(all="ignore"):  # the caller reports values that are not finite
        for number, (group, _) in enumerate(further, n_groups):
            totals[group] += totals[number]
    lowest, highest = extremes[:, 0].min(initial=0), extremes[:, 1].max(initial=0)
    return GroupTotals(
        totals[:n_groups], float(lowest), float(highest), bool(np.isfinite(extremes).all())
    )


def _sum_rows(
    block: Block, rows: np.ndarray, log_base: float | None
) -> tuple[np.ndarray, float, float]:
    """Summing all columns is faster than picking some, and one group's totals stay in the cache."""
    memo, scale = (None, 1.0) if log_base is None else (new_memo(), np.log(log_base))
    if isinstance(block, np.ndarray):
        by_kind = np.zeros((3, block.shape[1]))
        extremes = np.zeros((2, block.shape[1]))
        _add_dense(block, rows, memo, scale, by_kind, extremes)
        return by_kind.T, extremes[0].min(initial=0), extremes[1].max(initial=0)
    totals = np.zeros((block.shape[1], 3))
    lowest, highest = _add_sparse(
        block.indptr, block.indices, block.data, rows, memo, scale, totals
    )
    return totals, lowest, highest


@vector_kernel
def _add_dense(
    X: np.ndarray,
    rows: np.ndarray,
    memo: np.ndarray | None,
    scale: float,
    totals: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """`_add_sparse` for `X` (cells × genes), with `totals` transposed (3 × genes).

    `extremes` (2 × genes) keeps each gene's lowest and highest value.
    """
    for i in rows:
        for k in range(X.shape[1]):
            value = np.float64(X[i, k])
            if memo is not None:
                value = remembered_expm1(value * scale, memo)
            totals[SUM, k] += value
            totals[SQUARES, k] += value * value
            totals[N_POSITIVE, k] += value > 0
            extremes[0, k] = value if value < extremes[0, k] else extremes[0, k]
            extremes[1, k] = value if value > extremes[1, k] else extremes[1, k]


@kernel
def _add_sparse(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    memo: np.ndarray | None,
    scale: float,
    totals: np.ndarray,
) -> tuple[float, float]:
    """Add the `rows` of a CSR matrix to `totals` (genes × 3). Returns the lowest and highest value.

    With a `memo`, each entry x counts as exp(`scale` · x) − 1.
    """
    lowest = highest = 0.0
    for i in rows:
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            k, value = np.uint64(indices[e]), np.float64(data[e])
            if memo is not None:
                value = remembered_expm1(value * scale, memo)
            totals[k, SUM] += value
            totals[k, SQUARES] += value * value
            totals[k, N_POSITIVE] += value > 0
            lowest = value if value < lowest else lowest
            highest = value if value > highest else highest
    return lowest, highest
