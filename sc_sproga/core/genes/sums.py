"""Sums over cells for each gene, from a dense or CSR block, in float64 and in one pass."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..machine.compiled import kernel, vector_kernel

Block: TypeAlias = np.ndarray | sparse.csr_matrix

_SAMPLED_ROWS = 128
_MOST_ACCUMULATORS = 2**24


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
    lowest: float
    highest: float
    whole: bool
    """These three describe the first rows of each block: enough to tell counts from the rest."""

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
        extremes = min(self.lowest, other.lowest), max(self.highest, other.highest)
        finite, whole = self.finite and other.finite, self.whole and other.whole
        return GeneSums(sizes, sums, squares, finite, *extremes, whole)

    def compare(self, left: np.ndarray, right: np.ndarray) -> "Comparison":
        """The genes between two sets of groups."""
        n_left, n_right = (self.sizes[side].sum() for side in (left, right))
        means = self.sums[left].sum(axis=0) / n_left, self.sums[right].sum(axis=0) / n_right
        return Comparison(
            *means, n_left * n_right / (n_left + n_right) * (means[0] - means[1]) ** 2
        )

    @property
    def looks_like_counts(self) -> bool:
        return self.whole and self.lowest >= 0 and self.highest > 1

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
        scatter = np.einsum("g,gk->k", self.sizes, (self.group_means - self.mean) ** 2)
        return np.asarray(np.minimum(scatter, self.total_scatter))


def sum_genes(block: Block, genes: np.ndarray, labels: np.ndarray, n_groups: int) -> GeneSums:
    """The sums of the columns `genes`, by the `labels` of the rows."""
    width = block.shape[1]
    sums, squares = np.empty((n_groups, len(genes))), np.zeros(width)
    # Summing all columns is faster than picking some; many groups go in batches to bound memory.
    batch = max(1, _MOST_ACCUMULATORS // width)
    for first in range(0, n_groups, batch):
        totals = np.zeros((min(batch, n_groups - first), width))
        slots = labels.astype(np.int64) - first
        if isinstance(block, np.ndarray):
            _sum_dense(block, slots, totals, squares)
        else:
            _sum_csr(block.indptr, block.indices, block.data, slots, totals, squares)
        sums[first : first + batch] = totals[:, genes]
    head = block[:_SAMPLED_ROWS]
    sample = (head if isinstance(head, np.ndarray) else head.data).astype(np.float64)
    return GeneSums(
        np.bincount(labels, minlength=n_groups),
        sums,
        squares[genes],
        finite=bool(np.isfinite(squares).all()),
        lowest=float(sample.min(initial=0)),
        highest=float(sample.max(initial=0)),
        whole=bool((sample == np.rint(sample)).all()),
    )


def has_repeated_entries(block: sparse.csr_matrix) -> bool:
    """Whether an element is stored twice, as SciPy allows: its value is then the sum."""
    if block.has_canonical_format:
        return False
    return bool(_repeats_a_column(block.indptr, block.indices, np.full(block.shape[1], -1)))


@kernel
def _repeats_a_column(indptr: np.ndarray, indices: np.ndarray, last_row: np.ndarray) -> bool:
    """Rows that are merely unsorted are common, and are spared a sorted copy."""
    for i in range(len(indptr) - 1):
        for k in indices[indptr[i] : indptr[i + 1]]:
            if last_row[k] == i:
                return True
            last_row[k] = i
    return False


@vector_kernel
def _sum_dense(X: np.ndarray, slots: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> None:
    """Add each row whose slot is in range to that row of `sums`, and its squares to `squares`."""
    for i in range(len(X)):
        slot = slots[i]
        if 0 <= slot < len(sums):
            for k in range(X.shape[1]):
                value = np.float64(X[i, k])
                sums[slot, k] += value
                squares[k] += value * value


@kernel
def _sum_csr(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    slots: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    """`_sum_dense` over the non-zeros."""
    for i in range(len(slots)):
        if 0 <= slots[i] < len(sums):
            row = sums[slots[i]]
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                k, value = np.uint64(indices[e]), np.float64(data[e])
                row[k] += value
                squares[k] += value * value
