"""Which embedding and which graph a run uses."""

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse
from scipy.spatial.distance import cdist

from helpers import ari, labels, quiet, same_partition, scanpy_neighbors
from sc_sproga import pp, tl
from sc_sproga.core.neighbors import search

WEIGHTS = "sproga_neighbors_connectivities"


@pytest.fixture
def searches(monkeypatch):
    """The number of neighbours asked for in each search."""
    calls, find = [], search.nearest_neighbors
    monkeypatch.setattr(
        search, "nearest_neighbors", lambda X, k, how: calls.append(k) or find(X, k, how)
    )
    return calls


def test_stored_rows_with_the_cell_itself_or_one_neighbour_more(pbmc, searches):
    expected = labels(tl.sproga(pbmc, copy=True))
    D = cdist(pbmc.obsm["X_pca"], pbmc.obsm["X_pca"])
    for columns in (slice(0, 15), slice(1, 15), slice(1, 16)):
        nearest = np.sort(np.argsort(D)[:, columns])
        stored = (
            np.take_along_axis(D, nearest, 1).ravel(),
            nearest.ravel(),
            np.arange(701) * nearest.shape[1],
        )
        adata = pbmc.copy()
        adata.obsp["distances"] = sparse.csr_matrix(stored, D.shape)
        adata.uns["neighbors"] = {"params": {"n_neighbors": np.array([15])}}
        assert (labels(tl.sproga(adata, copy=True)) == expected).all()
    assert searches == [14]


def test_our_graph_is_reused_only_while_it_fits(pbmc, searches):
    pp.neighbors(pbmc)
    tl.sproga(pbmc)
    tl.sproga(pbmc, 2.0, key_added="other")
    tl.sproga(pbmc[::-1].copy())
    assert searches == [14]
    tl.sproga(pbmc[:650].copy())
    tl.sproga(pbmc, n_neighbors=8)
    tl.sproga(pbmc)
    assert searches == [14, 14, 7]
    pbmc.obsm["X_pca"][3] += 1
    tl.sproga(pbmc)
    assert searches == [14, 14, 7, 14]


def test_scanpys_graph_is_used_unless_the_arguments_ask_for_another(pbmc, searches):
    scanpy_neighbors(pbmc, n_neighbors=20, n_pcs=10)
    for options in ({}, {"n_neighbors": 20}, {"use_rep": "X_pca"}, {"n_pcs": 10}):
        assert tl.sproga(pbmc, copy=True, **options).uns["sproga"]["params"]["n_pcs"] == 10
    assert searches == []
    for options in ({"n_neighbors": 6}, {"n_pcs": 30}, {"use_rep": "X_umap"}, {"mask_var": None}):
        tl.sproga(pbmc, copy=True, **options)
    tl.sproga(pbmc[::3].copy())  # too thin to use
    assert searches == [5, 19, 19, 19, 19]


def test_a_prepared_graph_is_taken_with_its_settings(pbmc, searches):
    pp.neighbors(pbmc, 25, weights="gaussian")
    pp.neighbors(pbmc, 9, edge_filter="global", key_added="papers")
    prepared = pbmc.obsp[WEIGHTS].copy()
    for _ in range(2):
        tl.sproga(pbmc)
        assert (pbmc.obsp[WEIGHTS] != prepared).nnz == 0
    tl.sproga(pbmc, neighbors_key="papers")
    assert (pbmc.obsp[WEIGHTS] != pbmc.obsp["papers_connectivities"]).nnz == 0
    tl.sproga(pbmc)  # the last run has set the prepared graph aside
    assert (pbmc.obsp[WEIGHTS] != prepared).nnz == 0
    assert searches == [24, 8]
    pp.neighbors(pbmc, edge_filter="global")
    assert not [key for key in (*pbmc.uns, *pbmc.obsp) if "prepared" in key]
    with pytest.warns(UserWarning, match="Took edge_filter='local'.*'global'"):
        tl.sproga(pbmc)


def test_graphs_without_distances_are_used_as_given(pbmc):
    scanpy_neighbors(pbmc)
    weights = pbmc.obsp["connectivities"]
    del pbmc.obsp["distances"]
    pbmc.obsp["other"] = sparse.identity(700, format="csr")
    choices = {}, {"obsp": "connectivities"}, {"adjacency": sparse.triu(weights), "obsp": "other"}
    results = [tl.sproga(pbmc, copy=True, **options) for options in choices]
    for result in results:
        assert abs(result.obsp[WEIGHTS] - weights).max() < 1e-6
        assert ari(result.obs["sproga"], results[0].obs["sproga"]) > 0.99


def test_a_graph_without_edges_gives_one_cluster(cells):
    tl.sproga(cells, adjacency=sparse.csr_matrix((240, 240)))
    assert set(labels(cells)) == {"0"}


def test_an_integrated_embedding_is_fused_and_genes_come_from_x(cells):
    cells.obsm["X_harmony"] = cells.X[:, :40].copy()
    cells.X[::2, 100:] += 5  # a batch effect
    with quiet():
        sc.pp.pca(cells)
    scanpy_neighbors(cells, use_rep="X_harmony")
    tl.sproga(cells)
    assert cells.uns["sproga"]["params"]["use_rep"] == "X_harmony"
    assert same_partition(cells.obs["sproga"], cells.obs["type"])
    assert cells.var["sproga_selected"].iloc[:40].all()


def test_a_layer_is_not_overruled_by_stored_pcs(cells):
    noise = np.random.default_rng(0).normal(size=cells.shape)
    adata = ad.AnnData(noise, layers={"log": cells.X}, obsm={"X_pca": noise[:, :50]})
    scanpy_neighbors(adata)
    tl.sproga(adata, layer="log")
    assert same_partition(adata.obs["sproga"], cells.obs["type"])
