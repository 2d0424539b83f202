"""Variable genes by normalised dispersion, as Seurat defined and Scanpy computes them."""

from collections.abc import Iterable

import numpy as np

from .selection import top
from .sums import GeneSums

_N_BINS = 20
LEAST_CELLS = 3
"""Genes that are seen in a cell or two would crowd out the others."""


def variable_genes(
    overall: GeneSums,
    by_batch: Iterable[GeneSums],
    allowed: np.ndarray,
    count: int,
    *,
    with_states: bool = False,
) -> np.ndarray:
    """A mask, from the sums of normalised values in all cells, and in a few batches at a time.

    Genes rank by the number of batches in which they are variable, then by their mean score. That
    loses a state that only some batches have. So `with_states` adds the `count` genes that vary
    most within the batches taken together.
    """
    is_seen = allowed & (overall.n_positive[0] >= LEAST_CELLS)
    if is_seen.sum() <= count:
        return np.asarray(is_seen)
    votes, totals, scatter = np.zeros((3, len(allowed)))
    batches = (batch for some in by_batch for batch in zip(*some[:3], strict=True))
    for size, sums, squares in (batch for batch in batches if batch[0] > 1):
        genes = np.flatnonzero(is_seen & (sums > 0))
        means = sums[genes] / size
        variances = (squares[genes] - size * means**2) / (size - 1)
        scatter[genes] += (size - 1) * variances
        genes, means, variances = (values[variances > 0] for values in (genes, means, variances))
        if len(genes):
            scores = normalised_dispersions(means, variances)
            votes[genes] += top(scores, count)
            totals[genes] += scores
    mask = np.zeros(len(allowed), bool)
    mask[np.lexsort((-totals, -votes, ~is_seen))[:count]] = True
    if with_states and len(genes := np.flatnonzero(is_seen & (scatter > 0))):
        scores = normalised_dispersions(overall.mean[genes], scatter[genes] / overall.sizes.sum())
        mask[genes[top(scores, count)]] = True
    return mask


def normalised_dispersions(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Standard scores among the genes of about the same level. One that is alone there gets 1."""
    dispersions, levels = np.log(variances / means), np.log1p(means)
    bins = np.digitize(
        levels, np.linspace(levels.min(), levels.max(), _N_BINS + 1)[1:-1], right=True
    )
    counts = np.bincount(bins)[bins]
    offsets = dispersions - np.bincount(bins, dispersions)[bins] / counts
    spreads = np.sqrt(np.bincount(bins, offsets**2)[bins] / np.maximum(counts - 1, 1))
    return np.where(counts > 1, offsets / np.where(spreads > 0, spreads, 1), 1.0)
