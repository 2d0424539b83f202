"""Convex clustering of plain arrays."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .core import checks
from .core.graph.adjacency import Adjacency
from .core.graph.memory_order import compact_order
from .core.groups import inverse_permutation
from .core.machine import memory
from .core.machine.blas import single_threaded_blas
from .core.path.following import Path, follow_path, start_path
from .core.solve.norms import column_norms
from .core.solve.solution import Solution, gene_weights, shrinkage_of, solve_at
from .core.solve.solvers import DEFAULT_MAX_ITER, Settings
from .core.solve.solvers.ama import require_memory

SolverName = Literal["sproga", "numpy", "ama"]


@single_threaded_blas
def solve(
    X: ArrayLike,
    weights: sparse.spmatrix | sparse.sparray | ArrayLike,
    lam: float,
    *,
    gamma: float = 0.0,
    norm: float = 2,
    feature_weights: ArrayLike | Literal["uniform", "adaptive"] | None = None,
    solver: SolverName = "sproga",
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
) -> Solution:
    """Solve one sparse convex clustering problem, with a certificate of optimality.

    Minimises, with each edge counted once::

        ½ Σ_i ‖x_i − u_i‖² + λ Σ_(i,j) w_ij ‖u_i − u_j‖_q + γ Σ_k ν_k ‖U[:, k]‖₂

    Parameters
    ----------
    X
        Observations in rows. It is used as given: centre its columns if `gamma` is above 0.
    weights
        The symmetric matrix of the non-negative w. Its diagonal is ignored.
    lam
        λ, the strength of fusion.
    gamma
        γ, the strength of feature selection.
    norm
        q: 1, 2 or `numpy.inf`.
    feature_weights
        ν: one number per feature; `"uniform"` or `None` for all 1; or `"adaptive"` for one over
        the norm of each column of the solution with γ = 0.
    solver
        `"sproga"` is tuned and lean. `"numpy"` is the paper's algorithm, corrected. `"ama"` is
        best for tight tolerances, but holds edges × features in memory.
    tol
        The relative duality gap at which to stop.
    max_iter
        The most iterations. Stopping there gives a `ConvergenceWarning` with the gap reached.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.neighbors import kneighbors_graph
    >>> X = load_iris().data
    >>> graph = kneighbors_graph(X, 10)
    >>> solution = sc_sproga.solve(X, graph.maximum(graph.T), lam=2.0)
    >>> solution.converged
    True
    """
    settings = Settings.checked(norm, solver, tol, max_iter)
    lam, gamma = checks.nonnegative("lam", lam), checks.nonnegative("gamma", gamma)
    data, graph = _checked_problem(X, weights, solver)
    mass, plain = np.ones(len(data)), None
    if isinstance(feature_weights, str) and feature_weights == "adaptive":
        plain = solve_at(data, mass, graph, lam, settings)
        if gamma == 0:
            return plain
        nu = gene_weights(column_norms(plain.centroids, mass), adaptive=True)
    else:
        nu = _checked_feature_weights(feature_weights, data.shape[1])
    start = None if plain is None else plain.centroids
    return solve_at(data, mass, graph, lam, settings, shrinkage_of(gamma, nu), start)


@single_threaded_blas
def solve_path(
    X: ArrayLike,
    weights: sparse.spmatrix | sparse.sparray | ArrayLike,
    lams: ArrayLike | None = None,
    *,
    gamma: float = 0.0,
    norm: float = 2,
    feature_weights: ArrayLike | Literal["uniform"] | None = None,
    solver: SolverName = "sproga",
    tol: float = 1e-4,
    max_iter: int = DEFAULT_MAX_ITER,
    return_centroids: bool = False,
) -> Path:
    """Solve the problem of :func:`solve` along a rising λ.

    Rows that fuse are contracted to one and never part again. That makes the path fast and a
    hierarchy, but where the exact path would split a cluster, its objective lies a little above
    the optimum. `tol` and the reported gaps refer to the contracted problem.

    Parameters
    ----------
    X, weights, gamma, norm, solver, tol
        As in :func:`solve`.
    lams
        Rising values of λ. By default the path starts at 0, and ends when every connected
        component has fused.
    feature_weights
        ν, which is the same for the whole path: one number per feature, or all 1.
    max_iter
        The most iterations for each λ.
    return_centroids
        Whether to keep U at each λ.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.neighbors import kneighbors_graph
    >>> X = load_iris().data
    >>> graph = kneighbors_graph(X, 10)
    >>> path = sc_sproga.solve_path(X, graph.maximum(graph.T), [0.1, 0.5, 2.0])
    >>> coarsest = path.labels(-1)
    """
    settings = Settings.checked(norm, solver, tol, max_iter)
    gamma = checks.nonnegative("gamma", gamma)
    values = None if lams is None else checks.nonnegative_vector("lams", lams)
    if values is not None and (np.diff(values) < 0).any():
        raise ValueError("lams must rise, because fusions are final. Sort them first.")
    data, graph = _checked_problem(X, weights, solver)
    nu = _checked_feature_weights(feature_weights, data.shape[1])
    order = compact_order(data, np.arange(len(data)), lambda: graph)
    positions = inverse_permutation(order)
    start = start_path(
        data[order],
        np.ones(len(data)),
        graph.renumber(positions),
        settings,
        shrinkage_of(gamma, nu),
        exact=True,
    )
    path = follow_path(start, lams=values, watched=positions if return_centroids else None)
    return replace(path, merges=order[path.merges])


def _checked_problem(X: Any, weights: Any, solver: str) -> tuple[np.ndarray, Adjacency]:
    shape = np.shape(X)
    if len(shape) == 2:
        memory.require(
            7 * 8 * shape[0] * shape[1],
            f"X of shape {shape}",
            "Use fewer features, or its principal components.",
        )
    data = checks.matrix("X", X)
    matrix = checks.graph_matrix("weights", weights, len(data)).astype(np.float64)
    mirrored = matrix.T.tocsr()
    if abs(matrix - mirrored).max() > 1e-6 * matrix.max():
        raise ValueError("weights must be symmetric. For example, pass weights.maximum(weights.T).")
    matrix = (matrix + mirrored) / 2
    matrix = (matrix - sparse.diags(matrix.diagonal())).tocsr()
    matrix.eliminate_zeros()
    if solver == "ama":
        require_memory(matrix.nnz // 2, min(data.shape))
    return data, Adjacency.of(matrix)


def _checked_feature_weights(values: Any, n_features: int) -> np.ndarray:
    if values is None or (isinstance(values, str) and values == "uniform"):
        return np.ones(n_features)
    if isinstance(values, str):
        raise ValueError(
            "feature_weights must be 'uniform', one number per feature, or in solve (but not "
            f"along a path) 'adaptive'; got {values!r}."
        )
    nu = checks.nonnegative_vector("feature_weights", values)
    if len(nu) != n_features:
        raise ValueError(f"feature_weights has {len(nu)} entries, but X has {n_features} columns.")
    return nu
