"""`batch_key`."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from sklearn.metrics import adjusted_mutual_info_score

from helpers import ari, embedded, labels, quiet, reloaded, same_partition, snapshot
from sc_sproga import get, pl, tl
from sc_sproga.core.batches import correction
from sc_sproga.core.genes.within import fit_two_ways
from sc_sproga.core.machine import threads

PLANTED = 19


def study(n_cells=1500, n_batches=3, offset=7.0, seed=0):
    """Four types, of which the last lives in batch 0 alone, and a gene that marks that batch."""
    rng = np.random.default_rng(seed)
    batches = rng.permutation(np.arange(n_cells) % n_batches)
    types = np.where(batches == 0, rng.integers(4, size=n_cells), rng.integers(3, size=n_cells))
    shifts = np.zeros((n_batches, 20))
    shifts[:, 4:12] = rng.normal(size=(n_batches, 8))
    shifts *= offset / np.sqrt(2) / np.linalg.norm(shifts, axis=1, keepdims=True)
    shifts[0, PLANTED] = 2
    adata = embedded(
        rng.normal(size=(n_cells, 20)) + 10 * np.eye(20)[types] + shifts[batches], types
    )
    adata.obs["batch"] = pd.Categorical([f"s{batch}" for batch in batches])
    return adata, shifts


@pytest.fixture(scope="module")
def _corrected():
    adata = study()[0]
    tl.sproga(adata, "auto", batch_key="batch")
    return adata


@pytest.fixture
def corrected(_corrected):
    return _corrected.copy()


def test_types_and_not_donors(corrected):
    plain, shifts = study()
    assert ari(labels(tl.sproga(plain, "auto", copy=True)), plain.obs["type"]) < 0.7
    assert same_partition(labels(corrected), plain.obs["type"])
    assert (corrected.X == plain.X).all()
    record = corrected.uns["sproga"]
    assert "corrected for 3 batches of batch" in record["input"]["summary"]
    moved = np.linalg.norm(shifts - shifts.mean(axis=0), axis=1)
    np.testing.assert_allclose(record["batches"]["moved"], moved, rtol=0.12)
    twins = pd.DataFrame(record["twins"])
    assert twins.groupby(["round", "population"])["cluster"].nunique().max() == 1
    assert {"s0", "s1", "s2"} <= set(twins["batches"])


def test_a_gene_that_only_differs_between_samples_is_not_selected(corrected):
    assert np.flatnonzero(corrected.var["sproga_selected"]).tolist() == [0, 1, 2, 3]
    tl.cut(corrected, n_clusters=4)
    assert not corrected.var["sproga_selected"].iloc[PLANTED]
    assert tl.sproga(corrected, "auto", copy=True).var["sproga_selected"].iloc[PLANTED]


def test_the_joint_problem_is_solved_on_corrected_genes():
    adata = study()[0]
    tl.sproga(adata, "auto", use_rep="X", batch_key="batch")
    assert same_partition(labels(adata), adata.obs["type"])
    assert np.flatnonzero(adata.var["sproga_selected"]).tolist() == [0, 1, 2, 3]
    tl.cut(adata, "auto", key_added="again")
    assert same_partition(labels(adata, "again"), adata.obs["type"])


def test_the_two_way_fit_is_least_squares():
    rng = np.random.default_rng(0)
    clusters, batches = np.eye(4)[rng.integers(4, size=900)], np.eye(3)[rng.integers(3, size=900)]
    X = rng.normal(size=(900, 5)) + clusters @ rng.normal(size=(4, 5)) + 5 * batches[:, :1]
    fit = fit_two_ways(clusters.T @ batches, clusters.T @ X, batches.T @ X)
    residuals = []
    for design in (batches, np.hstack([clusters, batches])):
        effects = np.linalg.lstsq(design, X)[0]
        residuals.append(((X - design @ effects) ** 2).sum(axis=0))
    np.testing.assert_allclose(fit.between, residuals[0] - residuals[1])
    np.testing.assert_allclose(np.diff(fit.means, axis=0), np.diff(effects[:4], axis=0), atol=0.01)


@pytest.mark.parametrize("most_pilot_cells", [500, 30_000])
def test_order_names_and_threads_do_not_matter(most_pilot_cells, monkeypatch):
    monkeypatch.setattr(correction, "_MOST_PILOT_CELLS", most_pilot_cells)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1000)
    adata, order = study()[0], np.random.default_rng(0).permutation(1500)
    other = adata[order].copy()
    other.obs["batch"] = other.obs["batch"].map({"s0": 7, "s1": 3, "s2": 5}).astype(int)
    tl.sproga(adata, batch_key="batch")
    monkeypatch.setattr(threads, "thread_limit", lambda: 1)
    tl.sproga(other, batch_key="batch")
    assert (other.obsm["sproga_corrected"] == adata.obsm["sproga_corrected"][order]).all()
    assert (labels(other) == labels(adata)[order]).all()
    assert same_partition(labels(tl.cut(adata, "auto", copy=True)), adata.obs["type"])


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_what_follows(corrected, tmp_path, suffix):
    adata = reloaded(corrected, tmp_path / f"a.{suffix}")
    del adata.obsm["X_pca"]
    tl.cut(adata, 2.0, key_added="finer")
    assert (labels(tl.cut(adata, "auto", key="finer", copy=True), "finer") == labels(adata)).all()
    subset = adata[(adata.obs["batch"] != "s1") & (np.arange(1500) % 2 == 0)].copy()
    assert same_partition(labels(tl.cut(subset, "auto", copy=True)), subset.obs["type"])
    tl.split(subset, "0")
    assert get.splits(subset, "batch").query("verdict == 'gradient'")["batch"].max() < 0.2
    for plot in (pl.tree, pl.genes, pl.path):
        assert plot(subset, show=False).has_data()
    del subset.obs["batch"]
    with pytest.raises(KeyError, match=r"within batches.*'batch' is not in"):
        tl.cut(subset)


def test_the_map_shows_the_batches_mixed(corrected):
    with quiet():
        sc.tl.umap(corrected, neighbors_key="sproga_neighbors")
    common = corrected[corrected.obs["type"] == "0"]
    centres = pd.DataFrame(common.obsm["X_umap"]).groupby(labels(common, "batch")).mean()
    assert (centres.std() < 0.3 * common.obsm["X_umap"].std(axis=0)).all()


@pytest.mark.parametrize(
    "options", [{"n_clusters": 4}, {"lam": 1.5}, {"resolution": "auto", "use_rep": "X"}]
)
def test_every_kind_of_cut_and_several_columns(options):
    adata = study()[0]
    adata.obs = adata.obs.assign(a=adata.obs["batch"] == "s0", b=adata.obs["batch"] == "s1")
    tl.sproga(adata, batch_key=["a", "b"], **options)
    assert ari(labels(adata), adata.obs["type"]) > 0.99
    assert list(adata.uns["sproga"]["batches"]["batch"]) == [
        "False, False",
        "False, True",
        "True, False",
    ]


def test_restrict_to(corrected):
    tl.sproga(corrected, "auto", batch_key="batch", restrict_to=("type", ["0", "1"]))
    assert same_partition(labels(corrected, "sproga_R"), corrected.obs["type"])
    assert (
        labels(tl.cut(corrected, "auto", key="sproga_R", copy=True), "sproga_R")
        == labels(corrected, "sproga_R")
    ).all()


def test_batches_that_share_nothing_stay_apart(tmp_path):
    plates = np.arange(600) % 2
    adata = embedded(
        np.random.default_rng(0).normal(size=(600, 10)) + 9 * np.eye(10)[plates], plates
    )
    with pytest.warns(UserWarning, match="2 groups that share no population"):
        tl.sproga(adata, "auto", batch_key="type")
    assert same_partition(labels(adata), plates)
    for suffix in ("h5ad", "zarr"):
        record = reloaded(adata, tmp_path / f"a.{suffix}").uns["sproga"]
        assert not len(record["twins"]["batches"])
        assert record["batches"]["moved"].max() < 1e-3


def test_one_batch_and_a_later_run_without(pbmc):
    pbmc.obs["batch"] = "all"
    expected = labels(tl.sproga(pbmc, "auto", copy=True))
    tl.sproga(pbmc, "auto", batch_key="batch")
    assert (labels(pbmc) == expected).all()
    tl.sproga(pbmc, use_rep="sproga_corrected")
    assert (labels(tl.cut(pbmc, "auto", copy=True)) == expected).all()
    assert "sproga_corrected" not in tl.sproga(pbmc, copy=True).obsm


def test_a_thousand_batches_some_of_one_cell():
    adata = study(6000, 1000, offset=2)[0]
    adata.obs["batch"] = adata.obs["batch"].cat.codes.astype(int)
    adata.obs.iloc[:20, -1] = 1000 + np.arange(20)
    tl.sproga(adata, "auto", batch_key="batch")
    assert ari(labels(adata), adata.obs["type"]) > 0.99
    assert adjusted_mutual_info_score(adata.obs["batch"], labels(adata)) < 0.01


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"batch_key": "nothing"}, KeyError, "batch_key='nothing' is not in"),
        ({"batch_key": ["batch", "holes"]}, ValueError, "no batch for 750 cells"),
        ({"batch_key": "depth"}, ValueError, "looks like measurements"),
        ({"batch_key": "counts"}, ValueError, "looks like measurements"),
        ({"batch_key": "barcode"}, ValueError, "nearly one for every cell"),
        ({"batch_key": []}, TypeError, "must be a column"),
        ({"batch_key": "batch", "obsp": "sproga_neighbors_distances"}, ValueError, "combined"),
    ],
)
def test_bad_input(corrected, options, error, message):
    corrected.obs = corrected.obs.assign(
        holes=["a", None] * 750,
        depth=corrected.X[:, 0],
        counts=np.rint(corrected.X[:, -2] * 100).astype(int),
        barcode=corrected.obs_names,
    )
    before = snapshot(corrected)
    with pytest.raises(error, match=message):
        tl.sproga(corrected, **options)
    assert snapshot(corrected) == before


def test_a_backed_matrix(corrected, tmp_path):
    study()[0].write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    tl.sproga(backed, "auto", batch_key="batch")
    backed.file.close()
    pd.testing.assert_frame_equal(backed.var, corrected.var)
