"""What a run left out stays out of `tl.subcluster`: batches, genes and corrections."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from helpers import ari, labels, quiet, same_partition
from sc_sproga import get, pp, tl
from sc_sproga._adata.reporting import listening

CYCLE = [f"g{k}" for k in range(100, 140)]


def study(n_samples=1, cycling=1.0):
    """Two lineages, of which the first has two subtypes. Odd samples are of another chemistry."""
    rng, cells, genes = np.random.default_rng(0), np.arange(500), np.arange(600)
    subtype, sample = np.repeat([0, 1, 2], [170, 130, 200]), rng.integers(n_samples, size=500)
    rates = np.where(genes // 50 == (subtype[:, None] == 2), 10.0, 1.0)
    rates[np.ix_(subtype == 1, genes >= 540)] *= 4
    rates[np.ix_(cells % 2 == 1, genes[100:140])] *= cycling
    rates[sample % 2 == 1] *= rng.lognormal(0, 0.7, 600)
    obs = {"type": subtype // 2, "subtype": subtype, "sample": sample}
    obs = pd.DataFrame(obs).rename(index=str).astype(str).astype("category")
    var = pd.DataFrame(index=[f"g{k}" for k in genes])
    X = sparse.csr_matrix(rng.poisson(rates).astype(np.float32))
    return ad.AnnData(X, obs.assign(phase=cells % 2.0), var)


def logarithms(adata):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def finds_the_subtypes(adata, **options):
    assert same_partition(labels(adata), adata.obs["type"])
    found = labels(tl.subcluster(adata, copy=True, **options))
    return len(set(found)) == 3 and ari(found, adata.obs["subtype"]) > 0.9


@pytest.mark.parametrize("n_samples", [4, 96])
def test_chemistries_in_samples_of_any_size(n_samples):
    adata = pp.prepare(study(n_samples), batch_key="sample", copy=True)
    tl.sproga(adata, n_clusters=2, batch_key="sample")
    assert finds_the_subtypes(adata)


@pytest.mark.parametrize("rep", ["X_pca_harmony", "X_pca"])
def test_another_tools_integration(rep):
    adata = logarithms(study(4))
    sc.pp.pca(adata, 10)
    pcs = pd.DataFrame(adata.obsm["X_pca"])
    means = pcs.groupby([labels(adata, "type"), labels(adata, "sample")]).transform("mean")
    adata.obsm[rep] = (
        pcs - means + pcs.groupby(labels(adata, "type")).transform("mean")
    ).to_numpy()
    tl.sproga(adata, n_clusters=2, use_rep=rep)
    said = []
    with listening(said.append):
        assert finds_the_subtypes(adata)
    assert "'sample'" in said[0]
    flags = get.clusters(tl.subcluster(adata, batch_key=False, copy=True))["flags"]
    assert flags["1,0"].startswith("groups of samples")
    adata.obs["lane"] = np.arange(500) % 3
    with pytest.warns(UserWarning, match="'sample', 'lane' could each be.*batch_key"):
        assert not finds_the_subtypes(adata)
    assert finds_the_subtypes(adata, batch_key="sample")


@pytest.mark.parametrize("has_lost_cells", [False, True])
def test_what_was_regressed_out_of_x_is_not_read_from_raw(has_lost_cells):
    adata = logarithms(study(cycling=6))
    adata.raw, adata.X = adata.copy(), adata.X.toarray()
    adata.X -= adata.to_df().groupby(labels(adata, "phase")).transform("mean").to_numpy()
    sc.pp.scale(adata, max_value=10)
    adata = adata[30 * has_lost_cells :].copy()
    tl.sproga(adata, n_clusters=2)
    assert finds_the_subtypes(adata)


def test_raw_is_read_if_x_was_only_scaled_and_cut():
    adata = logarithms(study())
    adata.raw, adata.X = adata.copy(), adata.X.toarray()
    adata = adata[:, :200].copy()
    sc.pp.scale(adata)
    tl.sproga(adata, n_clusters=2)
    assert finds_the_subtypes(adata)


@pytest.mark.parametrize("way", ["dropped", "unmarked", "masked", "masked in the PCA"])
def test_genes_that_were_removed_by_hand(way):
    adata, options = logarithms(study(cycling=6)), {}
    is_kept = ~adata.var_names.isin(CYCLE)
    if way == "dropped":
        adata.raw = adata.copy()
        adata = adata[:, is_kept].copy()
    elif way == "unmarked":
        sc.pp.highly_variable_genes(adata, n_top_genes=300, n_bins=1)
        adata.var["highly_variable"] &= is_kept
    elif way == "masked":
        options = {"mask_var": is_kept}
    else:
        with quiet():  # Scanpy 1.13 has another name for the argument
            sc.pp.pca(adata, 10, mask_var=is_kept)
    tl.sproga(adata, n_clusters=2, **options)
    assert finds_the_subtypes(adata)


def test_only_the_variable_genes_are_left():
    adata = pp.prepare(study(), n_top_genes=200, copy=True)
    adata = adata[:, adata.var["highly_variable"]].copy()
    tl.sproga(adata, n_clusters=2)
    with pytest.warns(UserWarning, match="adata.X, which holds only the 200 genes that vary"):
        tl.subcluster(adata, n_clusters=2)


def test_labels_without_a_run_are_told_the_route():
    adata = pp.prepare(study(), copy=True)
    with pytest.raises(KeyError, match=r"n_clusters=1, restrict_to=\('type', \['0'\]\)\).*_R"):
        tl.subcluster(adata, "0", key="type")
    tl.sproga(adata, n_clusters=1, restrict_to=("type", ["0"]))
    tl.subcluster(adata, key="sproga_R")
    assert same_partition(labels(adata, "sproga_R"), adata.obs["subtype"])


def test_a_few_odd_cells_take_no_part():
    adata = study()
    adata.X = adata.X.toarray()
    adata.X[:12, 200:300] *= 20
    pp.prepare(adata)
    tl.sproga(adata, n_clusters=1, restrict_to=("type", ["0"]))
    tl.subcluster(adata, n_clusters=2, key="sproga_R")
    assert same_partition(labels(adata, "sproga_R")[12:], adata.obs["subtype"][12:])
