"""`solve` against CVXPY and closed forms."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from helpers import cvxpy_solution, objective, random_problem, same_partition
from sc_sproga import solve, solve_path
from sc_sproga.core.machine import memory
from sc_sproga.core.solve import norms

every_solver = pytest.mark.parametrize("solver", ["sproga", "numpy", "ama"])
every_norm = pytest.mark.parametrize("norm", [1, 2, np.inf])
NU = np.array([0.5, 1.0, 2.0, 6.0])
PAIR = sparse.csr_matrix([[0, 2.0], [2.0, 0]])


@cache
def optimum(seed, lam, gamma, norm):
    return cvxpy_solution(*random_problem(seed), lam, gamma * NU, norm)[0]


@every_solver
@every_norm
@pytest.mark.parametrize("gamma", [0.0, 2.0])
@pytest.mark.parametrize(("seed", "lam"), [(0, 0.1), (1, 0.5), (2, 1.2)])
def test_objective_matches_cvxpy(solver, norm, gamma, seed, lam):
    X, weights = random_problem(seed)
    result = solve(X, weights, lam, gamma=gamma, norm=norm, feature_weights=NU, solver=solver)
    error = result.objective / optimum(seed, lam, gamma, norm) - 1
    assert result.converged
    assert -1e-7 <= error <= result.gap + 1e-7 <= 1e-4 + 1e-7
    assert result.objective == pytest.approx(
        objective(X, weights, result.centroids, lam, gamma * NU, norm)
    )
    assert same_partition(
        result.labels, np.unique(result.centroids, axis=0, return_inverse=True)[1].ravel()
    )


@every_solver
@every_norm
@pytest.mark.parametrize("gamma", [0.0, 2.0])
@pytest.mark.parametrize("max_iter", [1, 4, 15])
def test_an_early_stop_warns_and_its_gap_covers_the_error(solver, norm, gamma, max_iter):
    options = {"gamma": gamma, "norm": norm, "feature_weights": NU, "solver": solver}
    with pytest.warns(ConvergenceWarning, match="duality gap of"):
        result = solve(*random_problem(1), 0.5, tol=1e-12, max_iter=max_iter, **options)
    assert (result.n_iter, result.converged) == (max_iter, False)
    assert result.objective / optimum(1, 0.5, gamma, norm) - 1 <= result.gap + 1e-7


@every_solver
def test_a_tight_tolerance_finds_cvxpys_centroids(solver):
    X, weights = random_problem(3)
    result = solve(X, weights, 0.9, solver=solver, tol=1e-9)
    assert 1 < result.labels.max() < len(X) - 1
    np.testing.assert_allclose(result.centroids, cvxpy_solution(X, weights, 0.9)[1], atol=2e-3)


@every_solver
@pytest.mark.parametrize("lam", [0.5, 1.2, 1.3, 100.0])
def test_two_points(solver, lam):
    X = np.array([[1.0, 1.0], [4.0, 5.0]])
    move = min(2 * lam, 2.5) * np.array([0.6, 0.8])
    result = solve(X, PAIR, lam, solver=solver, tol=1e-10)
    np.testing.assert_allclose(result.centroids, [X[0] + move, X[1] - move], atol=1e-4)
    assert result.labels.tolist() == [0, int(lam < 1.25)]


@every_solver
@every_norm
def test_the_ends_of_lam_and_gamma(solver, norm):
    X, weights = random_problem(4)
    options = {"solver": solver, "norm": norm}
    unfused = solve(X, weights, 0, **options)
    np.testing.assert_allclose(unfused.centroids, X, atol=1e-12)
    assert (unfused.objective, len(set(unfused.labels))) == (0, len(X))

    for lam in (50, 1e7):
        fused = solve(X, weights, lam, **options)
        np.testing.assert_allclose(fused.centroids, np.tile(X.mean(axis=0), (len(X), 1)), atol=1e-6)
        assert not fused.labels.any()

    empty = solve(X, weights, 0.3, gamma=np.linalg.norm(X, axis=0).max() * 1.001, **options)
    assert not any(part.any() for part in (empty.centroids, empty.selected, empty.labels))
    assert empty.objective == pytest.approx((X**2).sum() / 2)


@every_solver
def test_no_edges_is_a_soft_threshold_and_a_zero_column_stays_out(solver):
    X = np.column_stack([random_problem(5)[0], np.zeros(30)])
    sizes = np.linalg.norm(X, axis=0)
    gamma = np.median(sizes) + 0.01
    result = solve(X, sparse.csr_matrix((30, 30)), 1.0, gamma=gamma, solver=solver)
    np.testing.assert_allclose(result.centroids, X * np.maximum(1 - gamma / (sizes + 1e-300), 0))
    assert result.selected.tolist() == (sizes > gamma).tolist()


@every_solver
def test_components_fuse_to_their_own_means(solver):
    (A, a), (B, b) = random_problem(4), (random_problem(6)[0], np.ones((30, 30)))
    X = np.vstack([A, B, [[9, 9, 9, 9]]])
    result = solve(X, sparse.block_diag([a, b, [[0]]]), 80, solver=solver)
    assert result.labels.tolist() == [0] * 30 + [1] * 30 + [2]
    np.testing.assert_allclose(result.centroids[[0, 30, 60]], [A.mean(0), B.mean(0), X[-1]])


def test_adaptive_weights_come_from_the_solution_without_gamma():
    X, weights = random_problem(7)
    X = np.column_stack([X - X.mean(axis=0), np.zeros(30)])
    nu = 1 / np.linalg.norm(cvxpy_solution(X[:, :4], weights, 0.3)[1], axis=0)
    result = solve(X, weights, 0.3, gamma=20, feature_weights="adaptive", tol=1e-8)
    assert result.objective == pytest.approx(
        cvxpy_solution(X[:, :4], weights, 0.3, 20 * nu)[0], 1e-4
    )
    assert not result.selected[4]


def test_rotating_a_wide_matrix_is_exact():
    X, weights = random_problem(8, n=12, p=40)
    result, (value, centroids) = solve(X, weights, 2.0, tol=1e-9), cvxpy_solution(X, weights, 2.0)
    assert result.objective == pytest.approx(value, 1e-6)
    np.testing.assert_allclose(result.centroids, centroids, atol=5e-3)


@every_norm
def test_the_compiled_projection_matches_the_sorted_one(norm):
    rows = np.random.default_rng(0).normal(size=(200, 9)) * np.geomspace(0.01, 1e4, 200)[:, None]
    rows[::7, 1] = rows[::7, 0]
    expected = norms.project_rows(rows, norm)
    for row in rows:
        norms.project(row, float(norm))
    np.testing.assert_allclose(rows, expected, atol=1e-10)


@pytest.mark.parametrize("solver", ["sproga", "numpy"])
def test_nothing_has_the_size_of_edges_by_features(solver):
    X, weights = np.random.default_rng(0).normal(size=(150, 128)), np.ones((150, 150))
    solve(X[:9], weights[:9, :9], 0.01, gamma=1, solver=solver)
    tracemalloc.start()
    solve(X, weights, 0.01, gamma=1, solver=solver)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * (150 * 149 // 2) * 128 * 8


def test_ama_refuses_what_would_not_fit(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**6)
    with pytest.raises(MemoryError, match=r"needs about .* solver='sproga' or solver='numpy'"):
        solve(np.ones((100, 50)), np.ones((100, 100)), 1.0, solver="ama")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": -1}, "lam"),
        ({"lam": np.nan}, "lam"),
        ({"gamma": np.inf}, "gamma"),
        ({"gamma": -0.1}, "gamma"),
        ({"norm": 3}, "norm"),
        ({"solver": "admm"}, "solver"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 0}, "max_iter"),
        ({"weights": -PAIR}, "weights has negative"),
        ({"weights": PAIR * np.nan}, "weights contains NaN"),
        ({"weights": sparse.triu(PAIR)}, "weights must be symmetric"),
        ({"weights": sparse.identity(3)}, "weights has shape"),
        ({"X": [[1, np.inf], [0, 0]]}, "X contains NaN"),
        ({"X": [1.0, 2.0]}, "X must be a matrix"),
        ({"feature_weights": [1.0]}, "feature_weights has 1"),
        ({"feature_weights": [1.0, -1.0]}, "feature_weights must not"),
        ({"feature_weights": "equal"}, "feature_weights must be"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"X": np.eye(2), "weights": PAIR, "lam": 1.0} | change
    with pytest.raises(ValueError, match=message):
        solve(**arguments)
    arguments["lams"] = [arguments.pop("lam")]
    with pytest.raises(ValueError, match=message):
        solve_path(**arguments)
