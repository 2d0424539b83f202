"""`pp.prepare`, against Scanpy's own steps."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from helpers import labels, make_counts, quiet, reloaded, snapshot
from sc_sproga import pp, tl
from sc_sproga._adata.features import mitochondrial, receptor_segments
from sc_sproga.core.machine import memory

QUALITY = ["total_counts", "n_genes_by_counts", "pct_counts_mt"]


@pytest.fixture
def counts():
    adata, rng = make_counts(n_genes=600), np.random.default_rng(1)
    rates = rng.lognormal(-1, 1.5, 600) * rng.lognormal(0, 0.3, (240, 1))
    adata.X[:, 40:] = rng.poisson(rates)[:, 40:]
    adata.X = sparse.csr_matrix(adata.X)
    adata.var_names = [*adata.var_names[:-4], "MT-CO1", "MT-ND1", "IGKV3-20", "TRBV20-1"]
    return adata


def marked(adata):
    return set(adata.var_names[adata.var["highly_variable"]])


@pytest.mark.parametrize("store", [sparse.csr_matrix, sparse.csc_array, sparse.csr_matrix.toarray])
def test_as_scanpy(counts, store):
    expected, counts.X = counts.copy(), store(counts.X)
    expected.var["mt"] = expected.var_names.str.startswith("MT-")
    with quiet():
        sc.pp.calculate_qc_metrics(expected, qc_vars=["mt"], percent_top=None, inplace=True)
        limits = expected.obs[QUALITY].quantile([0.1, 0.1, 0.9]).to_numpy().diagonal().round(1)
        total, n_genes, mito = (expected.obs[name] for name in QUALITY)
        keep = (total >= limits[0]) & (n_genes >= int(limits[1])) & (mito <= limits[2])
        expected = expected[keep].copy()
        raw = expected.to_df()
        sc.pp.normalize_total(expected)
        sc.pp.log1p(expected)
        seen = expected[:, (raw > 0).sum() >= 3].copy()
        sc.pp.highly_variable_genes(seen, n_top_genes=100, flavor="seurat")
    pp.prepare(
        counts,
        min_counts=limits[0],
        min_genes=int(limits[1]),
        max_mito=limits[2],
        n_top_genes=100,
        keep_receptors=True,
    )
    assert 150 < counts.n_obs < 220
    pd.testing.assert_frame_equal(counts.obs[QUALITY], expected.obs[QUALITY], check_dtype=False)
    np.testing.assert_allclose(counts.to_df(), expected.to_df(), 1e-6)
    np.testing.assert_array_equal(counts.to_df("counts"), raw, strict=True)
    assert len(marked(counts)) == 100
    assert marked(counts) <= marked(seen)  # which has all that tie for the last place


@pytest.mark.parametrize(("target", "base"), [(None, None), (1e4, None), (1e6, 2)])
def test_logarithms_get_the_genes_of_their_counts(counts, target, base):
    logarithms = counts.copy()
    sc.pp.normalize_total(logarithms, target_sum=target)
    sc.pp.log1p(logarithms, base=base)
    before = logarithms.to_df()
    for adata in (counts, logarithms):
        pp.prepare(adata, n_top_genes=100)
    assert logarithms.to_df().equals(before)
    assert marked(logarithms) == marked(counts)
    np.testing.assert_allclose(logarithms.obs[QUALITY[1:]], counts.obs[QUALITY[1:]], 1e-4)
    assert "total_counts" not in logarithms.obs


@pytest.mark.parametrize(
    "options", [{}, {"min_genes": 220, "exclude": "g1*", "batch_key": "type", "normalize": True}]
)
def test_a_second_call_changes_nothing(counts, options, tmp_path):
    pp.prepare(counts, n_top_genes=100, **options)
    before = snapshot(counts)
    for again in ({"n_top_genes": 100} | options, {}):
        pp.prepare(counts, **again)
        assert snapshot(counts) == before
    stored = reloaded(counts, tmp_path / "a.zarr")
    pp.prepare(stored, n_top_genes=50)
    assert len(marked(stored)) == 50
    assert "highly_variable_input" not in stored.var


def test_the_users_own_columns_stay(counts):
    counts.obs["pct_counts_mt"] = 0.25
    counts.var["highly_variable"] = own = np.arange(600) % 2 == 1
    pp.prepare(counts)
    assert (counts.obs["pct_counts_mt"] == 0.25).all()
    assert (counts.var["highly_variable_input"] == own).all()
    assert marked(counts) == set(counts.var_names[own]) - {"TRBV20-1"}
    pp.prepare(counts, keep_receptors=True)
    assert marked(counts) == set(counts.var_names[own])


@pytest.mark.parametrize("store", [sparse.csr_matrix, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(("edited", "other"), [(None, "counts"), ("counts", None)])
def test_editing_the_counts_or_their_logarithms_in_place_leaves_the_other(
    counts, store, is_large, edited, other, monkeypatch, tmp_path
):
    if is_large:
        monkeypatch.setattr(memory, "_LEAST_BYTES_MAPPED", 1)
        monkeypatch.setattr(memory, "_BYTES_PER_SHARE", 2**16)
    counts.X, given = store(counts.X), counts.to_df()
    pp.prepare(counts)
    assert counts.to_df("counts").equals(given)
    assert ((counts.to_df() > 0) == (given > 0)).all(axis=None)
    expected, matrix = counts.to_df(other), counts.layers[edited] if edited else counts.X
    matrix.data[::2] = 0
    matrix.eliminate_zeros()
    assert counts.to_df(other).equals(expected)
    assert reloaded(counts, tmp_path / "edited.h5ad").to_df(edited).equals(counts.to_df(edited))


def test_a_view_and_a_copy(counts):
    before, view = snapshot(counts), counts[:100]
    assert pp.prepare(counts, copy=True, min_genes=220).n_obs < 240
    pp.prepare(view)
    assert "counts" in view.layers
    assert snapshot(counts) == before


@pytest.mark.parametrize("chunks", [(70, -1), (70, 250)])
def test_dask_stays_lazy(counts, chunks):
    lazy = ad.AnnData(da.from_array(counts.X.toarray(), chunks), counts.obs, counts.var)
    for adata in (counts, lazy):
        pp.prepare(adata, min_genes=220, n_top_genes=100)
        tl.sproga(adata)
    assert all(isinstance(matrix, da.Array) for matrix in (lazy.X, lazy.layers["counts"]))
    np.testing.assert_allclose(lazy.X.compute(), counts.X.toarray(), 1e-6)
    assert (marked(lazy), labels(lazy).tolist()) == (marked(counts), labels(counts).tolist())


def test_a_backed_object_is_shown_the_way(counts, tmp_path):
    counts.write_h5ad(tmp_path / "a.h5ad")
    backed = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    with pytest.raises(ValueError, match="read_lazy"):
        pp.prepare(backed)
    backed.file.close()
    with quiet():
        counts.write_zarr(tmp_path / "a.zarr")
        lazy = ad.experimental.read_lazy(tmp_path / "a.zarr")
    for adata in (counts, lazy):
        pp.prepare(adata, min_genes=220, n_top_genes=100)
    np.testing.assert_allclose(lazy.X.compute().toarray(), counts.X.toarray(), 1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"min_counts": 1e9}, ValueError, "Only 0 of 240.*Lower min_counts"),
        ({"max_mito": 120}, ValueError, "percentage"),
        ({"min_genes": 220, "batch_key": "donor"}, KeyError, "batch_key='donor'"),
        ({"exclude": "^RP[LS"}, ValueError, "is broken: unterminated character set"),
        ({"exclude": "RP[LS*"}, ValueError, "is broken"),
        ({"exclude": "*"}, ValueError, "leaves no feature"),
        ({"exclude": [True, False]}, ValueError, "mask of 2"),
        ({"features": ["nothing"]}, ValueError, "matches none"),
        ({"features": 3}, TypeError, "must be names"),
    ],
)
def test_bad_input_changes_nothing(counts, options, error, message):
    before = snapshot(counts)
    with pytest.raises(error, match=message):
        pp.prepare(counts, **options)
    assert snapshot(counts) == before


def test_every_field_of_a_file_counts(counts, tmp_path):
    (path := tmp_path / "genes.txt").write_text("g1,g2,g3\ng4\t0.01\n^g5\\d{1,2}$;g6\n")
    pp.prepare(counts, exclude=path, keep_receptors=True)
    assert set(counts.var_names) - marked(counts) == {
        f"g{k}" for k in (1, 2, 3, 4, 6, *range(50, 60), *range(500, 596))
    }


def test_without_mitochondrial_genes():
    adata = make_counts()
    with pytest.warns(UserWarning, match="no mitochondrial genes were found"):
        pp.prepare(adata, max_mito=5)
    assert adata.n_obs == 240


@pytest.mark.parametrize(
    ("find", "members", "others"),
    [
        (
            mitochondrial,
            "MT-CO1 mt-Nd1 Mt-cyb mt:CoI MT.ATP6 hg19_MT-ND3 mm10___mt-Co1 ENSG00000198804.2 "
            "ENSMUSG00000064341 ENSRNOG00000030644 ENSDARG00000063895 FBgn0013674 ctc-1 ATMG00160 "
            "GRCh38-MT-CO1 mm10---mt-Co1 mt.CoI WBGene00010957 WBGene00010967 WBGene00000829",
            "MT1A MT2A MTOR MTRNR2L8 MTND1P23 COX2 INMT-MINDY4 ENSG00000198805 MT.1 WBGene00010968",
        ),
        (mitochondrial, "MT-CO1 ND1 MT-ND2 COII COX3 ATP6 CYTB", "COIL ATP6V0C"),
        (mitochondrial, "ND1 ND2 COX1 COX2 CYTB", "COX4I1 NDUFA1"),
        (
            receptor_segments,
            "IGKV3-20 IGLV2-14 IGHV1-69D Ighv1-64 TRBV20-1 TRAV1-2 TRAJ33 IGHD3-10 IGHVII-1-1 "
            "Tcrg-V3 Tcrg.V6 GRCh38-TRBV20-1",
            "IGHD IGKC IGLC2 IGHM TRAC TRBC1 TRDC TRADD TRABD TRAF1 JCHAIN IGLL5 IGLON5 Tcrg-C1",
        ),
    ],
)
def test_families_of_genes(find, members, others):
    var = pd.DataFrame(index=[*members.split(), *others.split()])
    assert var.index[find(var)].tolist() == members.split()
    by_symbol = pd.DataFrame({"feature_name": var.index}, [f"id{k}" for k in range(len(var))])
    assert (find(by_symbol) == find(var)).all()
