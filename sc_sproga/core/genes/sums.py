"""Each gene's sums in groups of cells, from one pass in float64, and what follows from them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..groups import Groups
from ..machine.compiled import inlined, kernel, vector_kernel
from ..machine.threads import over_shares
from ..machine.vectors import empty_rows, load_quad, prefetch_row_once, quad, store
from .blocks import Block
from .values import Values
from .within import fit_two_ways

_SUM, _SQUARES, _N_POSITIVE = range(3)
# A large group is summed in parts, which threads share. The parts depend on the cells alone, so
# the number of threads changes no rounding.
_MOST_EXTRA_PARTS, _SMALLEST_PART = 128, 1024
# So many entries fill the cache lines that one prefetch asks for.
_ENTRIES_PER_PREFETCH = 64
_SLOT_BITS = 8
# Fibonacci hashing: the highest bits of this product depend on all bits of the value.
_MULTIPLIER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(64 - _SLOT_BITS)


class Comparison(NamedTuple):
    """Each gene's mean on two sides, and its sum of squares between them."""

    left: np.ndarray
    right: np.ndarray
    scores: np.ndarray

    def best(self, among: np.ndarray, count: int | None) -> np.ndarray:
        """The first of the genes `among`, by falling score."""
        return np.asarray(among[np.argsort(-self.scores[among], kind="stable")[:count]])


class GeneSums(NamedTuple):
    """Sufficient statistics of genes in groups of cells. The sums of row blocks add up."""

    sizes: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    n_positive: np.ndarray
    """`sums`, `squares` and `n_positive` are groups × genes."""
    finite: bool
    """Whether all values of the cells are finite, also in the genes that were not asked for."""
    values: Values | None
    """A description of the whole block, if it was asked for."""
    between: np.ndarray | None = None
    """`between_scatter` after a fit of batches, when it cannot be derived from `sums`."""

    def plus(self, other: "GeneSums") -> "GeneSums":
        """The sums of these cells and of the `other` cells together."""
        return self._with(other, *map(np.add, self[:4], other[:4]))

    def beside(self, other: "GeneSums") -> "GeneSums":
        """These genes followed by the `other` genes, for the same cells."""
        pairs = zip(self[1:4], other[1:4], strict=True)
        return self._with(other, self.sizes, *map(np.hstack, pairs))

    def of_genes(self, genes: slice) -> "GeneSums":
        """A copy of a few genes, each with its groups side by side in memory."""
        sums, squares, n_positive = (np.asfortranarray(table[:, genes]) for table in self[1:4])
        between = None if self.between is None else self.between[genes]
        return self._replace(sums=sums, squares=squares, n_positive=n_positive, between=between)

    def _with(self, other: "GeneSums", *totals: np.ndarray) -> "GeneSums":
        sizes, sums, squares, n_positive = totals
        values = self.values and other.values and self.values.plus(other.values)
        return GeneSums(sizes, sums, squares, n_positive, self.finite and other.finite, values)

    def of_groups(self, groups: np.ndarray) -> "GeneSums":
        return self._with(self._replace(values=None), *(part[groups] for part in self[:4]))

    def pooled(self, members: np.ndarray | None = None) -> "GeneSums":
        """The sums with all cells in one group, or in those of `members` (new groups × groups)."""
        totals = (
            np.sum(part, axis=0, keepdims=True) if members is None else np.dot(members, part)
            for part in self[:4]
        )
        return self._with(self._replace(values=None), *totals)

    def within_batches(self, counts: np.ndarray, by_batch: Iterable[np.ndarray]) -> "GeneSums":
        """The sums without the offsets of batches, as `fit_two_ways` finds them.

        Only the total of the squares is then known, so `squares` has a single row.
        """
        fit, squares = fit_two_ways(counts, self.sums, by_batch), self.squares.sum(axis=0)
        left = squares - fit.of_batches
        is_rounding = left - self.sizes.sum() * self.mean**2 < 1e-9 * squares
        return self._replace(
            sums=self.sizes[:, None] * fit.means,
            squares=left[None],
            between=np.where(is_rounding, 0.0, fit.between),
        )

    def compare(self, left: np.ndarray, right: np.ndarray) -> "Comparison":
        """Compare each gene between two sets of groups."""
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
    def group_scatter(self) -> np.ndarray:
        """Each gene's sum of squares in each group, about its mean there."""
        return np.asarray(np.maximum(self.squares - self.sums * self.group_means, 0))

    @property
    def total_scatter(self) -> np.ndarray:
        """Each gene's sum of squares about its mean; 0 where only rounding is left of it."""
        squares = self.squares.sum(axis=0)
        scatter = squares - self.sizes.sum() * self.mean**2
        return np.where(scatter > 1e-11 * squares, scatter, 0.0)

    @property
    def between_scatter(self) -> np.ndarray:
        """The part of `total_scatter` that the groups explain."""
        scatter = self.between
        if scatter is None:
            scatter = np.einsum("g,gk->k", self.sizes, (self.group_means - self.mean) ** 2)
        return np.asarray(np.minimum(scatter, self.total_scatter))


