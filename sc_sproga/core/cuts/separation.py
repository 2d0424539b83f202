"""Whether two groups of cells are distinct populations, or two stretches of one gradient.

Groups are unions of pieces: small, compact clusters. Separation is measured between the pieces that
meet at the border, so that the shape of a group far from its border does not matter.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import thresholds
from ..graph.adjacency import Adjacency
from ..tree.small_groups import is_rare
from .parts import Parts

_MARGIN = round(4 * thresholds.SMOOTHING_STEPS)
_SMOOTHING = np.exp(-0.5 * (np.arange(-_MARGIN, _MARGIN + 1) / thresholds.SMOOTHING_STEPS) ** 2)

Group = Sequence[int]
"""The numbers of some pieces."""


class EmbeddedGraph(NamedTuple):
    """What separation is measured on: the distinct cells as nodes, in at most 50 dimensions."""

    X: np.ndarray
    affinity: Adjacency
    node_of_cell: np.ndarray
    least_dip: float = thresholds.LEAST_DIP

    def by_node(self, by_cell: np.ndarray) -> np.ndarray:
        values = np.empty(len(self.X), by_cell.dtype)
        values[self.node_of_cell] = by_cell
        return values


class Border(NamedTuple):
    separation: float
    """The distance between the means of the pieces that meet, in standard deviations."""
    conductance: float
    """The share of the smaller group's volume that runs to the other group."""


class _Shape(NamedTuple):
    size: float
    mean: np.ndarray
    covariance: np.ndarray


_Measure = Callable[[_Shape, _Shape], float]


class Pieces:
    """The shapes of the pieces, and the weight of the graph between them."""

    def __init__(self, cloud: EmbeddedGraph, parts: Parts) -> None:
        self.volumes, self.cross = parts.volumes, parts.cross()
        self._leaving, self._least_dip = parts.leaving, cloud.least_dip
        self._samples = [cloud.X[sample].astype(np.float64) for sample in parts.samples()]
        self._shapes = [
            _shape_of(rows)._replace(size=size)
            for rows, size in zip(self._samples, parts.sizes.tolist(), strict=True)
        ]
        self._between = cache(self._measure)

    def border(self, left: Sequence[tuple[int, ...]], right: Sequence[tuple[int, ...]]) -> Border:
        """Between two sides, each given as sets of pieces that count as one."""
        sides = [[piece for group in side for piece in group] for side in (left, right)]
        cross = self.cross[np.ix_(*sides)]
        if not cross.any():
            return Border(_along_line(*map(self._shape, sides)), 0.0)
        for axis, side in enumerate((left, right)):
            cross = np.add.reduceat(cross, np.cumsum([0, *map(len, side[:-1])]), axis)
        separation = self._along_border(left, right, cross, _along_line)
        return Border(separation, float(cross.sum() / self._volumes_of(*sides)[0]))

    def separations(self) -> np.ndarray:
        """Pieces × pieces: the separation along the line between the means, where pieces touch."""
        means, (squares, variances) = self.sizes_and_means()[1], np.zeros((2, *self.cross.shape))
        for piece, shape in enumerate(self._shapes):
            others = np.flatnonzero(self.cross[piece])
            lines = means[others] - shape.mean
            squares[piece, others] = (lines**2).sum(axis=1)
            variances[piece, others] = (lines @ shape.covariance * lines).sum(axis=1)
        spreads = np.sqrt(np.maximum(variances + variances.T, 0) / 2)
        spreads = np.maximum(spreads, squares / thresholds.HIGHEST_SEPARATION)
        return np.asarray(np.divide(squares, spreads, out=squares, where=squares > 0))

    def dip(self, left: Group, right: Group) -> float:
        """The dip in density between two touching groups, over the dip that sets groups apart."""
        is_plain = self._separation(left, right, _along_discriminant) >= thresholds.PLAIN_SEPARATION
        if is_plain or self.is_rare_and_apart(left, right):
            return np.inf
        conductance = self.cross[np.ix_(left, right)].sum() / self._volumes_of(left, right)[0]
        needed = (
            thresholds.LEAST_DIP_IF_NARROW
            if conductance < thresholds.NARROW_CONDUCTANCE
            else self._least_dip
        )
        return self._dip_in_standard_errors(left, right) / needed

    def sizes_and_means(self) -> tuple[np.ndarray, np.ndarray]:
        sizes, means, _ = zip(*self._shapes, strict=True)
        return np.array(sizes), np.array(means)

    def is_rare_and_apart(self, left: Group, right: Group) -> bool:
        sizes = [sum(self._shapes[piece].size for piece in side) for side in (left, right)]
        smaller = list(left if sizes[0] < sizes[1] else right)
        outward = self._leaving[smaller].sum() - self.cross[np.ix_(smaller, smaller)].sum()
        if not is_rare(min(sizes), outward / self.volumes[smaller].sum()):
            return False
        return self._separation(left, right, _of_rare_group) >= thresholds.RARE_SEPARATION

    def _volumes_of(self, left: Group, right: Group) -> list[float]:
        return sorted(self.volumes[list(side)].sum() for side in (left, right))

    def _separation(self, left: Group, right: Group, measure: _Measure) -> float:
        singly = ([(piece,) for piece in side] for side in (left, right))
        return self._along_border(
            next(singly), next(singly), self.cross[np.ix_(left, right)], measure
        )

    def _along_border(
        self,
        left: Sequence[tuple[int, ...]],
        right: Sequence[tuple[int, ...]],
        cross: np.ndarray,
        measure: _Measure,
    ) -> float:
        """The `measure` of the pairs that touch, averaged by the weight between them."""
        rows, columns = np.nonzero(cross)
        pairs = (
            sorted((left[i], right[j]))
            for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
        )
        values = [self._between(a, b, measure) for a, b in pairs]
        return float(np.dot(values, cross[rows, columns]) / cross.sum())

    def _measure(self, a: Group, b: Group, measure: _Measure) -> float:
        return measure(self._shape(a), self._shape(b))

    def _shape(self, group: Group) -> _Shape:
        if len(group) == 1:
            return self._shapes[group[0]]
        sizes, means, covariances = map(
            np.array, zip(*(self._shapes[i] for i in group), strict=True)
        )
        shares = sizes / sizes.sum()
        offsets = means - shares @ means
        covariance = np.tensordot(shares, covariances, 1) + (offsets.T * shares) @ offsets
        return _Shape(sizes.sum(), shares @ means, covariance)

    def _dip_in_standard_errors(self, left: Group, right: Group) -> float:
        """The deepest valley between the two means, against the lower of the peaks beside it."""
        a, b = self._shape(left), self._shape(right)
        direction = _discriminant(a, b)
        start, distance = a.mean @ direction, (b.mean - a.mean) @ direction
        if distance <= 0:
            return 0.0
        counts = np.zeros(thresholds.DENSITY_STEPS + 1 + 2 * _MARGIN)
        for piece in (*left, *right):
            sample = self._samples[piece]
            steps = (
                np.rint((sample @ direction - start) / distance * thresholds.DENSITY_STEPS)
                + _MARGIN
            )
            steps = steps[(steps >= 0) & (steps < len(counts))].astype(np.int64)
            counts += (
                np.bincount(steps, minlength=len(counts)) * self._shapes[piece].size / len(sample)
            )
        counts *= min(1.0, thresholds.MOST_CELLS_FOR_ERRORS / min(a.size, b.size))
        density = np.convolve(counts, _SMOOTHING, "valid") + 1e-9
        peaks = np.minimum(
            np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        )
        valley = np.argmin(density / peaks)
        # Counts are Poisson, and smoothing with a Gaussian divides their variance by √2.
        error = np.sqrt((peaks[valley] + density[valley]) / np.sqrt(2))
        return float((peaks[valley] - density[valley]) / error)


