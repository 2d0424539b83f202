"""The PCs that a run computes, on axes that the commonest cell type does not decide alone."""

import numpy as np

from ...core.genes.sampling import balanced_sample, evenly_spaced
from ...core.groups import stable_order
from .expression import Expression

MOST_CELLS_UNSAMPLED, N_ROUGH_PCS = 10_000, 10
# In a larger study the first sample holds too few of a minority's cells to show where they differ,
# so a second round follows. Such a study also has more types in each region.
_MOST_CELLS_FOR_ONE_ROUND, _CELLS_PER_REGION_BY_ROUND = 100_000, (200, 400)
_TOLERANCE = 1e-10


def balanced_components(expression: Expression, count: int) -> tuple[np.ndarray, int | None]:
    """All cells on `count` axes, and the size of the sample that gave the axes, if one did.

    In a plain PCA of a large study, the noise of the commonest type outweighs the differences
    between rare types. So rough PCs of an even sample first show where the cells lie, and the axes
    then come from a sample that has equally many cells of each region.
    """
    n_cells, n_genes = expression.shape
    if n_cells <= MOST_CELLS_UNSAMPLED or n_genes <= count:
        return expression.principal_components(count), None
    expression = expression.compacted()
    if not (deviations := np.sqrt(expression.overall.total_scatter)).any():
        return expression.principal_components(count), None
    # This direction, and so each sample, depends on the order of neither the cells nor the genes.
    order = stable_order(expression.projected(np.zeros(n_genes), deviations[:, None])[:, 0])
    sample = evenly_spaced(order, MOST_CELLS_UNSAMPLED)
    n_rounds = 1 if n_cells <= _MOST_CELLS_FOR_ONE_ROUND else 2
    for per_region in _CELLS_PER_REGION_BY_ROUND[:n_rounds]:
        rough_axes = expression.sample(sample).principal_axes(min(N_ROUGH_PCS, n_genes), _TOLERANCE)
        sample = balanced_sample(expression.projected(*rough_axes), order, per_region)
    axes = expression.sample(sample).principal_axes(count, _TOLERANCE)
    # A result stores its PCs in float32, which also halves their memory during the run.
    fits_float32 = 1e-15 < deviations.max() < 1e15
    return expression.projected(*axes, np.float32 if fits_float32 else float), len(sample)
