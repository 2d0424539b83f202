"""The norms of the penalties: the dual balls of q = 1, 2 and ∞, and the norms of genes."""

import numpy as np

from ..machine.compiled import vector_kernel
from ..machine.threads import map_blocks, over_range

_ROWS_PER_SUM = 4096
DUAL_NORM = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}


def column_norms(U: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The norm of each column, with row i counted `mass[i]` times."""
    return np.asarray(np.sqrt(column_products(U, U, mass)))


def mean_row(X: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """The weighted mean, summed relative to the first row so that a constant column's is exact."""
    origin = X[0].astype(np.float64)
    sums = sum(
        map_blocks(lambda rows: np.einsum("i,ik->k", mass[rows], X[rows] - origin), *X.shape)
    )
    return np.asarray(origin + sums / mass.sum())


def surviving_columns(
    X: np.ndarray, mass: np.ndarray, shrinkage: np.ndarray
) -> tuple[np.ndarray, float]:
    """A mask of the columns that can be non-zero at some λ, and the objective of the others.

    A column whose norm is at most its shrinkage γν is zero in every solution.
    """
    norms = column_norms(X, mass)
    alive = norms > shrinkage
    return alive, float((norms[~alive] ** 2).sum()) / 2


def column_products(A: np.ndarray, B: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ_i weights_i · A_ik · B_ik for each column k, in float64."""
    sums = np.zeros((-(-len(A) // _ROWS_PER_SUM), A.shape[1]))
    over_range(_sum_products, len(sums), A.size, A, B, weights, sums)
    return np.asarray(sums.sum(axis=0))


@vector_kernel
def _sum_products(
    start: int, stop: int, A: np.ndarray, B: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add weights_i · A_ik · B_ik to `sums` (runs × width). `A` and `B` are rows × width.

    Each run of rows has its own sum, so that the number of threads changes no rounding.
    """
    for run in range(start, stop):
        total = sums[run]
        for i in range(run * _ROWS_PER_SUM, min((run + 1) * _ROWS_PER_SUM, len(A))):
            a, b, weight = A[i], B[i], weights[i]
            for k in range(len(total)):
                total[k] += weight * a[k] * b[k]


def project_rows(Z: np.ndarray, norm: float) -> np.ndarray:
    """Each row's nearest point in the unit ball dual to `norm`: the paper's ℙ, in NumPy."""
    if norm == 2:
        return np.asarray(Z / np.maximum(np.linalg.norm(Z, axis=1, keepdims=True), 1))
    if norm == 1:
        return np.asarray(np.clip(Z, -1, 1))
    falling = -np.sort(-np.abs(Z), axis=1)
    levels = (falling.cumsum(axis=1) - 1) / np.arange(1, Z.shape[1] + 1)
    threshold = np.maximum(levels.max(axis=1, keepdims=True), 0)
    return np.asarray(np.sign(Z) * np.maximum(np.abs(Z) - threshold, 0))


@vector_kernel
def project(z: np.ndarray, norm: float) -> bool:
    """`project_rows` for one row `z` (width), in place. Returns whether it was in the ball."""
    largest = total = 0.0
    if norm == 2:
        for k in range(len(z)):
            total += z[k] * z[k]
        if total > 1:
            scale = 1 / np.sqrt(total)
            for k in range(len(z)):
                z[k] *= scale
        return total <= 1
    if norm == 1:
        n_outside = 0
        for k in range(len(z)):
            n_outside += abs(z[k]) > 1
            z[k] = min(max(z[k], -1.0), 1.0)
        return n_outside == 0
    for k in range(len(z)):
        total += abs(z[k])
        largest = max(largest, abs(z[k]))
    if total <= 1:
        return True
    # Newton's method on the soft threshold, from below; it ends when no entry drops out.
    threshold, n_before = max(largest - 1, 0.0), len(z) + 1
    while True:
        n_above, total = 0, 0.0
        for k in range(len(z)):
            above = abs(z[k]) >= threshold
            n_above += above
            total += abs(z[k]) if above else 0.0
        if n_above >= n_before or n_above == 0:
            break
        threshold, n_before = (total - 1) / n_above, n_above
    total = 0.0
    for k in range(len(z)):
        z[k] -= min(max(z[k], -threshold), threshold)
        total += abs(z[k])
    if total > 1:  # rounding must not leave the ball, or the certificate would be void
        for k in range(len(z)):
            z[k] /= total
    return False
