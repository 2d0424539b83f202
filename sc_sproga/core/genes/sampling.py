"""Samples of cells for a PCA, in which a common cell type does not crowd out the rare ones."""

import numpy as np

from ..groups import Groups, take_rows
from ..machine.compiled import kernel
from ..machine.threads import bounds_every, over_shares

N_REGIONS = 50
# A few outliers can leave most cells in two or three regions. Those regions then give more cells.
_LEAST_CELLS = 4000
_CELLS_PER_SHARE = 2**13


def evenly_spaced(cells: np.ndarray, count: int) -> np.ndarray:
    """`count` of `cells` at equal steps, or all if there are no more."""
    if len(cells) <= count:
        return cells
    return np.asarray(cells[(2 * np.arange(count) + 1) * len(cells) // (2 * count)])


def balanced_sample(scores: np.ndarray, order: np.ndarray, per_region: int) -> np.ndarray:
    """`per_region` cells from each region of the embedding `scores`, and small regions whole.

    `order` lists the cells in an order that does not depend on the input's.
    """
    regions = Groups.of(_regions(take_rows(scores, order)))
    sizes, limit = np.diff(regions.starts), per_region
    while np.minimum(sizes, limit).sum() < min(_LEAST_CELLS, len(order)):
        limit += per_region // 4
    members = np.split(order[regions.members], regions.starts[1:-1])
    return np.concatenate([evenly_spaced(cells, limit) for cells in members])


def _regions(points: np.ndarray) -> np.ndarray:
    """The number of each point's nearest centre.

    Each centre is the point farthest from the earlier centres. So a cell type gets centres for
    the room that it takes up, and not for its number of cells.
    """
    regions, squared_distances = np.zeros(len(points), np.int64), np.full(len(points), np.inf)
    bounds = bounds_every(_CELLS_PER_SHARE, len(points))
    centres, farthest = [len(points) // 2], np.empty(len(bounds) - 1, np.int64)
    while len(centres) <= N_REGIONS and squared_distances[centres[-1]] > 0:
        state = regions, squared_distances, farthest
        over_shares(_add_centre, bounds, 4 * points.size, points, points[centres], *state)
        centres.append(int(farthest[squared_distances[farthest].argmax()]))
    return regions


@kernel
def _add_centre(
    start: int,
    stop: int,
    points: np.ndarray,
    centres: np.ndarray,
    regions: np.ndarray,
    squared_distances: np.ndarray,
    farthest: np.ndarray,
) -> None:
    """Move to the last of `centres` those of `points` (cells × width) that are nearest to it.

    `regions` and `squared_distances` (cells) say which centre is nearest, and how near.
    `farthest` (shares) gets this share's first point with the greatest such distance.
    """
    newest, greatest = len(centres) - 1, -1.0
    between = np.zeros(len(centres))
    for region in range(newest):
        for k in range(points.shape[1]):
            between[region] += (centres[region, k] - centres[newest, k]) ** 2
    for i in range(start, stop):
        # A point that is less than halfway to the new centre stays with its own.
        if 4 * squared_distances[i] > between[regions[i]]:
            squared_distance = 0.0
            for k in range(points.shape[1]):
                squared_distance += (points[i, k] - centres[newest, k]) ** 2
            if squared_distance < squared_distances[i]:
                regions[i], squared_distances[i] = newest, squared_distance
        if squared_distances[i] > greatest:
            farthest[start // _CELLS_PER_SHARE], greatest = i, squared_distances[i]
