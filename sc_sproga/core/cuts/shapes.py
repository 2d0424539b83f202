"""Groups of cells as Gaussians, and how many standard deviations lie between two of them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .. import thresholds
from ..machine.compiled import vector_kernel
from ..machine.threads import over_range, over_rows
from ..machine.vectors import prefetch_row

# The columns of what `_compare` measures along a direction.
_DISTANCE, _VARIANCE_OF_FIRST, _VARIANCE_OF_SECOND = range(3)
_LOOKAHEAD = 8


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
        starts, rows = np.append(0, sizes.cumsum()), np.concatenate(members, dtype=np.int64)
        means, covariances = np.zeros((len(sizes), width)), np.zeros((len(sizes), width, width))

        def measure(start: int, stop: int) -> None:
            _measure(start, stop, X, starts, rows, np.empty((4, width)), means, covariances)

        over_rows(measure, starts, width**2 // 2)
        return cls(sizes.astype(float), means, covariances)

    def take(self, groups: np.ndarray | list[int]) -> Self:
        return type(self)(*(values[groups] for values in self))

    def beside(self, others: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self, others, strict=True)))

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
        pairs, width = np.column_stack([firsts, seconds]).astype(np.int64), self.means.shape[1]
        directions, measures = np.empty((len(pairs), 2, width)), np.empty((len(pairs), 2, 3))

        def compare(start: int, stop: int) -> None:
            _compare(start, stop, *self, pairs, np.empty((width + 2, width)), directions, measures)

        over_range(compare, len(pairs), len(pairs) * width**3)
        distances, of_first, of_second = measures.T
        along_line, along_discriminant = _in_deviations(distances, (of_first + of_second) / 2)
        variances = of_first[1], of_second[1]
        is_first_rare = self.sizes[firsts] <= self.sizes[seconds]
        of_rare, of_common = np.where(is_first_rare, variances, variances[::-1])
        wider = np.maximum(of_common, thresholds.RARE_VARIANCE_SHARE * of_rare)
        of_rare_group = _in_deviations(distances[1], wider)
        return Separations(along_line, along_discriminant, of_rare_group, directions[:, 1])

    def separation_from(self, other: Self) -> float:
        """`Separations.along_line` alone, between this one group and another."""
        line = other.means[0] - self.means[0]
        variance = line @ (self.covariances[0] + other.covariances[0]) @ line / 2
        return float(_in_deviations(line @ line, variance))


def _in_deviations(distances: np.ndarray, variances: np.ndarray) -> np.ndarray:
    distances = np.abs(distances)
    spreads = np.maximum(
        np.sqrt(np.maximum(variances, 0)), distances / thresholds.HIGHEST_SEPARATION
    )
    return np.asarray(distances / np.where(spreads > 0, spreads, 1))


@vector_kernel
def _measure(
    start: int,
    stop: int,
    X: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """Fill `means` and `covariances`, which start as zeros, from `X` (cells × width).

    Group g has `rows[starts[g] : starts[g + 1]]`. `offsets` (4 × width) is room for four centred
    rows, which share one pass over the lower triangle.
    """
    width = np.uint64(X.shape[1])
    for group in range(start, stop):
        first, end, mean = starts[group], starts[group + 1], means[group]
        covariance, size = covariances[group], max(end - first, 1)
        for place in range(first, end):
            prefetch_row(X, rows[min(place + _LOOKAHEAD, end - 1)])
            for k in range(width):
                mean[k] += X[rows[place], k]
        for k in range(width):
            mean[k] /= size
        for place in range(first, end, 4):
            for member in range(4):
                row, is_there = rows[min(place + member, end - 1)], place + member < end
                for k in range(width):
                    offsets[member, k] = (X[row, k] - mean[k]) * is_there
            for i in range(width):
                a, b, c, d = offsets[0, i], offsets[1, i], offsets[2, i], offsets[3, i]
                for k in range(i + np.uint64(1)):
                    first_two = a * offsets[0, k] + b * offsets[1, k]
                    covariance[i, k] += first_two + c * offsets[2, k] + d * offsets[3, k]
        for i in range(width):
            for k in range(i + np.uint64(1)):
                covariance[i, k] = covariance[k, i] = covariance[i, k] / size


@vector_kernel
def _compare(
    start: int,
    stop: int,
    sizes: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    pairs: np.ndarray,
    factor: np.ndarray,
    directions: np.ndarray,
    measures: np.ndarray,
) -> None:
    """For `pairs` (pairs × 2) of groups, find the line of the means and then the discriminant.

    Those go to `directions` (pairs × 2 × width). `measures` (pairs × 2 × 3) gets the distance and
    both variances along each. `factor` (width + 2 × width) is room for L of the pooled covariance
    L·D·Lᵀ, with D on its diagonal. The line is factored as one more row, which solves L·D·y = line.
    """
    width = np.uint64(means.shape[1])
    solution, scaled = factor[width], factor[width + np.uint64(1)]
    for pair in range(start, stop):
        a, b, trace = pairs[pair, 0], pairs[pair, 1], 0.0
        line, discriminant = directions[pair, 0], directions[pair, 1]
        for i in range(width):
            line[i] = discriminant[i] = solution[i] = means[b, i] - means[a, i]
            for k in range(i + np.uint64(1)):
                factor[i, k] = (covariances[a, i, k] + covariances[b, i, k]) / 2
            trace += factor[i, i]
        share = thresholds.RIDGE_PER_DIMENSION / min(sizes[a], sizes[b])
        ridge = trace * (thresholds.LEAST_RIDGE / width + share)
        if ridge > 0:
            for i in range(width + np.uint64(1)):
                pivot = ridge
                for j in range(i):
                    total = factor[i, j]
                    for k in range(j):
                        total -= scaled[k] * factor[j, k]
                    scaled[j], factor[i, j] = total, total / factor[j, j]
                    pivot -= total * factor[i, j]
                if i < width:
                    factor[i, i] += pivot
            for done in range(width):
                last = width - done - np.uint64(1)
                discriminant[last] = value = solution[last]
                for k in range(last):
                    solution[k] -= value * factor[last, k]
        for way in range(2):
            direction, distance, of_a, of_b = directions[pair, way], 0.0, 0.0, 0.0
            for i in range(width):
                distance += line[i] * direction[i]
                for k in range(width):
                    weight = direction[i] * direction[k]
                    of_a += weight * covariances[a, i, k]
                    of_b += weight * covariances[b, i, k]
            found = measures[pair, way]
            found[_DISTANCE], found[_VARIANCE_OF_FIRST] = distance, of_a
            found[_VARIANCE_OF_SECOND] = of_b
