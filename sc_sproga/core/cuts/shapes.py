"""Groups of cells as Gaussians, and how many standard deviations lie between two of them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .. import thresholds
from ..machine.threads import map_blocks, over_shares

_ROWS_PER_SHARE = 2048


class Separations(NamedTuple):
    """For pairs of groups: the distance of their means, over the root mean variance along it."""

    along_line: np.ndarray
    along_discriminant: np.ndarray
    of_rare_group: np.ndarray
    """Along the discriminant, in standard deviations of the larger group, since a chance clump is
    tight. Half the variance of the smaller group counts instead, if that is more."""
    discriminants: np.ndarray
    """Fisher's direction, pulled towards the line of the means where cells are few for it."""


class Shapes(NamedTuple):
    """The size, the mean and the covariance of each of several groups."""

    sizes: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, members: Sequence[np.ndarray]) -> Self:
        """Each of `members` has the row numbers of one group. An empty group gets zeros."""
        sizes, width = np.array([len(rows) for rows in members]), X.shape[1]
        firsts, rows = sizes.cumsum() - sizes, np.concatenate(members)
        means, covariances = np.empty((len(sizes), width)), np.empty((len(sizes), width, width))
        # Groups of about one size are padded to the largest of them, and measured at once.
        by_size, bounds = np.argsort(-sizes, kind="stable"), [0]
        while bounds[-1] < len(sizes):
            bounds.append(bounds[-1] + 1 + _ROWS_PER_SHARE // (1 + sizes[by_size[bounds[-1]]]))

        def measure(start: int, stop: int) -> None:
            groups = by_size[start:stop]
            steps, counts = np.arange(sizes[groups[0]]), sizes[groups, None, None]
            cells = X.take(rows.take(firsts[groups, None] + steps, mode="clip"), 0).astype(float)
            mean = (steps < counts).astype(float) @ cells / np.maximum(counts, 1)
            cells -= mean
            cells[steps >= counts[:, 0]] = 0
            means[groups] = mean[:, 0]
            covariances[groups] = cells.transpose(0, 2, 1) @ cells / np.maximum(counts, 1)

        over_shares(measure, bounds, len(rows) * width**2)
        return cls(sizes.astype(float), means, covariances)

    def take(self, groups: np.ndarray | list[int]) -> Self:
        return type(self)(*(values[groups] for values in self))

    def pooled(self) -> Self:
        """All groups as one."""
        shares = self.sizes / self.sizes.sum()
        mean = shares @ self.means
        offsets = self.means - mean
        covariance = np.tensordot(shares, self.covariances, 1) + (offsets.T * shares) @ offsets
        return type(self)(self.sizes.sum(keepdims=True), mean[None], covariance[None])

    def without(self, parts: Self) -> Self:
        """What is left of each group without its entry of `parts`."""
        sizes = self.sizes - parts.sizes
        shares = (parts.sizes / sizes)[:, None]
        offsets = self.means - parts.means
        between = (offsets * (1 + shares))[:, :, None] * offsets[:, None]
        change = shares[:, None] * (self.covariances - parts.covariances - between)
        return type(self)(sizes, self.means + shares * offsets, self.covariances + change)

    def separations(self, firsts: np.ndarray, seconds: np.ndarray) -> Separations:
        """Between each of the groups `firsts` and its partner in `seconds`."""
        if not len(firsts):
            return Separations(np.empty(0), np.empty(0), np.empty(0), self.means[:0])
        found = map_blocks(
            lambda pairs: compare(self.take(firsts[pairs]), self.take(seconds[pairs])),
            len(firsts),
            2 * self.covariances[0].size,
        )
        return Separations(*map(np.concatenate, zip(*found, strict=True)))

    def separation_from(self, other: Self) -> float:
        """`Separations.along_line` alone, between this one group and another."""
        line = other.means[0] - self.means[0]
        variance = line @ (self.covariances[0] + other.covariances[0]) @ line / 2
        return float(_in_deviations(line @ line, variance))


def compare(a: Shapes, b: Shapes) -> Separations:
    """Between each group of `a` and the one in its place in `b`."""
    lines, pooled, width = b.means - a.means, (a.covariances + b.covariances) / 2, a.means.shape[1]
    diagonals = np.einsum("pkk->pk", pooled)  # a view
    fewest = np.minimum(a.sizes, b.sizes)
    shares = thresholds.LEAST_RIDGE / width + thresholds.RIDGE_PER_DIMENSION / fewest
    ridges = diagonals.sum(axis=1) * shares
    diagonals += np.where(ridges > 0, ridges, 1)[:, None]  # without any spread, the line serves
    directions = np.stack([lines, np.linalg.solve(pooled, lines[:, :, None])[:, :, 0]], axis=1)
    distances = np.einsum("pdk,pk->dp", directions, lines)
    of_a, of_b = (
        np.einsum("pdk,pdk->dp", directions @ each.covariances, directions) for each in (a, b)
    )
    along_line, along_discriminant = _in_deviations(distances, (of_a + of_b) / 2)
    of_rare, of_common = np.where(a.sizes <= b.sizes, [of_a[1], of_b[1]], [of_b[1], of_a[1]])
    wider = np.maximum(of_common, thresholds.RARE_VARIANCE_SHARE * of_rare)
    of_rare_group = _in_deviations(distances[1], wider)
    return Separations(along_line, along_discriminant, of_rare_group, directions[:, 1])


def _in_deviations(distances: np.ndarray, variances: np.ndarray) -> np.ndarray:
    distances = np.abs(distances)
    spreads = np.maximum(
        np.sqrt(np.maximum(variances, 0)), distances / thresholds.HIGHEST_SEPARATION
    )
    return np.asarray(distances / np.where(spreads > 0, spreads, 1))
