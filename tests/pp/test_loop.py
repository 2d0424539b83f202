"""The same answer however the user got there."""

import warnings

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import sc_sproga
from helpers import FORMAT_1, ari, labels, make_counts, quiet, reloaded, scanpy_neighbors, snapshot
from sc_sproga import get, pp, tl

QUALITY = ["total_counts", "n_genes_by_counts", "pct_counts_mt"]


@pytest.fixture
def counts():
    adata, rng = make_counts((130, 100, 70), 500), np.random.default_rng(1)
    rates = rng.lognormal(-1, 1.3, 500) * rng.lognormal(0, 0.4, (300, 1))
    adata.X[:, 30:] = rng.poisson(rates)[:, 30:]
    adata.X[:, -4:] = rng.poisson(rng.gamma(2, 4, (300, 4)))
    adata.X = sparse.csr_matrix(adata.X)
    adata.var_names = [*adata.var_names[:-4], "MT-CO1", "MT-ND1", "IGKV3-20", "TRBV20-1"]
    adata.obs["donor"] = pd.Categorical(np.resize(list("abc"), 300))
    return adata


def marked(adata):
    return set(adata.var_names[adata.var["highly_variable"]])


def assert_same(adata, fresh):
    assert adata.obs_names.tolist() == fresh.obs_names.tolist()
    np.testing.assert_array_equal(adata.to_df(), fresh.to_df())
    np.testing.assert_allclose(adata.obs[QUALITY], fresh.obs[QUALITY])
    assert marked(adata) == marked(fresh)


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


CHOICES = {
    "batch_key": ["donor", ["donor", "type"], False, []],
    "min_counts": [250, 350, False],
    "min_genes": [130, 160, False],
    "max_mito": [7, 9, False],
    "exclude": ["g1*", ["MT-CO1", "g7"], []],
    "features": ["g*", "^g[1-3]", False],
    "keep_receptors": [True, False],
    "n_top_genes": [60, 150, False],
}
STEPS = ["prepare"] * 5 + ["cells"] * 3 + ["save", "counts", "run", "qc", "filter"]
STEPS += ["genes", "scale", "normalise"]


def scanpys_step(step, adata):
    if step == "qc":
        sc.pp.calculate_qc_metrics(adata, percent_top=None, inplace=True)
    elif step == "filter":
        sc.pp.filter_cells(adata, min_genes=120)
    elif step == "scale":
        sc.pp.scale(adata, zero_center=adata.n_obs % 2 == 0)
    elif step in ("counts", "normalise"):
        adata.X = adata.layers["counts"].copy()
    if step == "normalise":
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)


