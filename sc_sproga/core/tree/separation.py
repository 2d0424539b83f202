"""Whether two groups of cells are distinct populations, or two stretches of one gradient.

Groups are unions of pieces: small, compact clusters. Separation is measured between the pieces that
meet at the border, so that the shape of a group far from its border does not matter.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..graph.adjacency import Adjacency, Groups
from .borders import SMALL_SHARE

LEAST_CONTRAST = 116.0
"""The contrast from which on two groups can be distinct."""
# Pieces this many standard deviations apart have a dip between them, however few cells show it.
_PLAIN_SEPARATION = 5.0
# Otherwise the density must dip between the groups, by so many standard errors. Long, thin shapes
# have narrow borders and chance dips everywhere, so a border with little contact needs more.
_LEAST_DIP, _LEAST_DIP_IF_NARROW, _NARROW_CONTACT = 1.3, 3.0, 0.03
# Seen as a whole, a bent group can hide a dip. One between two pieces counts too, if it is deeper
# than those that the cut into pieces finds by chance.
_LEAST_LOCAL_DIP = 4.0
# Standard errors are those of at most this many cells, or any ripple would count in large data.
_MOST_CELLS_FOR_ERRORS = 300
# The shape of a piece is taken from an even sample of at most this many cells.
_MOST_CELLS_FOR_SHAPE = 3000
# Single cells have no spread, and would be infinitely far apart.
_HIGHEST_SEPARATION = 20.0
# The density is counted at this many steps from one mean to the other, and then smoothed.
_STEPS = 20
_SMOOTHING = np.exp(-0.5 * (np.arange(-10, 11) / 2.5) ** 2)

Group = Sequence[int]
"""The numbers of some pieces."""


class Cloud(NamedTuple):
    """What separation is measured on: the distinct cells as nodes, in at most 50 dimensions."""

    X: np.ndarray
    affinity: Adjacency
    node_of_cell: np.ndarray

    def by_node(self, by_cell: np.ndarray) -> np.ndarray:
        values = np.empty(len(self.X), by_cell.dtype)
        values[self.node_of_cell] = by_cell
        return values


class Border(NamedTuple):
    separation: float
    """The distance between the means of the pieces that meet, in standard deviations."""
    contact: float
    """The share of the smaller group's volume that runs to the other group."""
    contrast: float
    """The two combined, with the sizes of the groups; infinite where no edge joins them."""


class _Shape(NamedTuple):
    size: float
    mean: np.ndarray
    covariance: np.ndarray


