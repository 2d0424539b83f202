"""Each gene's sums in groups of cells, and the comparisons that follow from them."""

from typing import NamedTuple

import numpy as np

from .blocks import Block
from .moments import SQUARES, SUM, sum_by_group
from .values import Values
from .within import fit_two_ways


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
