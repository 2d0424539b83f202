"""Each gene's sums in groups of cells, and the comparisons that follow from them."""

from typing import NamedTuple

import numpy as np

from ..machine.compiled import kernel, vector_kernel
from ..machine.threads import over_shares
from .blocks import Block
from .rows import new_memo, remembered_expm1
from .values import Values
from .within import fit_two_ways

SUM, SQUARES, N_POSITIVE = range(3)
# A large group is summed in parts, which threads share. They depend on the cells alone, so the
# number of threads changes no rounding.
_MOST_EXTRA_PARTS, _SMALLEST_PART = 16, 4096


class Comparison(NamedTuple):
    """Each gene's mean on two sides, and its sum of squares between them."""

    left: np.ndarray
    right: np.ndarray
    scores: np.ndarray

    def best(self, among: np.ndarray, count: int | None) -> np.ndarray:
        """The first of the genes `among`, by falling score."""
        return np.asarray(among[np.argsort(-self.scores[among], kind="stable")[:count]])

    def best_by_side(self, among: np.ndarray, count: int) -> list[np.ndarray]:
        """The best genes that are higher on the left, and those that are on the right."""
        lead = (self.left - self.right)[among]
        return [self.best(among[higher], count) for higher in (lead > 0, lead < 0)]


class GeneSums(NamedTuple):
    """Sufficient statistics of genes in groups of cells. Those of row blocks add up."""

    sizes: np.ndarray
    sums: np.ndarray
    """Groups × genes."""
    squares: np.ndarray
    finite: bool
    """Whether the whole block is, unwanted genes included."""
    values: Values | None
    """A description of the whole block, if it was asked for."""
    between: np.ndarray | None = None
    """`between_scatter`, where `sums` do not give it."""

    def plus(self, other: "GeneSums") -> "GeneSums":
        return self._with(
            other, self.sizes + other.sizes, self.sums + other.sums, self.squares + other.squares
        )

    def beside(self, other: "GeneSums") -> "GeneSums":
        """Together with further genes of the same cells."""
        sums, squares = np.hstack([self.sums, other.sums]), np.append(self.squares, other.squares)
        return self._with(other, self.sizes, sums, squares)

    def _with(self, other: "GeneSums", *totals: np.ndarray) -> "GeneSums":
        sizes, sums, squares = totals
        values = self.values and other.values and self.values.plus(other.values)
        return GeneSums(sizes, sums, squares, self.finite and other.finite, values)

    def within_batches(self, counts: np.ndarray) -> "GeneSums":
        """From the sums of clusters and then of batches, those of clusters without the batches.

        `counts` has the cells of each cluster in each batch.
        """
        n_clusters = len(counts)
        fit = fit_two_ways(counts, self.sums[:n_clusters], self.sums[n_clusters:])
        sizes, squares = self.sizes[:n_clusters], self.squares - fit.of_batches
        is_rounding = squares - sizes.sum() * self.mean**2 < 1e-9 * self.squares
        between = np.where(is_rounding, 0.0, fit.between)
        return GeneSums(
            sizes, sizes[:, None] * fit.means, squares, self.finite, self.values, between
        )

    def compare(self, left: np.ndarray, right: np.ndarray) -> "Comparison":
        """The genes between two sets of groups."""
        n_left, n_right = (self.sizes[side].sum() for side in (left, right))
        means = self.sums[left].sum(axis=0) / n_left, self.sums[right].sum(axis=0) / n_right
        return Comparison(
            *means, n_left * n_right / (n_left + n_right) * (means[0] - means[1]) ** 2
        )

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.sums.sum(axis=0) / self.sizes.sum())

    @property
    def group_means(self) -> np.ndarray:
        return np.asarray(self.sums / self.sizes[:, None])

    @property
    def total_scatter(self) -> np.ndarray:
        """Each gene's sum of squares about its mean; 0 where only rounding is left of it."""
        scatter = self.squares - self.sizes.sum() * self.mean**2
        return np.where(scatter > 1e-11 * self.squares, scatter, 0.0)

    @property
    def between_scatter(self) -> np.ndarray:
        """The part of `total_scatter` that the groups explain."""
        scatter = self.between
        if scatter is None:
            scatter = np.einsum("g,gk->k", self.sizes, (self.group_means - self.mean) ** 2)
        return np.asarray(np.minimum(scatter, self.total_scatter))


def sum_genes(
    block: Block, genes: np.ndarray, labels: np.ndarray, n_groups: int, *, describe: bool = False
) -> GeneSums:
    """The sums of the columns `genes`, by the `labels` of the rows."""
    totals, _, _, finite = sum_by_group(block, genes, labels, n_groups)
    return GeneSums(
        np.bincount(labels, minlength=n_groups),
        totals[:, :, SUM].copy(),
        totals[:, :, SQUARES].sum(axis=0),
        finite,
        Values.of(block) if describe else None,
    )


def sum_genes_two_ways(
    block: Block, genes: np.ndarray, labels: np.ndarray, batches: np.ndarray, shape: tuple[int, ...]
) -> GeneSums:
    """The sums by `labels`, and below them those by `batches`, of which there are `shape`."""
    first, second = (
        sum_genes(block, genes, *pair) for pair in zip((labels, batches), shape, strict=True)
    )
    return first._replace(
        sizes=np.append(first.sizes, second.sizes), sums=np.vstack([first.sums, second.sums])
    )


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