class Pieces:
    """The shapes of the pieces, and the weight of the graph between them."""

    def __init__(self, cloud: Cloud, labels: np.ndarray, positions: np.ndarray) -> None:
        """By node: its piece, and its place in the tree, which ignores the input's order."""
        X, affinity, _ = cloud
        groups = Groups.of(labels)
        volumes = np.bincount(labels, affinity.degrees())
        total = volumes.sum() or 1.0
        self.volumes = volumes / total
        self.cross = affinity.contract(groups, np.float64).matrix().toarray() / total
        self._samples, self._shapes = [], []
        for members in np.split(groups.members, groups.starts[1:-1]):
            stride = -(-len(members) // _MOST_CELLS_FOR_SHAPE)
            rows = X[members[np.argsort(positions[members])[::stride]]].astype(np.float64)
            mean = rows.mean(axis=0)
            self._samples.append(rows)
            self._shapes.append(
                _Shape(len(members), mean, (rows - mean).T @ (rows - mean) / len(rows))
            )
        self._between = cache(self._separation_of_pieces)

    def border(self, left: Group, right: Group) -> Border:
        cross = self.cross[np.ix_(left, right)].sum()
        if cross == 0:
            shapes = self._shape(left), self._shape(right)
            return Border(_separation(*shapes, _line(*shapes)), 0.0, np.inf)
        smaller, larger = self._volumes_of(left, right)
        separation, contact = self._along_border(left, right, discriminant=False), cross / smaller
        # With both powers at 1 this would be separation² times modularity's expected over cross.
        # Lower powers spare small groups, which have much border for their size.
        contrast = separation**2 * smaller**0.9 * larger**0.6 / cross
        return Border(separation, float(contact), float(contrast))

    def dip(self, left: Group, right: Group) -> float:
        """How clearly cells thin out between the groups. From 1 on it is clear enough."""
        contact = self.border(left, right).contact
        if contact == 0 or self._along_border(left, right, discriminant=True) >= _PLAIN_SEPARATION:
            return np.inf
        as_wholes = self._dip_in_standard_errors(left, right)
        if contact < _NARROW_CONTACT:
            return as_wholes / _LEAST_DIP_IF_NARROW
        smaller, larger = self._volumes_of(left, right)
        if smaller < SMALL_SHARE * larger:  # a chance clump stands out from any one piece beside it
            return as_wholes / _LEAST_DIP
        i, j = divmod(int(self.cross[np.ix_(left, right)].argmax()), len(right))
        local = self._dip_in_standard_errors([left[i]], [right[j]])
        return max(as_wholes / _LEAST_DIP, local / _LEAST_LOCAL_DIP)

    def are_distinct(self, left: Group, right: Group) -> bool:
        return self.border(left, right).contrast >= LEAST_CONTRAST and self.dip(left, right) >= 1

    def _volumes_of(self, left: Group, right: Group) -> list[float]:
        return sorted(self.volumes[list(side)].sum() for side in (left, right))

    def _along_border(self, left: Group, right: Group, *, discriminant: bool) -> float:
        """The separation of touching pieces, averaged by the weight between them."""
        cross = self.cross[np.ix_(left, right)]
        rows, columns = np.nonzero(cross)
        pairs = (
            sorted((left[i], right[j]))
            for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
        )
        values = [self._between(a, b, discriminant) for a, b in pairs]
        return float(np.average(values, weights=cross[rows, columns]))

    def _separation_of_pieces(self, a: int, b: int, discriminant: bool) -> float:
        shapes = self._shapes[a], self._shapes[b]
        return _separation(*shapes, _discriminant(*shapes) if discriminant else _line(*shapes))

    def _shape(self, group: Group) -> _Shape:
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
        margin = len(_SMOOTHING) // 2
        counts = np.zeros(_STEPS + 1 + 2 * margin)
        for piece in (*left, *right):
            sample = self._samples[piece]
            steps = np.rint((sample @ direction - start) / distance * _STEPS) + margin
            steps = steps[(steps >= 0) & (steps < len(counts))].astype(np.int64)
            counts += (
                np.bincount(steps, minlength=len(counts)) * self._shapes[piece].size / len(sample)
            )
        counts *= min(1.0, _MOST_CELLS_FOR_ERRORS / min(a.size, b.size))
        density = np.convolve(counts, _SMOOTHING, "valid") + 1e-9
        peaks = np.minimum(
            np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        )
        valley = np.argmin(density / peaks)
        # Counts are Poisson, and smoothing with a Gaussian divides their variance by √2.
        error = np.sqrt((peaks[valley] + density[valley]) / np.sqrt(2))
        return float((peaks[valley] - density[valley]) / error)


def _line(a: _Shape, b: _Shape) -> np.ndarray:
    return np.asarray(b.mean - a.mean)


def _discriminant(a: _Shape, b: _Shape) -> np.ndarray:
    """Fisher's direction, pulled towards the line of the means where cells are few for it."""
    pooled, width = (a.covariance + b.covariance) / 2, len(a.mean)
    ridge = np.trace(pooled) / width * (0.05 + 0.75 * width / min(a.size, b.size))
    return np.linalg.solve(pooled + ridge * np.eye(width), _line(a, b)) if ridge else _line(a, b)


def _separation(a: _Shape, b: _Shape, direction: np.ndarray) -> float:
    """The distance of the means along `direction`, over the root mean variance along it."""
    distance = abs(_line(a, b) @ direction)
    spread = np.sqrt(max(direction @ (a.covariance + b.covariance) @ direction / 2, 0.0))
    return float(distance / max(spread, distance / _HIGHEST_SEPARATION)) if distance else 0.0
