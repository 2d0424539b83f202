"""One proximal gradient step on the smoothed problem, with a step length per cell."""

import numpy as np

from ..machine.compiled import vector_kernel
from ..machine.threads import over_range, over_rows
from .problem import Problem
from .pull import pull_euclidean, pull_polyhedral

_NEWTON_STEPS = 50
_NEWTON_TOLERANCE = 1e-11
_COLUMN_BLOCK = 64


def compute_pull(problem: Problem, V: np.ndarray, mu: float, pull: np.ndarray) -> np.ndarray:
    """Write λ·div(wα) at `V` to `pull`, and return the curvature that bounds each cell's step."""
    stiffness = np.empty(len(V))
    arguments = (*problem.graph, V, problem.lam, mu, pull, stiffness)
    if problem.norm == 2:
        over_rows(pull_euclidean, problem.graph.indptr, V.shape[1], *arguments)
    else:
        over_rows(pull_polyhedral, problem.graph.indptr, 4 * V.shape[1], *arguments, problem.norm)
    return np.asarray(problem.mass + 2 * stiffness)


def descend(problem: Problem, V: np.ndarray, mu: float, out: np.ndarray) -> np.ndarray:
    """Write the step from `V` to `out`, and return the curvatures used."""
    curvature = compute_pull(problem, V, mu, out)
    over_range(_step, len(V), V.size, problem.X, problem.mass, curvature, V, out)
    if problem.shrinkage is not None:
        n_blocks = -(-V.shape[1] // _COLUMN_BLOCK)
        arguments = (problem.mass, curvature / problem.mass, problem.shrinkage, V, out)
        over_range(_shrink_columns, n_blocks, 8 * V.size, *arguments)
    return curvature


@vector_kernel
def _step(
    start: int,
    stop: int,
    X: np.ndarray,
    mass: np.ndarray,
    curvature: np.ndarray,
    V: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Replace `pull` by the gradient step from `V`, of length 1/`curvature` (nodes).

    `X`, `V` and `pull` are nodes × width.
    """
    for i in range(start, stop):
        step, own_mass = 1 / curvature[i], mass[i]
        for k in range(V.shape[1]):
            pull[i, k] = V[i, k] - step * (own_mass * (V[i, k] - X[i, k]) + pull[i, k])


@vector_kernel
def _shrink_columns(
    start: int,
    stop: int,
    mass: np.ndarray,
    rate: np.ndarray,
    shrinkage: np.ndarray,
    V: np.ndarray,
    Z: np.ndarray,
) -> None:
    """The exact prox of the gene penalty in the metric of the steps, on blocks of columns of `Z`.

    `V` and `Z` are nodes × genes, `mass` and `rate` (r) by node, and `shrinkage` (t) by gene.

    With r = curvature/mass, column z becomes c·r·z/(c·r + t). Its norm c solves
    Σ m·(r·z/(c·r + t))² = 1, or is zero if the sum is below 1 at c = 0. One over the root of that
    sum is concave and nearly linear in c, so Newton's method from the norm in `V` takes few steps.
    """
    size, total, slope = np.empty(_COLUMN_BLOCK), np.empty(_COLUMN_BLOCK), np.empty(_COLUMN_BLOCK)
    for block in range(start, stop):
        left, right = block * _COLUMN_BLOCK, min((block + 1) * _COLUMN_BLOCK, Z.shape[1])
        t, width = shrinkage[left:right], right - left
        size[:] = 0.0
        for i in range(len(Z)):
            v = V[i, left:right]
            for k in range(width):
                size[k] += mass[i] * v[k] * v[k]
        for k in range(width):
            size[k] = np.sqrt(size[k]) if t[k] > 0 else 1.0  # with t = 0 any c > 0 leaves z alone
        for _ in range(_NEWTON_STEPS):
            total[:], slope[:] = 0.0, 0.0
            for i in range(len(Z)):
                z, r, m = Z[i, left:right], rate[i], mass[i]
                for k in range(width):
                    share = r / (size[k] * r + t[k])
                    term = m * (share * z[k]) ** 2
                    total[k] += term
                    slope[k] += term * share
            settled = True
            for k in range(width):
                if t[k] > 0:
                    change = total[k] * (np.sqrt(total[k]) - 1) / slope[k] if total[k] else -np.inf
                    new = max(size[k] + change, 0.0)
                    settled &= (new - size[k]) ** 2 <= _NEWTON_TOLERANCE * new * new
                    size[k] = new
            if settled:
                break
        for i in range(len(Z)):
            z, r = Z[i, left:right], rate[i]
            for k in range(width):
                z[k] *= size[k] * r / (size[k] * r + t[k])