def stands_alone(
    X: np.ndarray, members: np.ndarray, labels: np.ndarray, rare: np.ndarray
) -> np.ndarray:
    """For each of the labels `rare`, whether its cells lie apart from all other `members`.

    `members` are row numbers of `X`, sorted by their `labels`.
    """
    stride, found = -(-len(members) // thresholds.MOST_CELLS_FOR_SHAPE), []
    whole = _shape_of(X[members[::stride]].astype(np.float64))
    for first, stop in np.searchsorted(labels, np.column_stack([rare, rare + 1])).tolist():
        rows = X[members[first:stop]].astype(np.float64)
        sampled = rows[-first % stride :: stride]
        rest = _without(whole, _shape_of(sampled)) if len(sampled) else whole
        found.append(_of_rare_group(_shape_of(rows), rest))
    return np.array(found) >= thresholds.RARE_SEPARATION


def _shape_of(rows: np.ndarray) -> _Shape:
    mean = rows.mean(axis=0)
    centred = rows - mean
    return _Shape(len(rows), mean, centred.T @ centred / len(rows))


def _without(whole: _Shape, part: _Shape) -> _Shape:
    size = whole.size - part.size
    mean = (whole.size * whole.mean - part.size * part.mean) / size
    between = np.outer(part.mean - mean, part.mean - mean) * part.size * size / whole.size
    return _Shape(
        size, mean, (whole.size * whole.covariance - part.size * part.covariance - between) / size
    )


def _along_line(a: _Shape, b: _Shape) -> float:
    return _separation(a, b, _line(a, b))


def _along_discriminant(a: _Shape, b: _Shape) -> float:
    return _separation(a, b, _discriminant(a, b))


def _of_rare_group(a: _Shape, b: _Shape) -> float:
    """The separation in standard deviations of the larger group, since a chance clump is tight.

    Half the variance of the smaller group counts instead, if that is more.
    """
    rare, common = sorted((a, b), key=lambda shape: shape.size)
    direction = _discriminant(a, b)
    wider = max(
        (common.covariance, thresholds.RARE_VARIANCE_SHARE * rare.covariance),
        key=lambda matrix: direction @ matrix @ direction,
    )
    return _separation(a._replace(covariance=wider), b._replace(covariance=wider), direction)


def _line(a: _Shape, b: _Shape) -> np.ndarray:
    return np.asarray(b.mean - a.mean)


def _discriminant(a: _Shape, b: _Shape) -> np.ndarray:
    """Fisher's direction, pulled towards the line of the means where cells are few for it."""
    pooled, width = (a.covariance + b.covariance) / 2, len(a.mean)
    ridge = (
        np.trace(pooled)
        / width
        * (thresholds.LEAST_RIDGE + thresholds.RIDGE_PER_DIMENSION * width / min(a.size, b.size))
    )
    pooled.flat[:: width + 1] += ridge
    return np.linalg.solve(pooled, _line(a, b)) if ridge else _line(a, b)


def _separation(a: _Shape, b: _Shape, direction: np.ndarray) -> float:
    """The distance of the means along `direction`, over the root mean variance along it."""
    distance = abs(_line(a, b) @ direction)
    spread = np.sqrt(max(direction @ (a.covariance + b.covariance) @ direction / 2, 0.0))
    return (
        float(distance / max(spread, distance / thresholds.HIGHEST_SEPARATION)) if distance else 0.0
    )
