"""Clusters whose counts are a mixture of those of two larger clusters."""

from typing import NamedTuple

import numpy as np

# Two cells seldom differ more than fourfold in their counts, and a lesser part would hardly show.
_WEIGHTS = np.linspace(0.2, 0.8, 13)
# A mixture must leave under a third of the distance that the nearest single cluster leaves.
_MOST_UNEXPLAINED = 0.3
# Two cells hold more RNA than either. An intermediate state does not, give or take this much.
_LEAST_DEPTH = 1.05
# The search is bounded: one parent is among the nearest clusters, and so many pairs are tried.
_N_TRIED = 4


class Mixture(NamedTuple):
    parents: tuple[int, int]
    weight: float
    """The share of the counts that is like the first parent."""
    depth: float
    """The median counts of a cell, over those of the deeper parent."""


def find_mixtures(sums: np.ndarray, sizes: np.ndarray, depths: np.ndarray) -> dict[int, Mixture]:
    """`sums` are clusters × genes of counts, and `depths` each cluster's median total.

    Distances are squared Hellinger distances between shares of the counts, less sampling noise.
    """
    totals = np.maximum(sums.sum(axis=1), 1.0)
    shares = sums / totals[:, None]
    roots = np.sqrt(shares)
    products = roots @ roots.T
    noises = _sampling_noise(shares, totals[:, None])
    found = {}
    for own in range(len(sums)):
        larger = np.flatnonzero(sizes > sizes[own])
        is_shallower = _LEAST_DEPTH * depths[larger] < depths[own]
        if is_shallower.sum() < 2 or not sums[own].any():
            continue
        distances = 2 - 2 * products[own, larger] - noises[larger]
        nearest = larger[distances.argmin()]
        to_nearest = distances.min() - _sampling_noise(shares[nearest], totals[own])
        best = None
        for a, b in _likely_parents(own, larger[is_shallower], products):
            mixed = np.outer(_WEIGHTS, shares[a]) + np.outer(1 - _WEIGHTS, shares[b])
            left = 2 - 2 * np.sqrt(mixed) @ roots[own]
            left -= _WEIGHTS**2 * noises[a] + (1 - _WEIGHTS) ** 2 * noises[b]
            if best is None or left.min() < best[0]:
                best = left.min(), a, b, left.argmin(), mixed[left.argmin()]
        assert best is not None
        distance, a, b, place, expected = best
        noise = _sampling_noise(expected, totals[own])
        # A cluster that differs from the nearest by less than its noise shows nothing.
        if to_nearest > noise and distance - noise <= _MOST_UNEXPLAINED * to_nearest:
            depth = depths[own] / max(depths[a], depths[b])
            found[own] = Mixture((a, b), float(_WEIGHTS[place]), float(depth))
    return found


def _likely_parents(own: int, others: np.ndarray, products: np.ndarray) -> list[tuple[int, int]]:
    """The pairs whose straight line between the roots of their shares passes nearest."""
    near = others[np.argsort(-products[own, others], kind="stable")[:_N_TRIED]]
    from_near, from_other = 2 - 2 * products[own, near, None], 2 - 2 * products[own, others]
    between = np.maximum(2 - 2 * products[np.ix_(near, others)], 1e-12)
    weights = np.clip((from_other - from_near + between) / (2 * between), *_WEIGHTS[[0, -1]])
    left = weights * from_near + (1 - weights) * from_other - weights * (1 - weights) * between
    left[near[:, None] == others] = np.inf
    places = np.argsort(left, axis=None, kind="stable")[:_N_TRIED]
    pairs = zip(near[places // len(others)], others[places % len(others)], strict=True)
    return [(int(a), int(b)) for a, b in pairs if a != b]


def _sampling_noise(shares: np.ndarray, total: np.ndarray | float) -> np.ndarray:
    """The distance at which a draw of `total` counts lies from its own `shares`, on average.

    The squared error of a Poisson count's root is a quarter, or for a rare count twice its mean.
    """
    return np.asarray(np.minimum(2 * shares, 0.25 / total).sum(axis=-1))