def sum_genes(
    block: Block,
    genes: np.ndarray,
    labels: np.ndarray,
    factors: np.ndarray | None = None,
    *,
    n_groups: int,
    log_base: float | None = None,
    describe: bool = False,
) -> GeneSums:
    """The sums of the rising columns `genes`, by the rows' `labels`, of which −1 is no group.

    With `factors`, each row is scaled by its own. With `log_base` instead, the values are summed as
    they were before log(1 + x) was taken.
    """
    if factors is None:
        factors = np.full(len(labels), 1.0 if log_base is None else np.log(log_base))
    with_unlabelled = np.bincount(labels + 1, minlength=n_groups + 1)
    sizes, firsts = with_unlabelled[1:], with_unlabelled.cumsum()[:-1]
    rows = Groups.of(labels + 1).members
    part_size = max(_SMALLEST_PART, len(labels) // _MOST_EXTRA_PARTS)
    further = [
        (group, first)
        for group in np.flatnonzero(sizes > part_size).tolist()
        for first in range(part_size, sizes[group], part_size)
    ]
    parts = [(group, 0) for group in range(n_groups)] + further
    totals, highest = np.zeros((3, len(parts), len(genes))), np.zeros(len(parts))

    def sum_part(number: int, _: int) -> None:
        group, first = parts[number]
        if sizes[group]:
            own = rows[firsts[group] + first : firsts[group] + min(first + part_size, sizes[group])]
            of_all_genes = _sum_rows(block, own, factors, are_logarithms=log_base is not None)
            is_all = len(genes) == block.shape[1]
            totals[:, number] = of_all_genes if is_all else of_all_genes[:, genes]
            highest[number] = of_all_genes[_SQUARES].max(initial=0)

    over_shares(sum_part, range(len(parts) + 1), 2 * block.size)
    with np.errstate(all="ignore"):  # the caller reports values that are not finite
        for number, (group, _) in enumerate(further, n_groups):
            totals[:, group] += totals[:, number]
    sums, squares, n_positive = totals[:, :n_groups]
    is_finite, values = bool(np.isfinite(highest).all()), Values.of(block) if describe else None
    return GeneSums(sizes, sums, squares, n_positive, is_finite, values)


def _sum_rows(
    block: Block, rows: np.ndarray, factors: np.ndarray, *, are_logarithms: bool
) -> np.ndarray:
    """Summing all columns is faster than picking some, and one group's totals stay in the cache."""
    memo = np.zeros((2**_SLOT_BITS, 2)) if are_logarithms else None
    if isinstance(block, np.ndarray):
        by_kind = np.zeros((3, block.shape[1]))
        _add_dense(block, rows, factors, memo, by_kind)
        return by_kind
    totals = empty_rows(block.shape[1], 4, np.float64)
    totals[:] = 0
    entries = block.indices.reshape(-1, 1), block.data.reshape(-1, 1)
    _add_sparse(block.indptr, *entries, rows, factors, memo, totals)
    return totals.T[:3]


@inlined
def _remembered_expm1(value: float, memo: np.ndarray) -> float:
    """`memo` (slots × 2) holds the last arguments and their results, and starts as zeros.

    A cell's counts take a few dozen distinct values, so nearly every result has just been computed.
    """
    slot = (np.float64(value).view(np.uint64) * _MULTIPLIER) >> _SHIFT
    if memo[slot, 0] != value:
        # exp is several times as fast as expm1, and away from 0 it is as accurate.
        memo[slot, 0], memo[slot, 1] = value, np.exp(value) - 1 if value > 0.1 else np.expm1(value)
    return memo[slot, 1]  # type: ignore[no-any-return]


@vector_kernel
def _add_dense(
    X: np.ndarray,
    rows: np.ndarray,
    factors: np.ndarray,
    memo: np.ndarray | None,
    totals: np.ndarray,
) -> None:
    """`_add_sparse` for `X` (cells × genes), with `totals` of 3 × genes."""
    for i in rows:
        factor = factors[i]
        for k in range(X.shape[1]):
            value = np.float64(X[i, k]) * factor
            if memo is not None:
                value = _remembered_expm1(value, memo)
            totals[_SUM, k] += value
            totals[_SQUARES, k] += value * value
            totals[_N_POSITIVE, k] += value > 0


@kernel
def _add_sparse(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    factors: np.ndarray,
    memo: np.ndarray | None,
    totals: np.ndarray,
) -> None:
    """Add the `rows` of a CSR matrix to `totals` (genes × 4), each times its entry of `factors`.

    With a `memo`, each such product x counts as exp(x) − 1. `indices` and `data` are entries × 1.
    A group's rows lie anywhere in memory, so the next is requested while one is added.
    """
    step = np.uint64(_ENTRIES_PER_PREFETCH)
    for place in range(len(rows)):
        i, coming = rows[place], np.uint64(indptr[rows[min(place + 1, len(rows) - 1)]])
        first, stop, factor = np.uint64(indptr[i]), np.uint64(indptr[i + 1]), factors[i]
        while first < stop:
            prefetch_row_once(indices, coming)
            prefetch_row_once(data, coming)
            for e in range(first, min(first + step, stop)):
                k, value = np.uint64(indices[e, 0]), np.float64(data[e, 0]) * factor
                if memo is not None:
                    value = _remembered_expm1(value, memo)
                terms = quad(totals, value, value * value, value > 0, 0.0)
                store(totals, k, 0, load_quad(totals, k, 0) + terms)
            first, coming = first + step, coming + step
