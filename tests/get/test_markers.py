"""`get.markers` and `pl.markers`."""

import anndata as ad
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from helpers import labels, quiet, snapshot
from sc_sproga import get, pl, pp, tl
from sc_sproga._adata.matrix import storage
from sc_sproga._groups.grouping import Grouping
from sc_sproga._groups.markers import Markers


def test_scores_shares_and_fold_changes_by_their_definitions(cells):
    table = get.markers(cells, "type", None).set_index(["cluster", "gene"])
    frame, types = cells.to_df().astype(float), labels(cells, "type")
    means, variances = frame.groupby(types).mean(), frame.groupby(types).var()
    with quiet():
        sc.tl.rank_genes_groups(cells, "type", method="t-test", pts=True)
    for name in means.index:
        spreads = np.sqrt(np.maximum((variances + variances.loc[name]) / 2, 0.01))
        effects = ((means.loc[name] - means) / spreads).drop(name)
        effects = effects.clip(upper=effects.mean(), axis=1).mean()
        ours = table.loc[name]
        np.testing.assert_allclose(ours["score"], effects.sort_values(ascending=False))
        theirs = sc.get.rank_genes_groups_df(cells, name).set_index("names").loc[ours.index]
        np.testing.assert_allclose(
            ours[["logfoldchange", "share_inside", "share_outside"]],
            theirs[["logfoldchanges", "pct_nz_group", "pct_nz_reference"]],
            atol=1e-4,
        )


@pytest.mark.parametrize("kind", ["csr", "csc", "dask", "backed", "backed csc"])
def test_any_storage_is_read_once(cells, kind, tmp_path, monkeypatch):
    expected = get.markers(cells, "type")
    if kind == "dask":
        cells.X = da.from_array(cells.X, (50, 70))
    else:
        cells.X = (sparse.csc_matrix if "csc" in kind else sparse.csr_matrix)(cells.X)
    if "backed" in kind:
        cells.write_h5ad(tmp_path / "a.h5ad")
        cells = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    passes, fold = [], storage.fold
    monkeypatch.setattr(storage, "fold", lambda *given: passes.append(1) or fold(*given))
    pd.testing.assert_frame_equal(get.markers(cells, "type"), expected)
    assert len(passes) == 1
    cells.file.close()


def test_all_genes_count_also_those_in_raw(cells):
    cells.var["highly_variable"] = np.arange(120) % 2 == 0
    tl.sproga(cells)
    expected = get.markers(cells)
    assert set(expected.query("cluster == '1'")["gene"]) == {f"g{k}" for k in range(10, 20)}
    cells.raw = cells.copy()
    narrowed = cells[:, cells.var["highly_variable"]].copy()
    pd.testing.assert_frame_equal(get.markers(narrowed), expected)
    assert "g11" not in set(get.markers(narrowed, use_raw=False)["gene"])


def test_a_gene_of_a_batch_is_no_marker(cells):
    in_batch = (labels(cells, "type") == "3") | (np.arange(240) % 4 == 0)
    cells.obs["batch"], cells.X[:, 100] = in_batch, cells.X[:, 100] + 9 * in_batch
    assert "g100" in set(get.markers(cells, "type", 11).query("cluster == '3'")["gene"])
    tl.sproga(cells, "auto", batch_key="batch", mask_var=np.arange(120) < 100)
    for column in ("sproga", "type"):
        assert get.markers(cells, column, None).query("gene == 'g100'")["score"].abs().max() < 0.7


def test_cells_without_a_label_are_left_out(cells):
    cells.obs["some"] = cells.obs["type"].where(np.arange(240) % 3 > 0)
    kept = cells[cells.obs["some"].notna()].copy()
    for function in (get.markers, get.clusters):
        pd.testing.assert_frame_equal(function(cells, "some"), function(kept, "some"))
    tl.merge(cells, "some")
    tl.confidence(cells, "some")
    assert cells.obs[["some_merged", "some_confidence"]].isna().sum().tolist() == [80, 80]


@pytest.mark.parametrize(
    "function", [get.markers, get.clusters, tl.merge, tl.confidence, pl.markers]
)
@pytest.mark.parametrize(
    ("column", "error", "message"),
    [
        ("nothing", KeyError, "groupby='nothing' is not in"),
        (None, KeyError, r"Run sc_sproga\.tl\.sproga first"),
        ("depth", TypeError, "not categorical"),
        ("same", ValueError, "one group"),
    ],
)
def test_bad_columns(cells, function, column, error, message):
    cells.obs = cells.obs.assign(depth=np.arange(240), same=pd.Categorical(["a"] * 240, ["a", "b"]))
    before = snapshot(cells)
    with pytest.raises(error, match=message):
        function(cells, column)
    assert snapshot(cells) == before