@pytest.mark.parametrize("seed", range(16))
def test_any_history_equals_one_fresh_call_or_says_why_not(counts, seed, tmp_path):
    rng, adata, wishes = np.random.default_rng(seed), counts.copy(), {}
    is_altered = is_cut = has_own_columns = holds_counts = False
    for step in ["prepare", *rng.choice(STEPS, 6), "prepare"]:
        if step == "prepare":
            given = {n: v[rng.integers(len(v))] for n, v in CHOICES.items() if rng.random() < 0.25}
            wishes, holds_counts = wishes | given, False
            said = warnings_of(pp.prepare, adata, **given)
        elif step == "cells":
            adata = adata[rng.permutation(adata.n_obs)[: adata.n_obs * 4 // 5]].copy()
        elif step == "genes" and not (is_cut or has_own_columns or holds_counts):
            adata, is_cut = adata[:, np.arange(500) % 50 != 44].copy(), True
        elif step == "save":
            adata = reloaded(
                adata, tmp_path / f"{rng.integers(10**9)}.{['h5ad', 'zarr'][seed % 2]}"
            )
        with quiet():
            if step == "run":
                tl.sproga(adata)
            elif step in ("qc", "filter", "scale", "counts", "normalise") and not is_cut:
                scanpys_step(step, adata)
                holds_counts |= step == "counts"
                has_own_columns |= step == "qc"
                is_altered = step in ("scale", "normalise") or (is_altered and step != "counts")

    fresh = counts[adata.obs_names].copy()
    with quiet():
        pp.prepare(fresh, **wishes)
    assert fresh.n_obs == adata.n_obs
    if has_own_columns:  # they stay
        fresh.obs[QUALITY] = adata.obs[QUALITY]
    np.testing.assert_allclose(adata.obs[QUALITY], fresh.obs[QUALITY], 1e-6)
    if is_altered:
        assert "adata.X = adata.layers['counts']" in said
        assert is_cut or marked(adata) == marked(fresh)
    elif is_cut:
        is_equal = np.array_equal(adata.to_df(), fresh[:, adata.var_names].to_df())
        assert is_equal or "have been dropped" in said
    else:
        assert_same(adata, fresh)
    before = snapshot(adata)
    with quiet():
        pp.prepare(adata)
    assert snapshot(adata) == before


def test_the_advice_on_empty_droplets(counts):
    rng, profile = np.random.default_rng(0), np.asarray(counts.X.mean(axis=0)).ravel()
    empty = ad.AnnData(sparse.csr_matrix(rng.poisson(profile / 40, (700, 500)), dtype=np.float32))
    empty.var_names = counts.var_names
    adata = ad.concat([counts, empty])
    fresh = pp.prepare(adata, min_counts=100, n_top_genes=80, copy=True)
    with pytest.warns(UserWarning, match="looks unfiltered"):
        pp.prepare(adata, n_top_genes=80)
    pp.prepare(adata, min_counts=100)
    assert_same(adata, fresh)
    assert not len(adata.uns["sproga_prepare"]["warnings"])
    with pytest.warns(UserWarning, match="700 cells with fewer than 100 counts.*read the data"):
        pp.prepare(adata, min_counts=False)


def test_a_subset_of_lazy_data(counts):
    lazy = ad.AnnData(da.from_array(counts.X.toarray(), (70, -1)), counts.obs, counts.var)
    pp.prepare(lazy, n_top_genes=80)
    lazy, counts = (adata[counts.obs["type"] != "0"].copy() for adata in (lazy, counts))
    pp.prepare(lazy)
    pp.prepare(counts, n_top_genes=80)
    assert marked(lazy) == marked(counts)
    np.testing.assert_allclose(lazy.X.compute(), counts.X.toarray(), 1e-6)


def test_wishes_outlast_new_names_of_the_genes(counts):
    pp.prepare(counts, exclude="g1*", n_top_genes=80)
    marks = counts.var["highly_variable"].to_numpy().copy()
    counts.var_names = counts.var_names.str.replace("g", "gene")
    pp.prepare(counts)
    assert (counts.var["highly_variable"] == marks).all()
    pp.prepare(counts, n_top_genes=450)
    assert not any(name.startswith("gene1") for name in marked(counts))


def test_filters_count_the_genes_that_were_dropped(counts):
    pp.prepare(counts, n_top_genes=80)
    expected = counts.obs_names[counts.obs["n_genes_by_counts"] >= 70]
    cut = counts[:, counts.var["highly_variable"]].copy()
    pp.prepare(cut, min_genes=70)
    assert cut.obs_names.tolist() == expected.tolist() == counts.obs_names.tolist()
    with pytest.warns(UserWarning, match="have been dropped"):
        pp.prepare(cut, min_genes=170)
    assert cut.n_obs == (counts.obs["n_genes_by_counts"] >= 170).sum()


@pytest.mark.parametrize("names", ["MT-", "other"])
def test_the_users_marks_of_mitochondrial_genes_count(counts, names):
    counts.var_names = counts.var_names.str.replace("MT-", names)
    assert ("var['mt']" in warnings_of(pp.prepare, counts, max_mito=40)) == (names == "other")
    counts.var["mt"] = np.arange(500) >= 496
    shares = 100 * counts.to_df("counts").iloc[:, 496:].sum(axis=1) / counts.obs["total_counts"]
    pp.prepare(counts, max_mito=8)
    np.testing.assert_allclose(counts.obs["pct_counts_mt"], shares[shares <= 8], 1e-6)


def test_few_mitochondrial_genes_in_a_whole_genome():
    adata = make_counts((20, 20), 6000)
    adata.var_names = ["MT-CO1", *adata.var_names[1:]]
    with pytest.warns(UserWarning, match="only 1 mitochondrial gene,"):
        pp.prepare(adata, max_mito=20)


def test_stored_pcs_of_other_values(counts):
    fresh = pp.prepare(counts, copy=True)
    tl.sproga(fresh)
    with quiet():
        sc.pp.pca(counts, key_added="X_pca")
    with pytest.warns(UserWarning, match="PCs or a graph from before.*mask_var='highly_variable'"):
        pp.prepare(counts)
    tl.sproga(counts, mask_var="highly_variable")
    assert (labels(counts) == labels(fresh)).all()
    pp.prepare(counts)


def test_a_number_of_genes_counts_or_is_said_not_to(cells):
    cells.obsm["X_pca"] = cells.X[:, :10].copy()
    for count in (2000, 2001, 30):
        tl.sproga(cells, n_top_genes=count)
        assert cells.uns["sproga"]["input"]["embedding"] != "X_pca"
        assert cells.var["sproga_candidate"].sum() == min(count, 120)
    del cells.obsm["X_pca"]
    cells.var["highly_variable"] = np.arange(120) < 60
    for step in (tl.sproga, pp.prepare):
        with pytest.warns(UserWarning, match="n_top_genes=30 has no effect"):
            step(cells, n_top_genes=30)
    del cells.var["highly_variable"]
    pp.prepare(cells, n_top_genes=30)
    tl.sproga(cells, n_top_genes=30)
    assert cells.var["sproga_candidate"].sum() == 30


@pytest.mark.parametrize("merge", ["same", "first", "unique"])
def test_samples_that_were_prepared_one_by_one(counts, merge, tmp_path):
    parts = [pp.prepare(counts[counts.obs["donor"] == d], n_top_genes=80, copy=True) for d in "abc"]
    adata = ad.concat(parts, uns_merge=merge)
    tl.sproga(adata, "auto")
    assert ari(labels(adata), adata.obs["type"]) > 0.95
    sc_sproga.report(adata, tmp_path / "report.html")
    with pytest.warns(UserWarning, match=r"adata.X = adata.layers\['counts'\]"):
        pp.prepare(adata)
    adata.X = adata.layers["counts"]
    pp.prepare(adata)
    assert_same(adata, pp.prepare(counts[adata.obs_names], n_top_genes=80, copy=True))


@pytest.mark.parametrize("subset", [slice(None), slice(0, 500)])
def test_an_embedding_that_has_changed_since_the_run(pbmc, subset):
    tl.sproga(pbmc, "auto")
    pbmc = pbmc[subset].copy()
    tl.cut(pbmc, "auto")
    pbmc.obsm["X_pca"] = pbmc.obsm["X_pca"][::-1].copy()
    with pytest.warns(UserWarning, match="X_pca.* has changed since|one cluster") as caught:
        tl.cut(pbmc, "auto")
    assert "has changed since" in str(caught[0].message)


@pytest.mark.parametrize("options", [{}, {"neighbors_key": "sproga_neighbors"}])
def test_a_run_never_corrects_its_own_output(counts, options):
    pp.prepare(counts)
    tl.sproga(counts, batch_key="donor", n_pcs=20)
    first = counts.copy()
    scanpy_neighbors(counts, use_rep="sproga_corrected")
    tl.sproga(counts, batch_key="donor", **options)
    assert (counts.obsm["sproga_corrected"] == first.obsm["sproga_corrected"]).all()
    assert (labels(counts) == labels(first)).all()


def test_low_counts_are_no_logarithms():
    adata = make_counts()
    assert adata.X.max() < 30
    with pytest.warns(UserWarning, match="not logarithmised"):
        table = get.markers(adata, "type", 1)
    assert table["logfoldchange"].between(2.5, 3.5).all()  # eight times as high


def test_the_report_claims_no_normalisation_that_was_undone(counts, tmp_path):
    def page():
        tl.sproga(counts)
        sc_sproga.report(counts, tmp_path / "report.html")
        return (tmp_path / "report.html").read_text()

    pp.prepare(counts)
    assert "median total" in page()
    with quiet():
        scanpys_step("normalise", counts)
    assert "median total" not in page()


def test_files_with_other_totals(counts, tmp_path):
    for name, total in (("a", 1e4), ("b", 1e6), ("c", 1e4)):
        part = counts[counts.obs["donor"] == name].copy()
        sc.pp.normalize_total(part, target_sum=total)
        sc.pp.log1p(part)
        reloaded(part, tmp_path / f"{name}.h5ad")
    sc_sproga.read([tmp_path / "a.h5ad", tmp_path / "c.h5ad"])
    with pytest.warns(UserWarning, match="about 10,000, but .* of 1,000,000"):
        sc_sproga.read([tmp_path / "a.h5ad", tmp_path / "b.h5ad"])


def test_antibodies_are_no_genes(counts):
    counts.var["feature_types"] = np.where(np.arange(500) // 10 == 4, "Antibody Capture", "GEX")
    is_gene = (counts.var["feature_types"] == "GEX").to_numpy()
    counts.X = counts.X.toarray() + np.float32(200) * ~is_gene
    alone = pp.prepare(counts[:, is_gene], max_mito=6, n_top_genes=80, copy=True)
    pp.prepare(counts, max_mito=6, n_top_genes=80)
    assert alone.n_obs < 290
    assert_same(counts[:, is_gene], alone)
    assert list(counts.uns["sproga_prepare"]["quality"]["other_types"]) == ["Antibody Capture"]
    pp.prepare(counts, features=~is_gene)
    assert marked(counts) == set(counts.var_names[~is_gene])


def test_one_marker_may_make_a_type_on_a_small_panel():
    rng, types = np.random.default_rng(0), np.repeat([0, 1, 2], 80)
    adata = ad.AnnData(rng.poisson(np.where(np.arange(10) == types[:, None], 600.0, 30.0)))
    pp.prepare(adata)
    tl.sproga(adata, "auto")
    table = get.clusters(adata)
    assert (table["flags"] == "").all()
    assert table["not_checked"].str.contains(r"one gene \(too few genes").all()


def test_an_object_that_version_0_2_prepared():
    adata = ad.read_h5ad(FORMAT_1.with_name("format_1_5599d50.h5ad"))
    before = snapshot(adata)
    pp.prepare(adata)
    assert snapshot(adata) == before
    adata = adata[adata.obs["sproga"] != "0"].copy()
    fresh = ad.AnnData(adata.layers["counts"].copy(), adata.obs[["sample"]], adata.var[[]])
    pp.prepare(fresh, batch_key="sample", exclude="^RP[LS]", n_top_genes=80)
    with pytest.warns(UserWarning, match="Pass batch_key once more"):
        pp.prepare(adata)
    pp.prepare(adata, batch_key="sample")
    assert_same(adata, fresh)


@pytest.mark.parametrize(
    ("way", "zero_center"),
    [("marked", False), ("unmarked", True), ("unmarked", False), ("prepared", True)],
)
def test_scaled_values(data_folder, zero_center, way):
    adata = ad.read_h5ad(data_folder / "pbmc3k.h5ad")
    with quiet():
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        if way == "marked":
            sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        sc.pp.scale(adata, zero_center=zero_center)
    if way == "prepared":
        pp.prepare(adata)
    with quiet():
        tl.sproga(adata, "auto")
    assert ari(labels(adata), adata.obs["label"]) > 0.5


def test_scaled_values_without_scanpys_notes_keep_all_genes():
    adata = make_counts(n_genes=2100)
    adata.X = (adata.X - adata.X.mean(axis=0)) / adata.X.std(axis=0)
    tl.sproga(adata)
    assert adata.var["sproga_candidate"].all()


def test_the_kind_of_values_does_not_depend_on_the_first_cells():
    cells, empty = make_counts(), make_counts((250,), seed=1)
    empty.X, empty.obs["type"] = (empty.X == 2).astype(np.float32), "empty"
    tables = []
    for parts in ([empty, cells], [cells, empty]):
        adata = ad.concat(parts, index_unique="-")
        adata.var_names = [*adata.var_names[:-1], "MT-CO1"]
        adata.obs["type"] = adata.obs["type"].astype(str).astype("category")
        with quiet():
            tables.append(get.clusters(adata, "type")[["median_counts", "median_pct_mito"]])
    assert tables[0].notna().all(axis=None)
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("n_fresh", [20, 400])
def test_prepared_cells_beside_fresh_counts_are_refused(n_fresh):
    prepared, fresh = pp.prepare(make_counts(), copy=True), make_counts((n_fresh,), seed=1)
    both = ad.concat([prepared, fresh], index_unique="-")
    with pytest.raises(ValueError, match=f"{n_fresh} cells hold raw counts, but 240 hold log"):
        pp.prepare(both)
    with pytest.warns(UserWarning, match="cannot be clustered together"):
        tl.sproga(both)
    prepared.X = prepared.layers["counts"]
    both = pp.prepare(ad.concat([prepared, fresh], index_unique="-"), copy=True)
    np.testing.assert_allclose(np.ptp(np.expm1(both.X).sum(axis=1)), 0, atol=1e-2)


def test_remembered_arguments_that_alter_the_outcome_are_named():
    adata = pp.prepare(make_counts(), min_genes=20, normalize=False, copy=True)
    with pytest.warns(UserWarning, match="normalize=False is remembered.*normalize=True"):
        pp.prepare(adata)
    pp.prepare(adata, normalize=True)
    assert adata.X.max() < 5

    for arguments in ({"min_genes": 55}, {"n_top_genes": 50}, {"exclude": "g1*"}):
        adata, (name,) = pp.prepare(make_counts(), copy=True, **arguments), arguments
        adata.X = np.random.default_rng(0).binomial(adata.layers["counts"].astype(int), 0.5)
        with pytest.warns(UserWarning, match=f"{name}.* is remembered.*{name}=False"):
            pp.prepare(adata, copy=True)
        fresh = pp.prepare(ad.AnnData(adata.X, var=adata.var[[]]), copy=True)
        pp.prepare(adata, **{name: False})
        np.testing.assert_array_equal(adata.X, fresh.X)
        assert marked(adata) == marked(fresh)


def test_a_remembered_column_of_batches_is_gone():
    adata = make_counts()
    adata.obs["a"] = pd.Categorical(np.arange(240) % 2)
    pp.prepare(adata, batch_key="a")
    del adata.obs["a"]
    with pytest.warns(UserWarning, match="batch_key='a', but that column is gone"):
        pp.prepare(adata)
    pp.prepare(adata)
