"""`tl.subcluster`, and what the other tools make of a study with two levels."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

import sc_sproga
from benchmarks import subtypes as benchmark
from helpers import ari, embedded, labels, quiet, reloaded, same_partition, snapshot
from sc_sproga import get, pl, pp, tl
from sc_sproga._cli import main
from sc_sproga.core.genes import lineage


def hidden_halves(seed=0, n_batches=1):
    """Three lineages. The first has halves that differ in 60 genes, which the run does not see."""
    rng, size = np.random.default_rng(seed), 600
    types, half = np.repeat([0, 1, 2], [300, 180, 120]), np.arange(size) % 2
    batch = rng.integers(n_batches, size=size)
    genes = np.arange(500)
    rates = np.where(genes // 30 == types[:, None], 10.0, 1.0)
    rates[np.ix_((types == 0) & (half == 1), genes >= 440)] *= 4
    rates *= rng.lognormal(0, 0.6 * (n_batches > 1), (n_batches, 500))[batch]
    obs = {"type": types, "subtype": types * 2 + half * (types == 0), "sample": batch}
    obs = pd.DataFrame(obs, [f"c{i}" for i in range(size)]).astype(str).astype("category")
    var = pd.DataFrame({"highly_variable": genes < 300}, [f"g{k}" for k in genes])
    return ad.AnnData(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)), obs, var)


def first_round(adata, **options):
    pp.prepare(adata, **options)
    tl.sproga(adata, "auto", batch_key=options.get("batch_key"))
    assert same_partition(labels(adata), adata.obs["type"])
    return adata


@pytest.fixture(scope="module")
def _lineages():
    return first_round(hidden_halves())


@pytest.fixture
def lineages(_lineages):
    return _lineages.copy()


@pytest.fixture
def divided(lineages):
    tl.subcluster(lineages)
    return lineages


def test_the_axes_are_the_pcs_of_what_regression_leaves():
    rng = np.random.default_rng(0)
    X = rng.poisson(np.exp(rng.normal(size=(200, 10)) @ rng.normal(0, 0.3, (10, 300)))).astype("f")
    batches, n_on = np.arange(200) % 3, (X > 0).sum(axis=1)
    nuisance = lineage.Nuisance.of(np.zeros(200, int), batches, n_on, np.empty((200, 0)))
    table = pd.DataFrame(np.column_stack([np.log(n_on), X]))
    table -= table.mean()
    groups = table.groupby(batches)
    table -= groups.transform("mean") * groups.transform(lambda x: len(x) / (len(x) + 1))
    depth, rest = (table[0] - table[0].mean()).to_numpy()[:, None], table.iloc[:, 1:].to_numpy()
    expected = np.linalg.svd(rest - depth @ np.linalg.lstsq(depth, rest, rcond=None)[0])[2][:10]
    axes = lineage.leading_axes(sparse.csr_matrix(X), nuisance)
    np.testing.assert_allclose(np.abs(expected @ axes), np.eye(10), atol=1e-3)


def test_it_finds_what_the_first_embedding_cannot(lineages):
    lineages.uns["sproga_colors"] = colors = ["#aa0000", "#00aa00", "#0000aa"]
    before = labels(lineages)
    restricted = tl.sproga(lineages, n_clusters=2, restrict_to=("sproga", ["0"]), copy=True)
    assert ari(labels(restricted, "sproga_R")[:300], lineages.obs["subtype"][:300]) < 0.1
    tl.subcluster(lineages)
    assert same_partition(labels(lineages), lineages.obs["subtype"])
    assert list(lineages.obs["sproga"].cat.categories) == ["0,0", "0,1", "1", "2"]
    assert labels(lineages, "sproga_parent").tolist() == before.tolist()
    assert np.delete(lineages.uns["sproga_colors"], 1).tolist() == colors


def test_it_follows_the_batches_and_the_excluded_genes():
    adata = first_round(hidden_halves(n_batches=3), batch_key="sample")
    assert same_partition(labels(tl.subcluster(adata, copy=True)), adata.obs["subtype"])
    adata = first_round(hidden_halves(), exclude=[f"g{k}" for k in range(440, 500)])
    with pytest.warns(UserWarning, match="no subtypes"):
        tl.subcluster(adata)


def test_a_batchs_mix_of_clusters_is_not_removed():
    adata = hidden_halves()
    share = np.where(adata.obs["type"] == "1", 0.8, 0.3)
    adata.obs["sample"] = pd.Categorical(np.random.default_rng(0).random(600) < share)
    tl.subcluster(first_round(adata, batch_key="sample"), ["1", "2"])
    assert same_partition(labels(adata), adata.obs["type"])
    assert set(labels(adata)) == {"0", "1-2,0", "1-2,1"}


def test_nothing_changes_without_subtypes_and_the_advice_divides(lineages):
    before = snapshot(lineages)
    with pytest.warns(UserWarning, match="n_clusters=2 or resolution=0.5"):
        tl.subcluster(lineages, 1)
    assert snapshot(lineages) == before
    for advice in ({"n_clusters": 2}, {"resolution": 0.5}):
        assert "1,1" in labels(tl.subcluster(lineages, 1, copy=True, **advice))


def test_depth_alone_divides_nothing():
    with quiet():
        assert not any(benchmark.is_divided(benchmark.without_structure(s)) for s in (1, 2, 3))


def test_any_order_and_any_storage(lineages, tmp_path):
    expected = tl.subcluster(lineages, n_clusters=3, copy=True).obs["sproga"]
    shuffled = lineages[np.random.default_rng(0).permutation(600)].copy()[:, ::-1].copy()
    lazy = lineages.copy()
    lazy.X = da.from_array(lazy.X.toarray(), (170, 500))
    reloaded(lineages, tmp_path / "a.h5ad")
    for adata in (shuffled, lazy, ad.read_h5ad(tmp_path / "a.h5ad", backed="r")):
        tl.subcluster(adata, n_clusters=3)
        assert adata.obs["sproga"][expected.index].tolist() == expected.tolist()


def test_a_part_again_and_the_whole_anew(divided):
    tl.subcluster(divided, "0,1", n_clusters=2)
    assert set(labels(divided)) == {"0,0", "0,1,0", "0,1,1", "1", "2"}
    assert set(labels(divided, "sproga_parent")) == {"0", "1", "2"}
    assert get.clusters(divided)["verdict"][:3].tolist() == ["distinct", "gradient", "gradient"]
    tl.subcluster(divided, "0")
    assert set(labels(divided)) == {"0,0", "0,1", "1", "2"}
    tl.cut(divided, "auto")
    assert "sproga_parent" not in divided.obs


@pytest.mark.parametrize(
    ("options", "message"),
    [({"clusters": "9"}, "no cluster '9'"), ({"clusters": []}, "empty"), ({"n_clusters": 1}, "2")],
)
def test_bad_arguments(lineages, options, message):
    before = snapshot(lineages)
    with pytest.raises(ValueError, match=message):
        tl.subcluster(lineages, **options)
    assert snapshot(lineages) == before


def test_without_genes():
    adata = embedded(np.random.default_rng(0).normal(size=(300, 5)))
    tl.sproga(adata, n_clusters=2)
    with pytest.raises(ValueError, match=r"own genes.*tl\.split"):
        tl.subcluster(adata, "0")


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_subtypes_are_judged_where_they_were_found(lineages, tmp_path, suffix):
    before = get.clusters(lineages, stability=True)
    tl.subcluster(lineages)
    tl.annotate(lineages, {"0": "T", "0,0": "naive"})
    adata = reloaded(lineages, tmp_path / f"a{suffix}")
    adata.obs["mine"] = adata.obs["sproga"].cat.rename_categories(lambda name: f"my {name}")
    table, copied = (get.clusters(adata, name, stability=True) for name in ("sproga", "mine"))
    assert table.loc["naive", ["nearest", "verdict", "flags"]].tolist() == ["0,1", "distinct", ""]
    assert table["stability"]["naive"] > 0.95
    assert table["stability"][2:].tolist() == before["stability"][1:].tolist()
    assert copied["stability"].tolist() == table["stability"].tolist()
    between = get.splits(adata).query("left in ('naive', '0,1') and right in ('naive', '0,1')")
    assert (between["verdict"].tolist(), between["lam"].isna().all()) == (["distinct"], True)
    tl.merge(adata, "sproga")
    assert same_partition(labels(adata, "sproga_merged"), labels(adata))
    tl.confidence(adata)
    assert adata.obs["sproga_confidence"].min() > 0.8
    assert set(labels(adata, "sproga_parent")) == {"T", "1", "2"}


def test_one_lineage_is_mapped_on_its_own_embedding(divided):
    part = divided[labels(divided, "sproga_parent") == "0"].copy()
    tl.umap(part, key_added="own")
    points, is_first = part.obsm["own"], labels(part) == "0,0"
    means = np.array([points[is_first].mean(axis=0), points[~is_first].mean(axis=0)])
    nearer = np.linalg.norm(points[:, None] - means, axis=2).argmin(axis=1)
    assert same_partition(nearer, is_first)
    assert get.clusters(part)["verdict"].tolist() == ["distinct"] * 2


def test_markers_against_a_reference(divided):
    table = get.markers(divided, n_genes=None, groups="0,1", reference="0,0").set_index("gene")
    best = get.markers(divided, None, 3, groups="0,1", reference="0,0", rank_by="specificity")
    a, b = (divided[labels(divided) == name].to_df().astype(float) for name in ("0,1", "0,0"))
    expected = (a.mean() - b.mean()) / np.sqrt((a.var() + b.var()) / 2)
    np.testing.assert_allclose(table["score"], expected[table.index], atol=1e-5)
    np.testing.assert_allclose(table["share_outside"], (b > 0).mean()[table.index])
    whole, some = get.markers(divided), get.markers(divided, groups=[2, 1])
    assert some[:10].to_numpy().tolist() == whole[whole["cluster"] == "2"].to_numpy().tolist()
    assert set(get.markers(divided, reference="1")["cluster"]) == {"0,0", "0,1", "2"}
    ax = pl.markers(divided, groups="0,1", reference="0,0", show=False)
    assert [text.get_text() for text in ax.get_xticklabels()] == list(best["gene"])
    for options in ({"groups": "7"}, {"reference": []}, {"groups": "1", "reference": "1"}):
        with pytest.raises(ValueError, match=r"groups|reference"):
            get.markers(divided, **options)


def page_of(adata, path, **options):
    sc_sproga.report(adata, path / "report.html", **options)
    return (path / "report.html").read_text("utf-8")


def test_the_report_has_both_levels(divided, tmp_path):
    tl.annotate(divided, {"0": "<T>"})
    page = page_of(divided, tmp_path, exclude="g1*")
    options = {"groups": "0,0", "reference": "0,1", "exclude": "g1*", "rank_by": "specificity"}
    siblings = get.markers(divided, None, 6, **options)
    assert f"Against its siblings: <i>{', '.join(siblings['gene'])}</i>" in page
    for text in ("600 cells in 4", "Subtypes of &lt;T&gt;", "by subtype", "&lt;T&gt; into 2, cut"):
        assert text in page
    assert "by hand" not in page
    assert "<i>g1" not in page


def test_a_report_and_a_tree_of_any_labels(divided, tmp_path):
    divided.obs["mine"] = np.where(np.arange(600) < 20, None, np.resize(["x", "y"], 600))
    assert "580 cells in 2" in page_of(divided, tmp_path, groupby="mine")
    texts = [text.get_text() for text in pl.tree(divided, groupby="type", show=False).texts]
    assert "2  (n = 120)" in texts
    page = page_of(pp.prepare(hidden_halves(), copy=True), tmp_path, groupby="type")
    assert "given annotation type" in page
    assert "We clustered" not in page


def test_the_command(tmp_path):
    with ad.settings.override(allow_write_nullable_strings=True):
        hidden_halves().write_h5ad(tmp_path / "in.h5ad")
    for line in (
        f"cluster {tmp_path}/in.h5ad -o {tmp_path}/out.h5ad -r auto --subcluster",
        f"report {tmp_path}/out.h5ad -o {tmp_path}/out.html --groupby sproga_parent --exclude g1",
    ):
        assert CliRunner().invoke(main, line.split(), catch_exceptions=False).exit_code == 0
    adata = ad.read_h5ad(tmp_path / "out.h5ad")
    assert same_partition(labels(adata), adata.obs["subtype"])
    assert "600 cells in 3" in (tmp_path / "out.html").read_text("utf-8")


def test_a_state_that_only_the_tumours_have():
    rng, size = np.random.default_rng(0), 2400
    sample, types = np.arange(size) % 6, rng.integers(4, size=size)
    has_state = (sample < 3) & (types == 0) & (rng.random(size) < 0.4)
    base = rng.lognormal(-1, 1, 6000)
    base[:40] = 0.02
    rates = (base * rng.lognormal(0, 0.7 * (np.arange(6000) >= 3000), (4, 6000)))[types]
    rates[has_state, :40] = 4
    adata = ad.AnnData(sparse.csr_matrix(rng.poisson(rates).astype("f")))
    adata.obs["sample"] = pd.Categorical(sample)
    given = pp.prepare(adata, batch_key="sample", n_top_genes=2000, copy=True)
    assert given.var["highly_variable"].sum() == 2000
    pp.prepare(adata, batch_key="sample")
    assert adata.var["highly_variable"][:40].all()
    tl.sproga(adata, "auto", batch_key="sample")
    assert ari(labels(adata), types + 4 * has_state) > 0.99


def test_one_cluster_names_other_cuts():
    adata = embedded(np.random.default_rng(0).normal(size=(400, 10)))
    with pytest.warns(UserWarning, match="one cluster.*resolution=1"):
        tl.sproga(adata, "auto")
    tl.cut(adata, resolution=1)
    assert adata.obs["sproga"].nunique() > 1


def test_clusters_that_one_technology_keeps_to_itself():
    rng, cells = np.random.default_rng(0), np.arange(1600)
    types, batch = cells % 10, cells // 10 % 2
    X = rng.normal(size=(1600, 30)) + 20 * np.eye(30)[types]
    X += 40 * np.eye(30)[10 + types] * ((batch == 1) & (types < 4))[:, None]
    adata = embedded(X)
    adata.obs["technology"] = pd.Categorical(batch)
    with pytest.warns(UserWarning, match="8 of 14 clusters still lack"):
        tl.sproga(adata, "auto", batch_key="technology")


def test_fcgr3a_leads_against_the_other_monocytes(data_folder):
    adata = pp.prepare(ad.read_h5ad(data_folder / "pbmc3k.h5ad"), copy=True)
    cd16, cd14 = (next(n for n in adata.obs["label"].unique() if w in n) for w in ("FCGR", "CD14"))
    assert get.markers(adata, "label", groups=cd16, reference=cd14)["gene"][0] == "FCGR3A"


def test_restrict_to_in_a_study_of_six_donors(data_folder, tmp_path):
    adata = ad.read_h5ad(data_folder / "studies" / "combat_covid.h5ad")
    pp.prepare(adata, batch_key="batch")
    tl.sproga(adata, "auto", batch_key="batch")
    means = adata[:, ["LYZ", "CD3E", "NKG7"]].to_df().groupby(labels(adata)).mean()
    myeloid = list(means.index[means["LYZ"] > 1])
    lymphoid = list(means.index[(means["CD3E"] > 0.5) | (means["NKG7"] > 1)])
    before = get.clusters(adata, stability=True)

    tl.sproga(adata, "auto", batch_key="batch", restrict_to=("sproga", myeloid))
    counts = pd.crosstab(labels(adata, "sproga_R"), adata.obs["batch"])
    counts = counts[counts.sum(axis=1) >= 100]
    assert (counts.max(axis=1) / counts.sum(axis=1)).max() < 0.6

    tl.sproga(adata, 0.5, batch_key="batch", restrict_to=("sproga", lymphoid))
    table = get.clusters(adata, "sproga_R", stability=True)
    assert table["stability"][myeloid].tolist() == before["stability"][myeloid].tolist()
    page = page_of(adata, tmp_path, key="sproga_R")
    assert f"4,591 cells in {len(table)} clusters" in page
    assert page.count("<strong>unstable</strong>") == table["flags"].str.contains("unstable").sum()
    assert all(f">{value:.0%}</td>" in page for value in table["stability"])
