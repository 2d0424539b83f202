"""What a user's regression took out of a matrix, as told by the values before and after it."""

import numpy as np

# Rounding in float32 leaves far less than this share of a variance.
_NEGLIGIBLE = 1e-4


def regressed_out(before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
    """Columns that span the covariates, or `None` if no regression turns `before` into `after`.

    Both are cells × genes, and `after` may have been scaled. Residuals are orthogonal to the
    covariates, so the part of a gene that its residuals do not explain is a sum of covariates.
    After scaling alone there is no such part, and so there are no columns.
    """
    is_unclipped = after.max(axis=0) < after.max()
    before, after = (_of_unit_length(values[:, is_unclipped]) for values in (before, after))
    removed = before - after * (before * after).sum(axis=0)
    variances, directions = np.linalg.eigh(removed.T @ removed)
    is_covariate = variances > _NEGLIGIBLE
    if 2 * is_covariate.sum() >= len(variances):
        return None
    return np.asarray(removed @ directions[:, is_covariate])


def are_projections(rows: np.ndarray, axes: np.ndarray, scores: np.ndarray) -> bool:
    """Whether `scores` are the `rows` on the `axes`, but for an offset."""
    errors = rows @ axes - scores
    return bool(errors.var(axis=0).sum() <= _NEGLIGIBLE * scores.var(axis=0).sum())


def _of_unit_length(columns: np.ndarray) -> np.ndarray:
    columns = columns - columns.mean(axis=0, dtype=np.float64)
    return np.asarray(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300))
