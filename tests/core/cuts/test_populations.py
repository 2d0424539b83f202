"""Crumbs, and the automatic cut."""

import warnings

import anndata as ad
import numpy as np
import pytest
from sklearn.datasets import make_moons

from benchmarks import paper
from helpers import ari, embedded, labels, make_cells, nests, quiet, reloaded, same_partition
from sc_sproga import ConvexClustering, datasets, tl
from sc_sproga.core import thresholds
from sc_sproga.core.cuts.shapes import Shapes


def auto(adata, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No population stands apart")
        return labels(tl.sproga(adata, "auto", copy=True, **options))


def test_crumbs_go_and_a_rare_type_stays(monkeypatch):
    rng = np.random.default_rng(0)
    types = np.repeat([0, 1, 2], [3000, 3000, 25])
    adata = embedded(rng.normal(size=(len(types), 8)) + 9 * np.eye(8)[types], types)
    with monkeypatch.context() as patch:
        patch.setattr(thresholds, "CRUMB_SHARE", 0.0)
        with_crumbs = tl.sproga(adata, copy=True).obs["sproga"].value_counts()
    tl.sproga(adata)
    sizes = adata.obs["sproga"].value_counts()
    assert (sizes < 40).sum() < (with_crumbs < 40).sum() / 2
    assert nests(labels(adata), types)
    assert sizes[labels(adata)[-1]] == 25
    # With a minimum size, as many clusters as before are still in reach.
    tl.sproga(adata, n_clusters=len(with_crumbs), min_cluster_size=10)
    assert adata.obs["sproga"].value_counts().min() >= 10


# About 1 in 100 round Gaussians is split, and 15 in 100 stretched ones. At those rates
# 40 draws exceed either bound less than once in 1,000 times.
@pytest.mark.parametrize(("stretch", "most_splits"), [(1, 3), (10, 14)])
def test_one_gaussian_is_seldom_split(stretch, most_splits):
    rng, n_splits = np.random.default_rng(0), 0
    for shape in 10 * [(400, 30), (1500, 50), (2000, 2), (3000, 10)]:
        X = rng.normal(size=shape)
        X[:, 0] *= stretch
        n_splits += len(set(auto(embedded(X)))) > 1
    assert n_splits <= most_splits


def test_a_chance_clump_in_a_plane_is_no_cluster():
    assert set(auto(embedded(np.random.default_rng(49).normal(size=(20_000, 2))))) == {"0"}


@pytest.mark.parametrize("use_rep", [None, "X"])
def test_one_population_has_no_genes(use_rep):
    adata = ad.AnnData(np.random.default_rng(0).normal(size=(400, 60)))
    with pytest.warns(UserWarning, match="one cluster"):
        tl.sproga(adata, "auto", use_rep=use_rep)
    assert adata.obs["sproga"].nunique() == 1
    assert not adata.var["sproga_selected"].any()


@pytest.mark.parametrize("n_cells", [3000, 50_000])
def test_five_types_at_any_number_of_cells(n_cells):
    rng = np.random.default_rng(1)
    types = rng.choice(5, n_cells, p=[0.4, 0.3, 0.15, 0.1, 0.05])
    found = auto(embedded(rng.normal(size=(n_cells, 20)) + 6 * np.eye(20)[types]))
    assert len(set(found)) == 5
    assert ari(found, types) > 0.99


def test_half_moons_stay_whole_with_many_cells():
    X, moons = make_moons(4000, noise=0.08, random_state=0)
    assert ari(auto(embedded(X)), moons) > 0.99


@pytest.mark.parametrize(("setting", "goal"), [(1, 0.99), (2, 0.75), (3, 0.90)])
def test_the_papers_simulations(setting, goal):
    draws = [datasets.simulate(setting, seed) for seed in range(20 if setting > 1 else 3)]
    assert np.mean([ari(auto(adata), adata.obs["label"]) for adata in draws]) >= goal


def test_the_papers_half_moons_stay_apart_on_its_own_graph():
    found = []
    for seed in range(20):
        adata = paper.draw("3", seed)
        tl.sproga(adata, "auto", use_rep="X", gamma=0, edge_filter="global")
        found.append(ari(adata.obs["sproga"], adata.obs["label"]))
    assert np.mean(found) >= 0.9


def test_separation_has_its_closed_forms():
    rng = np.random.default_rng(0)
    for values, expected in (
        (rng.normal(size=100_000), 2 * np.sqrt(2 / (np.pi - 2))),
        (rng.uniform(-1, 1, 100_000), np.sqrt(12)),
    ):
        halves = Shapes.of(
            values[:, None], [np.flatnonzero(values < 0), np.flatnonzero(values > 0)]
        )
        found = halves.separations(np.array([0]), np.array([1]))
        assert np.ravel(found[:2]) == pytest.approx([expected] * 2, 0.01)
        assert found.of_rare_group == pytest.approx([expected], 0.02)  # by one half's variance
        assert halves.take([0]).separation_from(halves.take([1])) == pytest.approx(expected, 0.01)


@pytest.mark.parametrize("width", [2, 13, 50])
def test_shapes_and_discriminants_are_those_of_numpy(width):
    rng = np.random.default_rng(width)
    X = rng.normal(size=(400, width)) @ rng.normal(size=(width, width))
    X[:30] += 3
    both = Shapes.of(X, [np.arange(30), np.arange(30, 400)])
    rest = both.pooled().without(both.take([0]))
    covariances = [np.cov(rows.T, bias=True) for rows in (X[:30], X[30:])]
    np.testing.assert_allclose(rest.means[0], X[30:].mean(axis=0), atol=1e-10)
    np.testing.assert_allclose(rest.covariances[0], covariances[1], atol=1e-10)

    pooled, line = sum(covariances) / 2, X[30:].mean(axis=0) - X[:30].mean(axis=0)
    ridge = np.trace(pooled) * (
        thresholds.LEAST_RIDGE / width + thresholds.RIDGE_PER_DIMENSION / 30
    )
    direction = np.linalg.solve(pooled + ridge * np.eye(width), line)
    found = both.separations(np.array([0]), np.array([1]))
    np.testing.assert_allclose(found.discriminants[0], direction, atol=1e-10)
    expected = line @ direction / np.sqrt(direction @ pooled @ direction)
    assert found.along_discriminant[0] == pytest.approx(expected)


def test_auto_is_the_same_everywhere_and_in_any_order(pbmc, tmp_path):
    expected = auto(pbmc)
    order = np.random.default_rng(0).permutation(pbmc.n_obs)
    assert (auto(pbmc[order].copy()) == expected[order]).all()
    assert same_partition(
        ConvexClustering(resolution="auto").fit_predict(pbmc.obsm["X_pca"]), expected
    )
    tl.sproga(pbmc)
    assert nests(labels(pbmc), expected)
    assert 4 < len(set(expected)) < pbmc.obs["sproga"].nunique()
    for suffix in ("h5ad", "zarr"):
        loaded = reloaded(pbmc[order], tmp_path / f"a.{suffix}")
        assert (labels(tl.cut(loaded, "auto", copy=True)) == expected[order]).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"use_rep": "X"}, {"restrict_to": ("type", ["0", "1", "2"])}, {"obsp": "weights"}],
)
def test_a_later_auto_cut_is_that_of_the_run(options):
    adata = make_cells()
    with quiet():
        adata = adata[np.append(np.arange(240), [3, 3, 9])].copy()  # with duplicates
        adata.obs_names_make_unique()
    adata.obsp["weights"] = tl.sproga(adata, copy=True).obsp["sproga_neighbors_connectivities"]
    expected = labels(tl.sproga(adata, "auto", key_added="run", copy=True, **options), "run")
    assert same_partition(expected, adata.obs["type"])
    tl.sproga(adata, 30.0, key_added="run", **options)
    tl.cut(adata, n_clusters=2, key="run", key_added="copy")
    assert (labels(tl.cut(adata, "auto", key="copy", copy=True), "copy") == expected).all()
    del adata.uns["run_neighbors"]
    adata.obsm.pop("copy_pcs", None)
    assert (labels(tl.cut(adata, "auto", key="copy", copy=True), "copy") == expected).all()


def test_other_words_and_a_lost_embedding_are_named(pbmc):
    with pytest.raises(ValueError, match="resolution must be 'auto' or a number"):
        tl.sproga(pbmc, "best")
    tl.sproga(pbmc)
    del pbmc.obsm["X_pca"]
    with pytest.raises(KeyError, match=r"embedding that is gone.*X_pca"):
        tl.cut(pbmc, "auto")


@pytest.mark.parametrize("seed", range(4))
def test_a_dozen_cells_that_stand_apart_are_kept(seed):
    types = np.repeat([0, 1, 2], [1500, 1500, 12])
    X = np.random.default_rng(seed).normal(size=(len(types), 30)) + 12 * np.eye(30)[types % 2]
    X[types == 2, 2] += 8
    adata = tl.sproga(embedded(X), "auto", copy=True)
    assert same_partition(labels(adata), types)
    assert nests(labels(tl.cut(adata[::-1][:2000].copy(), copy=True)), types[::-1][:2000])
