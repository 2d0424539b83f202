"""`solve_path` against CVXPY, certified solves and a closed form."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import kneighbors_graph

from helpers import ari, cvxpy_solution, embedded, nests, objective, random_problem, same_partition
from sc_sproga import solve, solve_path, tl
from sc_sproga.core.path import contraction, following


def knn_problem(seed, n, p):
    X = random_problem(seed, n, p)[0]
    graph = kneighbors_graph(X, 6)
    return X, graph.maximum(graph.T)


@pytest.mark.parametrize(("seed", "p"), [(0, 1), (1, 2), (2, 5), (3, 20)])
def test_the_default_path_is_near_cvxpy(seed, p):
    X, weights = knn_problem(seed, 40, p)
    path = solve_path(X, weights)
    for lam, value in zip(path.lams[1::3], path.objectives[1::3], strict=True):
        assert -1e-5 < value / cvxpy_solution(X, weights, lam)[0] - 1 < 1e-3
    assert path.n_clusters[[0, -1]].tolist() == [40, connected_components(weights)[0]]


@pytest.mark.parametrize("solver", ["sproga", "numpy", "ama"])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("gamma", [0.0, 4.0])
def test_given_lams(solver, norm, gamma):
    X, weights = random_problem(1)
    lams = [0, 0.05, 0.4, 0.4, 0.9, 20]
    path = solve_path(
        X, weights, lams, gamma=gamma, norm=norm, solver=solver, return_centroids=True
    )
    assert path.lams.tolist() == lams
    for i, (lam, U) in enumerate(zip(lams, path.centroids, strict=True)):
        best = solve(X, weights, lam, gamma=gamma, norm=norm, solver="ama", tol=1e-7).objective
        assert path.objectives[i] == pytest.approx(best, rel=1e-3, abs=1e-9)
        assert path.objectives[i] == pytest.approx(
            objective(X, weights, U, lam, gamma, norm), 1e-5, 1e-9
        )
        assert same_partition(path.labels(i), np.unique(U, axis=0, return_inverse=True)[1].ravel())


def test_contraction_costs_little_on_real_cells(pbmc):
    X = pbmc.obsm["X_pca"]
    graph = kneighbors_graph(X, 14)
    weights = graph.maximum(graph.T)
    path = solve_path(X, weights)
    assert path.gaps.max() <= 1e-4
    for i in range(1, len(path.lams), 5):
        assert path.objectives[i] == pytest.approx(
            solve(X, weights, path.lams[i], tol=1e-5).objective, 2e-4
        )
        assert nests(path.labels(i - 1), path.labels(i))
        assert len(set(path.labels(i))) == path.n_clusters[i]


@pytest.mark.parametrize(("unit", "weight"), [(1e-20, 1.0), (1e20, 1.0), (1.0, 1e-9)])
def test_the_range_comes_from_the_data(unit, weight):
    X, weights = knn_problem(4, 50, 3)
    path, scaled = solve_path(X, weights), solve_path(unit * (X + 1e4), weight * weights)
    np.testing.assert_allclose(scaled.lams, path.lams * unit / weight, 1e-3)
    assert scaled.n_clusters.tolist() == path.n_clusters.tolist()


def test_a_very_weak_edge_is_reached_in_few_steps():
    weights = sparse.csr_matrix([[0, 1, 0], [1, 0, 1e-30], [0, 1e-30, 0]])
    path = solve_path([[0.0], [1.0], [6.5]], weights)
    assert path.n_clusters[-1] == 1
    assert len(path.lams) < 30
    assert 4e30 * 0.99 < path.lams[-1] < 4e30 * 1.2  # distance 6 closes at speed (1/2 + 1)·w


def test_no_edges():
    path = solve_path(np.eye(3), sparse.csr_matrix((3, 3)))
    assert (path.n_clusters.tolist(), path.labels(-1).tolist()) == ([3], [0, 1, 2])


def test_falling_lams_are_refused():
    with pytest.raises(ValueError, match="lams must rise"):
        solve_path(*random_problem(0), [2, 1])


@pytest.mark.parametrize("max_iter", [1, 2, 5])
def test_too_few_iterations_warn_and_stay_among_the_data(max_iter):
    X, weights = random_problem(0)
    with pytest.warns(ConvergenceWarning, match=f"max_iter={max_iter}"):
        path = solve_path(X, weights, max_iter=max_iter, return_centroids=True)
    assert np.abs(path.centroids).max() < 1.5 * np.abs(X).max()
    assert path.n_clusters[-1] == connected_components(weights)[0]


@pytest.mark.parametrize("shape", ["chain", "star", "complete"])
def test_bipartite_graphs_converge(shape):
    """They have the highest curvature that a graph can have, so the step is at its limit."""
    X, edges = np.random.default_rng(0).normal(size=(40, 3)), np.zeros((40, 40))
    if shape == "chain":
        edges[np.arange(39), np.arange(1, 40)] = 1
    else:
        side = 1 if shape == "star" else 20
        edges[:side, side:] = 1
    weights = sparse.csr_matrix(edges + edges.T)
    path = solve_path(X, weights, tol=1e-6, max_iter=5000)
    for lam, value in zip(path.lams[1::4], path.objectives[1::4], strict=True):
        assert value == pytest.approx(cvxpy_solution(X, weights, lam)[0], 1e-3)


def test_a_run_up_saves_passes_and_records_only_solved_steps(monkeypatch):
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=2000)
    X = 1.5 * rng.normal(size=(4, 50))[truth] + rng.normal(size=(2000, 50))
    monkeypatch.setattr(following, "_HEAD_START", 1.0)  # round clusters begin to fuse early
    plain = tl.sproga(embedded(X), "auto", copy=True).uns["sproga"]["path"]
    monkeypatch.setattr(contraction, "_NODES_IN_CACHE", 1999)
    adata = tl.sproga(embedded(X), "auto", copy=True)
    path = adata.uns["sproga"]["path"]
    assert path["lams"][1] > plain["lams"][1]
    assert path["n_iter"][:2].sum() < plain["n_iter"][plain["lams"] <= path["lams"][1]].sum()
    assert path["gaps"].max() <= adata.uns["sproga"]["params"]["tol"]
    assert same_partition(adata.obs["sproga"].cat.codes, truth)


def test_a_slow_step_hands_its_merges_on(pbmc, monkeypatch):
    monkeypatch.setattr(contraction, "_NODES_IN_CACHE", 100)
    patient = tl.sproga(pbmc, "auto", copy=True)
    monkeypatch.setattr(contraction, "_PATIENCE", 2)
    tl.sproga(pbmc, "auto")
    path, full = (adata.uns["sproga"]["path"] for adata in (pbmc, patient))
    assert path["n_iter"].sum() < full["n_iter"].sum()
    assert path["gaps"].max() <= pbmc.uns["sproga"]["params"]["tol"]
    assert path["n_clusters"][-1] == full["n_clusters"][-1]
    assert ari(pbmc.obs["sproga"], patient.obs["sproga"]) > 0.95