def test_the_plots_name_the_same_genes(clustered):
    clustered.var_names = [f"${name}^^$" for name in clustered.var_names]
    before = snapshot(clustered)
    best = get.markers(clustered, n_genes=2, rank_by="specificity").groupby("cluster")["gene"]
    for plot in (pl.markers, pl.genes):
        ax = plot(clustered, n_genes=2, show=False, save=".png")
        rows, genes = (
            [t.get_text() for t in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis)
        )
        assert genes == [gene for row in rows for gene in best.get_group(row)]
    assert snapshot(clustered) == before


def siblings(background):
    """Two types, a gene of every cell that is a little higher in "a", and one that "b" lacks."""
    rng, is_a = np.random.default_rng(0), np.arange(400) < 200
    steady = rng.normal(4.3 + 0.3 * is_a, 0.15)
    own = 1.5 * (rng.random(400) < np.where(is_a, 0.5, 0.05)) + background * rng.normal(1, 0.3, 400)
    X = np.column_stack([steady, own, 2.0 * ~is_a])
    obs = pd.DataFrame({"type": np.where(is_a, "a", "b")}, np.arange(400).astype(str))
    return ad.AnnData(X, obs, pd.DataFrame(index=["steady", "own", "other"]))


@pytest.mark.parametrize("background", [0, 0.3, -0.1], ids=["counts", "plates", "cytometry"])
def test_specific_genes_are_those_that_the_others_lack(background):
    adata = siblings(background)
    plain, specific = (get.markers(adata, "type", rank_by=by) for by in ("score", "specificity"))
    assert (plain["gene"][0], specific["gene"][0]) == ("steady", "own")
    tables = (table.set_index(["cluster", "gene"]).sort_index() for table in (plain, specific))
    pd.testing.assert_frame_equal(*tables)
    assert get.clusters(adata, "type", use_rep="X")["markers"]["a"] == "own, steady"
    with pytest.raises(ValueError, match="rank_by must be one of 'score', 'specificity'"):
        get.markers(adata, "type", rank_by="pval")


def test_ccr7_leads_the_naive_t_cells(data_folder):
    adata = pp.prepare(ad.read_h5ad(data_folder / "pbmc3k.h5ad"), copy=True)
    options = {"groups": "Naive CD4 T", "reference": "Memory CD4 T", "rank_by": "specificity"}
    assert get.markers(adata, "label", **options)["gene"][0] == "CCR7"


def test_two_sides_are_ranked_as_two_groups_are(cells):
    cells.obs["side"] = np.where(np.isin(labels(cells, "type"), ["0", "2"]), "left", "right")
    sides = Markers.of(Grouping.checked(cells, "type")).best_of_sides([0, 2], [1, 3], 5)
    expected = get.markers(cells, "side", 5, rank_by="specificity")["gene"]
    assert list(cells.var_names[np.concatenate(sides)]) == list(expected)


def test_colours_follow_the_means():
    ax = pl.markers(siblings(0), "type", genes=["steady", "other"], show=False)
    expected = plt.get_cmap("Blues")([1, 0, 4.3 / 4.6, 1.0])
    np.testing.assert_allclose(ax.collections[0].get_facecolors(), expected, atol=0.02)


def test_residuals_give_no_fold_changes_but_the_advice_does():
    adata = siblings(0)
    adata.layers["counts"] = np.expm1(adata.X).round() + 1
    adata.X = sc.pp.scale(adata.X)
    with pytest.warns(UserWarning, match="not those of the counts"):
        get.markers(adata, "type")
    adata.layers["logs"] = adata.layers["counts"].copy()
    with quiet():  # Scanpy 1.13 has another name for the argument
        sc.pp.normalize_total(adata, layer="logs")
        sc.pp.log1p(adata, layer="logs")
    table = get.markers(adata, "type", layer="logs", groups="a").set_index("gene")
    assert table["logfoldchange"]["other"] == pytest.approx(np.log2(1 / 7 * 81 / 103), abs=0.2)


def test_the_encoding_of_a_file_of_genes(clustered, tmp_path):
    clustered.var_names = ["Łódź", *clustered.var_names[1:]]
    (path := tmp_path / "genes.txt").write_text("Łódź\n", "cp1250")
    assert "Łódź" in set(get.markers(clustered)["gene"])
    assert "Łódź" not in set(get.markers(clustered, exclude=path, encoding="cp1250")["gene"])
