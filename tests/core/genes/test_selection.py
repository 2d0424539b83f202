"""Gene selection in both modes, the grid, and the tables of genes."""

import tracemalloc

import anndata as ad
import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA

from helpers import ari, cvxpy_solution, labels, make_cells, same_partition
from sc_sproga import datasets, get, pp, tl
from sc_sproga._adata.matrix import expression
from sc_sproga.core.fusion import Fusion
from sc_sproga.core.graph.weights import NeighborGraph
from sc_sproga.core.solve.solvers import Settings
from sc_sproga.core.solve.solvers.tuned import TunedSolver


def between(X, groups):
    centred = X.astype(float) - X.mean(axis=0, dtype=float)
    return sum((groups == g).sum() * centred[groups == g].mean(axis=0) ** 2 for g in set(groups))


@pytest.mark.parametrize(("weights", "gamma"), [("adaptive", 1.0), ("uniform", 9.0)])
def test_a_gene_stays_while_its_score_exceeds_gamma(cells, weights, gamma):
    tl.sproga(cells, gamma=gamma, gene_weights=weights)
    expected = between(cells.X, labels(cells)) ** (1 if weights == "adaptive" else 0.5)
    np.testing.assert_allclose(cells.var["sproga_score"], expected)
    assert (cells.var["sproga_selected"] == (expected > gamma)).all()
    assert 0 < cells.var["sproga_selected"].sum() < 120


def test_n_genes_and_the_reported_gamma(pbmc):
    for options in ({}, {"n_genes": 17}):
        tl.sproga(pbmc, **options)
        again = tl.sproga(pbmc, gamma=pbmc.uns["sproga"]["gamma"], copy=True)
        assert again.var["sproga_selected"].equals(pbmc.var["sproga_selected"])
    assert pbmc.var["sproga_selected"].sum() == 17


def test_which_genes_are_candidates(cells):
    def candidates(**options):
        return tl.sproga(cells, copy=True, **options).var["sproga_candidate"].to_numpy()

    dispersion = cells.X.var(axis=0, ddof=1) / cells.X.mean(axis=0)
    most_dispersed = dispersion >= np.sort(dispersion)[-30]
    assert (candidates(n_top_genes=30) == most_dispersed).all()
    cells.X = sparse.csr_matrix(cells.X)
    pp.top_dispersion_genes(cells, 30)
    np.testing.assert_allclose(cells.var["dispersions"], dispersion, 1e-4)
    assert (candidates() == most_dispersed).all()
    assert candidates(mask_var=None).all()
    assert (candidates(mask_var=~most_dispersed) != most_dispersed).all()


@pytest.mark.parametrize("widest", [0, 3000])
def test_both_routes_to_pcs_match_scikit_learn(cells, monkeypatch, widest):
    monkeypatch.setattr(expression, "_WIDEST_SCATTER", widest)
    expected = PCA(10, svd_solver="full").fit_transform(cells.X.astype(float))
    cells.X = sparse.csr_matrix(cells.X)
    np.testing.assert_allclose(
        expression.Expression.of(cells, None).principal_components(10), expected, atol=1e-6
    )


