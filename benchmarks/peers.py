"""Other solvers of the problem with q = 2 and γ = 0, to compare against."""

import time
from collections.abc import Iterator
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sc_sproga.core.graph.adjacency import Adjacency
from sc_sproga.core.groups import join
from sc_sproga.core.machine.vectors import padded
from sc_sproga.core.solve.certificate import dual_values, relative_gap, snap
from sc_sproga.core.solve.norms import project_rows
from sc_sproga.core.solve.problem import Problem

_CHECK_EVERY = 20


class Reached(NamedTuple):
    objective: float
    gap: float
    n_iter: int


def has_ccmm() -> bool:
    return find_spec("ccmmpy") is not None


def ccmm_path(X: np.ndarray, weights: sparse.csr_matrix, lams: np.ndarray) -> np.ndarray:
    """CCMM's objectives at its default tolerances, with its rescaling of the loss turned off."""
    import ccmmpy

    # Its weights class only builds graphs of its own, so ours goes in through the accessors.
    entries = weights.sorted_indices().tocoo()
    given = ccmmpy.SparseWeights.__new__(ccmmpy.SparseWeights)
    given.indices = lambda: np.column_stack([entries.col, entries.row])
    given.values = lambda: entries.data
    model = ccmmpy.CCMM(X, given, center=False, scale=False)
    return np.asarray(model.convex_clusterpath(lams, save_clusterpath=False).info["loss"])


def _incidence(problem: Problem) -> sparse.csr_matrix:
    identity = sparse.identity(len(problem.X), format="csr")
    return identity[problem.edges.heads] - identity[problem.edges.tails]


# Centroids, the pull λ·div(wα) of a feasible α, and which edges are fused.
Quantizer = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]


def paper_steps(problem: Problem, error: float) -> Quantizer:
    """Algorithm 1 as printed, but for the sign of the momentum; `error` is its ε."""
    X, C, strength = problem.X, _incidence(problem), problem.lam * problem.edges.weights
    divergence = (C.T @ sparse.diags(strength)).tocsr()
    mu = 2 * error / strength.sum()
    L = 1 + 2 * strength.sum() / mu
    U = V = np.zeros_like(X)
    tau = 1.0
    while True:
        for _ in range(_CHECK_EVERY):
            next_U = V - (V - X + divergence @ project_rows(C @ V / mu, 2)) / L
            next_tau = (1 + np.sqrt(1 + 4 * tau**2)) / 2
            U, V, tau = next_U, next_U + (tau - 1) / next_tau * (next_U - U), next_tau
        differences = C @ U
        yield (
            U,
            divergence @ project_rows(differences / mu, 2),
            np.linalg.norm(differences, axis=1) < mu,
        )


def admm_steps(problem: Problem, rho: float = 1.0) -> Quantizer:
    """ADMM on the split V = CU, with I + ρCᵀC factorised once."""
    X, C = problem.X, _incidence(problem)
    radii, gather = problem.lam * problem.edges.weights[:, None] / rho, C.T.tocsr()
    system = (sparse.identity(len(X)) + rho * gather @ C).tocsc()
    factors = splu(system, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    V, dual = C @ X, np.zeros((C.shape[0], X.shape[1]))
    while True:
        for _ in range(_CHECK_EVERY):
            U = factors.solve(X + rho * (gather @ (V - dual)))
            shifted = C @ U + dual
            lengths = np.linalg.norm(shifted, axis=1, keepdims=True)
            dual = shifted * (radii / np.maximum(lengths, radii))
            V = shifted - dual
        yield U, rho * (gather @ dual), (lengths <= radii).ravel()


def problem_of(X: np.ndarray, weights: sparse.csr_matrix, lam: float) -> Problem:
    return Problem(X - X.mean(axis=0), np.ones(len(X)), Adjacency.of(weights), lam)


def run_to_gap(problem: Problem, steps: Quantizer, tol: float, cap: float) -> Reached:
    """Iterate under the package's own certificate, until `tol` or for `cap` seconds."""
    heads, tails, _ = problem.edges
    wide = Problem(padded(problem.X), problem.mass, problem.graph, problem.lam)
    deadline, bound, n_iter = time.perf_counter() + cap, 0.0, 0
    while True:
        U, pull, fused = next(steps)
        n_iter, U = n_iter + _CHECK_EVERY, padded(U)
        bound = max(bound, dual_values(wide, padded(pull))[1])
        labels = join(len(U), heads[fused], tails[fused])[0]
        objective = min(wide.objective(U), snap(wide, U, labels, 1e-9).objective)
        gap = relative_gap(objective, bound)
        if gap <= tol or time.perf_counter() > deadline:
            return Reached(objective, gap, n_iter)
