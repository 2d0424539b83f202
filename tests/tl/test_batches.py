"""`batch_key`."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from plot_checks import check_plot
from sklearn.metrics import adjusted_mutual_info_score

from helpers import ari, embedded, labels, make_cells, quiet, reloaded, same_partition, snapshot
from sc_sproga import get, pl, pp, tl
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
        check_plot(plot, subset)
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


def sorted_beside_whole(seed, n_strays=10):
    """Type 3 is a batch of its own, with a few cells of type 0. The others are in two batches."""
    adata = make_cells((500, 300, 200, 340), seed=seed)
    types = labels(adata, "type")
    batches = np.where(types == "3", "sorted", np.where(np.arange(len(types)) % 2, "a", "b"))
    batches[np.flatnonzero(types == "0")[:n_strays]] = "sorted"
    adata.obs["batch"] = pd.Categorical(batches)
    return adata


@pytest.mark.parametrize("seed", range(3))
def test_a_sorted_sample_stays_and_keeps_its_markers(seed):
    adata = sorted_beside_whole(seed)
    with pytest.warns(UserWarning, match="'sorted' each hold one population"):
        tl.sproga(adata, "auto", batch_key="batch")
    assert same_partition(labels(adata), adata.obs["type"])
    assert adata.uns["sproga"]["batches"]["moved"][-1] == 0
    assert adata.var["sproga_selected"].iloc[:40].all()


def test_markers_of_a_cluster_whose_only_link_is_a_few_strays():
    adata = sorted_beside_whole(0)
    adata.obs.loc[adata.obs_names[adata.obs["type"] == "0"][:10], "type"] = "3"
    adata.obs.loc[adata.obs_names[adata.obs["type"] == "1"][:6], "type"] = "3"
    with pytest.warns(UserWarning, match="'3' of 'type' share no batch.*between samples"):
        table = get.markers(adata, "type", None, batch_key="batch")
    plain = get.markers(adata, "type", None)
    assert set(table.query("cluster == '3'")["gene"][:10]) == {f"g{k}" for k in range(30, 40)}
    assert table.query("score > 0").eval("share_inside >= share_outside").all()
    changes = (
        t.set_index(["cluster", "gene"])["logfoldchange"].sort_index() for t in (table, plain)
    )
    np.testing.assert_allclose(*changes, atol=0.1)


def test_a_mean_of_expression_is_not_adjusted_below_zero():
    adata = make_cells((300, 300, 300))
    types = labels(adata, "type")
    adata.X[types != "0", :10] = 0
    adata.X[np.flatnonzero(types == "1")[:2], :10] = 1
    adata.obs["batch"] = np.where(types == "0", 0, np.arange(900) % 2)
    tables = (get.markers(adata, "type", None, batch_key=key) for key in ("batch", False))
    changes = [t.set_index(["cluster", "gene"])["logfoldchange"]["1"].sort_index() for t in tables]
    np.testing.assert_allclose(*changes, atol=0.5)


@pytest.mark.parametrize("size", [15, 60])
def test_private_tumours_stay_apart_or_their_join_is_shown(size):
    rng, axes = np.random.default_rng(0), np.eye(30)
    types = np.tile(np.repeat(range(4), [100, 100, 100, size]), 20)
    patients = np.repeat(range(20), 300 + size)
    offsets = rng.normal(size=(20, 30)) / np.sqrt(30)
    private = (types == 3)[:, None] * axes[4 + patients] * 8 / np.sqrt(2)
    adata = embedded(rng.normal(size=private.shape) + 8 * axes[types] + private + offsets[patients])
    adata.obs["batch"] = patients
    tl.sproga(adata, "auto", batch_key="batch")
    homes = pd.crosstab(patients[types == 3], labels(adata)[types == 3]).idxmax(axis=1)
    assert homes.nunique() >= 16
    shown = set(" + ".join(adata.uns["sproga"]["twins"]["batches"]).split(" + "))
    assert set(map(str, homes.index[homes.duplicated(keep=False)])) <= shown


def two_lines(second_shape):
    """A batch of two lines, and a batch of one that lies halfway from the first to the second."""
    rng, axes = np.random.default_rng(0), np.eye(20)
    centres = [0 * axes[0], 30 * axes[0], 15 * axes[1]]
    parts = [
        rng.normal(size=(600, 20)) * (1 + axes[long]) + centre
        for centre, long in zip(centres, (5, 6, second_shape), strict=True)
    ]
    adata = embedded(np.vstack(parts))
    adata.obs["batch"] = np.repeat(["mixed", "pure"], [1200, 600])
    return adata


def test_a_lone_batch_joins_a_near_population_only_if_it_has_its_shape():
    alike = tl.sproga(two_lines(5), "auto", batch_key="batch", copy=True)
    assert same_partition(labels(alike), np.repeat([0, 1, 0], 600))
    assert set(alike.uns["sproga"]["twins"]["batches"]) == {"mixed", "pure"}
    with pytest.warns(UserWarning, match="'pure' each hold one population"):
        other = tl.sproga(two_lines(7), "auto", batch_key="batch", copy=True)
    assert same_partition(labels(other), np.repeat([0, 1, 2], 600))


@pytest.mark.parametrize(("second_axis", "n_clusters"), [(5, 2), (6, 4)])
def test_distant_twins_need_a_witness(second_axis, n_clusters):
    types, batches, axes = np.arange(1200) % 2, np.arange(1200) // 600, np.eye(20)
    offsets = 15 * batches[:, None] * axes[np.where(types, second_axis, 5)]
    noise = np.random.default_rng(0).normal(size=(1200, 20))
    adata = embedded(noise + 20 * axes[types] + offsets)
    adata.obs["batch"] = batches
    with quiet():
        tl.sproga(adata, "auto", batch_key="batch")
    assert adata.obs["sproga"].nunique() == n_clusters


def test_a_graph_is_not_reused_for_cells_that_moved_as_blocks():
    types, batches, axes = np.arange(600) % 3, np.arange(600) // 300, np.eye(8)
    noise = np.random.default_rng(0).integers(-64, 64, (600, 8)) / 32
    adata = embedded(noise + 64 * axes[types] + 16 * batches[:, None] * axes[5], types)
    adata.obs["batch"] = batches
    assert tl.sproga(adata, "auto", copy=True).obs["sproga"].nunique() == 6
    tl.sproga(adata, "auto")
    tl.sproga(adata, "auto", batch_key="batch")
    assert same_partition(labels(adata), types)
    pp.neighbors(adata)
    adata.obsm["X_pca"][batches == 1, 5] -= 16
    assert same_partition(labels(tl.sproga(adata, "auto", copy=True)), types)


def test_equal_cells_in_different_batches_in_any_order(monkeypatch):
    monkeypatch.setattr(correction, "_MOST_PILOT_CELLS", 1500)
    rng = np.random.default_rng(0)
    types, batches = rng.integers(3, size=(2, 2000))
    adata = embedded(np.rint(rng.normal(size=(2000, 4)) + 5 * np.eye(4)[types] + batches[:, None]))
    adata.obs["batch"], order = batches, rng.permutation(2000)
    other = adata[order].copy()
    other.obs["batch"] = 2 - other.obs["batch"]
    for cells in (adata, other):
        tl.sproga(cells, batch_key="batch")
    assert (other.obsm["sproga_corrected"] == adata.obsm["sproga_corrected"][order]).all()
    assert (labels(other) == labels(adata)[order]).all()


def test_a_question_that_the_correction_removed(corrected):
    cells = corrected[corrected.obs["type"] == "0"].copy()
    cells.obs["condition"] = np.where(cells.obs["batch"] == "s0", "treated", "control")
    with pytest.warns(UserWarning, match="lie within the batches|share no batch") as caught:
        assert get.clusters(cells, "condition")["separation"].max() < 1
    assert len(caught) == 2
    assert get.clusters(cells, "condition", batch_key=False)["separation"].min() > 4
    with pytest.warns(UserWarning, match="lie within the batches"):
        tl.merge(cells, "condition", use_rep="sproga_corrected")


def test_markers_after_the_batches_were_dropped(corrected):
    expected = get.markers(corrected, "type", batch_key=False)
    del corrected.obs["batch"]
    with pytest.warns(UserWarning, match="are gone from adata.obs.*batch_key"):
        assert get.markers(corrected, "type").equals(expected)
