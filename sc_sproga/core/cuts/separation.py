"""Whether two groups of cells are distinct populations, or two stretches of one gradient.

Groups are unions of pieces: small, compact clusters. Separation is measured between the pieces that
meet at the border, so that the shape of a group far from its border does not matter.
"""

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from .. import thresholds
from ..graph.adjacency import Adjacency
from ..graph.nodes import projections
from ..machine.threads import map_blocks
from .parts import Parts
from .shapes import Shapes, compare

_MARGIN = round(4 * thresholds.SMOOTHING_STEPS)
_SMOOTHING = np.exp(-0.5 * (np.arange(-_MARGIN, _MARGIN + 1) / thresholds.SMOOTHING_STEPS) ** 2)

Group = tuple[int, ...]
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


class Pieces:
    """The shapes of the pieces, and the weight of the graph between them."""

    def __init__(self, cloud: EmbeddedGraph, parts: Parts) -> None:
        self.parts, self.volumes = parts, parts.volumes
        self._cloud, self._samples = cloud, parts.samples()
        self.shapes = Shapes.of(cloud.X, self._samples)._replace(sizes=parts.sizes.astype(float))
        self._shape = cache(partial(_shape_of_group, self.shapes))

    @cached_property
    def cross(self) -> np.ndarray:
        return self.parts.cross()

    def border(self, left: Sequence[Group], right: Sequence[Group]) -> Border:
        """Between two sides, each given as sets of pieces that count as one."""
        sides = [tuple(piece for group in side for piece in group) for side in (left, right)]
        cross = self.cross[np.ix_(*sides)]
        if not cross.any():
            return Border(self._along_line(*sides), 0.0)
        for axis, side in enumerate((left, right)):
            cross = np.add.reduceat(cross, np.cumsum([0, *map(len, side[:-1])]), axis)
        touching = np.nonzero(cross)
        values = [self._along_line(left[i], right[j]) for i, j in zip(*touching, strict=True)]
        separation = np.dot(values, cross[touching]) / cross.sum()
        smaller = min(self.volumes[list(side)].sum() for side in sides)
        return Border(float(separation), float(cross.sum() / smaller))

    def dip(self, left: Group, right: Group, conductance: float) -> float:
        """The dip in density between two touching groups, over the dip that sets groups apart."""
        is_narrow = conductance < thresholds.NARROW_CONDUCTANCE
        needed = thresholds.LEAST_DIP_IF_NARROW if is_narrow else self._cloud.least_dip
        return self._dip_in_standard_errors(left, right) / needed

    def _along_line(self, left: Group, right: Group) -> float:
        return self._shape(left).separation_from(self._shape(right))

    def _dip_in_standard_errors(self, left: Group, right: Group) -> float:
        """The deepest valley between the two means, against the lower of the peaks beside it."""
        a, b = self._shape(left), self._shape(right)
        direction = compare(a, b).discriminants[0]
        start, distance = a.means[0] @ direction, (b.means[0] - a.means[0]) @ direction
        if distance <= 0:
            return 0.0
        counts = np.zeros(thresholds.DENSITY_STEPS + 1 + 2 * _MARGIN)
        for piece in (*left, *right):
            places = projections(self._cloud.X.take(self._samples[piece], 0), direction) - start
            steps = np.rint(places / distance * thresholds.DENSITY_STEPS) + _MARGIN
            steps = steps[(steps >= 0) & (steps < len(counts))].astype(np.int64)
            weight = self.shapes.sizes[piece] / len(places)
            counts += weight * np.bincount(steps, minlength=len(counts))
        counts *= min(1.0, thresholds.MOST_CELLS_FOR_ERRORS / min(a.sizes[0], b.sizes[0]))
        density = np.convolve(counts, _SMOOTHING, "valid") + 1e-9
        peaks = np.minimum(
            np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
        )
        valley = np.argmin(density / peaks)
        # Counts are Poisson, and smoothing with a Gaussian divides their variance by √2.
        error = np.sqrt((peaks[valley] + density[valley]) / np.sqrt(2))
        return float((peaks[valley] - density[valley]) / error)


def _shape_of_group(shapes: Shapes, group: Group) -> Shapes:
    return shapes.take(list(group)).pooled()


def stands_alone(
    X: np.ndarray, leaves: Parts, clusters: np.ndarray, rare: np.ndarray
) -> np.ndarray:
    """For each of the leaves `rare`, whether its cells lie apart from the rest of its cluster.

    `clusters` numbers runs of the leaves.
    """
    hosts, host_of = np.unique(clusters[rare], return_inverse=True)
    hosted = np.flatnonzero(np.isin(clusters, hosts))
    wholes = leaves.take(hosted).merged(np.searchsorted(hosts, clusters[hosted]))
    shapes = Shapes.of(X, wholes.samples())
    # Which of a rare leaf's cells are in the sample of its cluster.
    before, strides = leaves.sizes.cumsum() - leaves.sizes, wholes.strides[host_of]
    skipped = (before[np.searchsorted(clusters, clusters[rare])] - before[rare]) % strides
    own = leaves.take(rare).samples()
    sampled = [
        nodes[skip::stride] for nodes, skip, stride in zip(own, skipped, strides, strict=True)
    ]

    def of_leaves(some: slice) -> np.ndarray:
        rests = shapes.take(host_of[some]).without(Shapes.of(X, sampled[some]))
        return compare(Shapes.of(X, own[some]), rests).of_rare_group

    separations = np.concatenate(map_blocks(of_leaves, len(rare), 4 * X.shape[1] ** 2))
    return np.asarray(separations >= thresholds.RARE_SEPARATION)