def test_sparse_input_is_never_dense_as_a_whole():
    X = sparse.random(6000, 20_000, 0.003, "csr", np.float32, np.random.default_rng(0))
    tl.sproga(ad.AnnData(X[:300]), n_top_genes=300)
    tracemalloc.start()
    tl.sproga(ad.AnnData(X), n_top_genes=300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 6000 * 20_000 * 4


@pytest.mark.parametrize(("setting", "n_clusters"), [(1, 6), (2, 6), (3, 2)])
def test_power_and_fdr_in_the_papers_simulations(setting, n_clusters):
    power, fdr = [], []
    for seed in range(10):
        adata = datasets.simulate(setting, seed)
        tl.sproga(adata, n_clusters=n_clusters)
        informative, selected = adata.var["informative"], adata.var["sproga_selected"]
        power.append(selected[informative].mean())
        fdr.append(1 - informative[selected].mean())
    assert np.mean(power) >= 0.96
    assert np.mean(fdr) <= 0.01


@pytest.mark.parametrize(("weights", "gamma"), [("uniform", 3.0), ("adaptive", 4.0)])
def test_the_joint_problem_matches_cvxpy(weights, gamma):
    adata = make_cells((15, 15), 30)
    tl.sproga(adata, n_pcs=0, lam=0.6, gamma=gamma, gene_weights=weights, n_neighbors=6, tol=1e-8)
    X, graph = (
        adata.X - adata.X.mean(axis=0, dtype=float),
        adata.obsp["sproga_neighbors_connectivities"],
    )
    nu = (
        1 / np.linalg.norm(cvxpy_solution(X, graph, 0.6)[1], axis=0) if weights == "adaptive" else 1
    )
    value, U = cvxpy_solution(X, graph, 0.6, gamma * nu)
    assert adata.uns["sproga"]["solution"]["objective"] == pytest.approx(value, 1e-5)
    assert adata.var["sproga_selected"].tolist() == (np.linalg.norm(U, axis=0) > 1e-4).tolist()
    assert 0 < adata.var["sproga_selected"].sum() < 30


@pytest.mark.parametrize("lam", [0.2, 0.6, 2.0])
def test_the_joint_problem_in_float32_is_within_its_gap_of_cvxpy(lam, monkeypatch):
    monkeypatch.setattr(TunedSolver, "_iterate", None)  # only the one-pass solver may run
    adata = make_cells((15, 15), 30)
    pp.neighbors(adata, 6, use_rep="X")
    lists, X = adata.obsp["sproga_neighbors_unfiltered"], adata.X.astype(float)
    fusion = Fusion(X, NeighborGraph(lists), Settings(), None)
    fusion.centre()
    solution = fusion.solve(lam, np.full(30, 3.0))
    value, U = cvxpy_solution(fusion.X, fusion.graph.matrix(), lam, 3.0)
    assert -1e-6 < solution.objective / value - 1 < solution.gap + 1e-6 < 1.01e-4
    assert solution.selected[np.linalg.norm(U, axis=0) > 0.05].all()
    assert 0 < solution.selected.sum() < 30


def test_the_joint_problem_without_labels_or_lam(cells):
    tl.sproga(cells, use_rep="X")
    assert same_partition(cells.obs["sproga"], cells.obs["type"])
    assert np.flatnonzero(cells.var["sproga_selected"]).tolist() == list(range(40))
    tl.sproga(cells, use_rep="X", n_genes=33)
    tl.cut(cells, n_clusters=2)
    assert cells.var["sproga_selected"].sum() == 33
    tl.sproga(cells, use_rep="X", gamma=1e9)
    assert (set(labels(cells)), cells.var["sproga_selected"].sum()) == ({"0"}, 0)


def test_the_grid_chooses_the_true_clusters_and_genes(tmp_path):
    adata = datasets.simulate(1)[::4].copy()
    table = tl.grid(adata)
    assert len(table) == 40
    assert table["duality_gap"].max() <= 1e-4
    assert table.loc[table["chosen"], "n_clusters"].tolist() == [6]
    assert ari(adata.obs["sproga"], adata.obs["label"]) > 0.98
    assert adata.var["sproga_selected"].sum() >= 17
    assert adata.var["informative"][adata.var["sproga_selected"]].all()
    with pytest.raises(ValueError, match="larger lams"):
        tl.grid(adata, [1e-6], [0])


def test_the_overall_table(clustered):
    table = get.genes(clustered)
    assert table["score"].is_monotonic_decreasing
    assert table["high_in"].tolist() == [str(int(gene[1:]) // 10) for gene in table["gene"]]
    assert (
        len(table),
        len(get.genes(clustered, 5)),
        len(get.genes(clustered, selected_only=False)),
    ) == (40, 5, 120)


def test_the_table_of_splits_after_renaming(clustered):
    clustered.obs["sproga"] = clustered.obs["sproga"].cat.rename_categories(list("abcd"))
    table = get.genes(clustered, 6, per_split=True)
    assert table.groupby("split").size().tolist() == [6, 6, 6]
    for row in table.itertuples():
        sides = [np.isin(labels(clustered), names.split(" + ")) for names in (row.left, row.right)]
        values, both = clustered.X[:, [int(row.gene[1:])]], sides[0] | sides[1]
        assert row.score == pytest.approx(between(values[both], sides[0][both])[0])
        assert (row.high_in == "left") == (values[sides[0]].mean() > values[sides[1]].mean())
