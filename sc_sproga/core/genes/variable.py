"""Variable genes by normalised dispersion, as Seurat defined and Scanpy computes them."""

import numpy as np

from .markers import Moments
from .selection import top

_N_BINS = 20
# Genes seen in a cell or two would crowd out the others.
_LEAST_CELLS = 3


def variable_genes(
    moments: Moments, sizes: np.ndarray, allowed: np.ndarray, count: int
) -> np.ndarray:
    """A mask, from the `moments` of normalised values in batches of the given `sizes`.

    Genes rank by the number of batches in which they are variable, then by their mean score.
    """
    sums, squares, n_positive = np.moveaxis(moments.by_cluster, 2, 0)
    is_seen = allowed & (n_positive.sum(axis=0) >= _LEAST_CELLS)
    if is_seen.sum() <= count:
        return is_seen
    votes, totals = np.zeros(len(allowed)), np.zeros(len(allowed))
    for batch in np.flatnonzero(sizes > 1):
        genes, size = np.flatnonzero(is_seen & (sums[batch] > 0)), sizes[batch]
        means = sums[batch, genes] / size
        variances = (squares[batch, genes] - size * means**2) / (size - 1)
        genes, means, variances = (values[variances > 0] for values in (genes, means, variances))
        if len(genes):
            scores = _z_scores_within_bins(np.log(variances / means), np.log1p(means))
            votes[genes] += top(scores, count)
            totals[genes] += scores
    mask = np.zeros(len(allowed), bool)
    mask[np.lexsort((-totals, -votes, ~is_seen))[:count]] = True
    return mask


def _z_scores_within_bins(dispersions: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Standard scores among the genes of about the same level. One that is alone there gets 1."""
    bins = np.digitize(
        levels, np.linspace(levels.min(), levels.max(), _N_BINS + 1)[1:-1], right=True
    )
    counts = np.bincount(bins)[bins]
    offsets = dispersions - np.bincount(bins, dispersions)[bins] / counts
    spreads = np.sqrt(np.bincount(bins, offsets**2)[bins] / np.maximum(counts - 1, 1))
    return np.where(counts > 1, offsets / np.where(spreads > 0, spreads, 1), 1.0)
