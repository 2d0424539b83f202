"""Scanpy's tools on our results, and results that have been stored."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from plot_checks import check_plot

from helpers import FORMAT_1, labels, quiet, same_partition, snapshot
from sc_sproga import get, pl, tl


def test_rank_genes_groups_dotplot_and_dendrogram(clustered):
    entry = clustered.uns["dendrogram_sproga"]
    with quiet():
        sc.tl.rank_genes_groups(clustered, "sproga")
        plot = sc.pl.dotplot(clustered, ["g0", "g10"], "sproga", dendrogram=True, show=False)
        tree = sc.pl.dendrogram(clustered, "sproga", show=False)
        sc.pl.correlation_matrix(clustered, "sproga", show=False)
    assert int(clustered.uns["rank_genes_groups"]["names"]["2"][0][1:]) // 10 == 2
    assert clustered.uns["dendrogram_sproga"] is entry
    for ticks in (plot["mainplot_ax"].get_yticklabels(), tree.get_xticklabels()):
        assert [tick.get_text() for tick in ticks] == entry["categories_ordered"]


@pytest.mark.parametrize("has_pcs", [True, False])
def test_umap_and_paga_on_our_graph(pbmc, has_pcs):
    del pbmc.obsm["X_umap"]
    if not has_pcs:
        del pbmc.obsm["X_pca"]
    tl.sproga(pbmc)
    with quiet():
        sc.tl.umap(pbmc, neighbors_key="sproga_neighbors")
        sc.tl.paga(pbmc, "sproga", neighbors_key="sproga_neighbors")
    assert np.isfinite(pbmc.obsm["X_umap"]).all()
    assert ("X_pca" in pbmc.obsm) == has_pcs
    assert pbmc.uns["paga"]["connectivities"].shape[0] == pbmc.obs["sproga"].nunique()


def test_tsne_and_umap_plots_after_a_rerun(pbmc):
    pbmc.obsm["X_tsne"] = pbmc.obsm["X_umap"]
    for k in (3, 6, 1):
        tl.sproga(pbmc, n_clusters=k)
        assert "sproga_colors" not in pbmc.uns
        assert ("dendrogram_sproga" in pbmc.uns) == (k > 1)
        with quiet():
            sc.pl.tsne(pbmc, color="sproga", show=False)
            sc.pl.umap(pbmc, color=["sproga", "sproga_attached"], show=False)
        assert len(pbmc.uns["sproga_colors"]) == k


def test_subsets_keep_labels_tables_and_plots_but_added_cells_are_refused(pbmc):
    tl.sproga(pbmc)
    keep = (labels(pbmc) != "1") & (np.arange(700) % 3 > 0)
    subset = pbmc[keep, :400].copy()
    assert (labels(subset) == labels(pbmc)[keep]).all()
    assert get.genes(subset, 1, per_split=True)["split"].max() == pbmc.obs["sproga"].nunique() - 3
    for plot in (pl.tree, pl.genes, pl.path, pl.embedding):
        plot(subset, show=False)
    with quiet():
        doubled = ad.concat([pbmc[:350], pbmc[:350]], uns_merge="first", merge="first")
        strangers = ad.AnnData(pbmc.X[:5], var=pbmc.var[[]])
        joined = ad.concat([pbmc, strangers], join="outer", uns_merge="first", merge="first")
    for adata in (doubled, joined):
        before = snapshot(adata)
        with pytest.raises(ValueError, match="no longer matches the cells"):
            tl.cut(adata, 2.0)
        assert snapshot(adata) == before


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_clusters": 1},
        {"lam": 3.0, "use_rep": "X", "edge_filter": None},
        {"restrict_to": ("type", ["0", "1"]), "n_genes": 5},
    ],
)
def test_a_round_trip_then_a_cut_of_shuffled_cells(cells, tmp_path, suffix, options):
    tl.sproga(cells, key_added="mine", **options)
    with quiet():
        getattr(cells, f"write_{suffix}")(tmp_path / f"cells.{suffix}")
        loaded = getattr(ad, f"read_{suffix}")(tmp_path / f"cells.{suffix}")
    assert loaded.uns["mine"]["params"] == cells.uns["mine"]["params"]
    loaded = loaded[::-1].copy()
    for adata in (cells, loaded):
        tl.cut(adata, n_clusters=3, key="mine")
    assert (labels(loaded, "mine")[::-1] == labels(cells, "mine")).all()
    assert (loaded.var["mine_selected"] == cells.var["mine_selected"]).all()


def test_a_result_stored_in_format_1():
    adata = ad.read_h5ad(FORMAT_1)
    stored = labels(adata)
    tl.cut(adata, n_clusters=2)
    assert adata.obs["sproga"].nunique() == 2
    tl.cut(adata, n_clusters=6)
    assert (labels(adata) == stored).all()
    assert same_partition(stored, adata.obs["label"])
    assert adata.var["informative"][get.genes(adata)["gene"]].all()
    for plot in (pl.embedding, pl.tree, pl.path, pl.genes, pl.convergence):
        check_plot(plot, adata)
    check_plot(pl.grid, adata, key="searched")
    check_plot(pl.convergence, adata, key="searched")


def test_a_newer_format_or_no_result(clustered):
    clustered.uns["sproga"]["format_version"] = 2
    for function in (tl.cut, get.genes, pl.tree):
        with pytest.raises(ValueError, match=r"format_version 2.*Upgrade"):
            function(clustered)
        with pytest.raises(KeyError, match=r"Run sc_sproga\.tl\.sproga first"):
            function(clustered, key="other")
