"""Graphs as other tools store them, and matrices in every kind of storage."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from plot_checks import check_plot
from scipy import sparse

from helpers import embedded, labels, quiet, reloaded, same_partition, scanpy_neighbors
from sc_sproga import get, pl, pp, tl
from sc_sproga.core.genes import sums
from sc_sproga.core.graph import nodes

WEIGHTS = "sproga_neighbors_connectivities"


@pytest.fixture(scope="module")
def _with_graph(_pbmc):
    adata = _pbmc.copy()
    scanpy_neighbors(adata)
    return adata


@pytest.fixture
def with_graph(_with_graph):
    return _with_graph.copy()


@pytest.mark.parametrize(
    "params",
    [
        None,
        {},
        {"n_neighbors": np.array([15.0]), "method": np.array([b"umap"]), "n_pcs": np.array([50])},
        {"n_neighbors": 15, "method": "rapids", "metric": np.array(["euclidean"], object)},
        {"n_neighbors": 15, "use_rep": {"rna": "X_pca", "adt": -1}, "n_pcs": {"rna": 30, "adt": 9}},
        {"n_neighbors": np.array([15, 20]), "metric": {"rna": "cosine"}, "source": ["a", "b"]},
        {"n_neighbors": 15, "bbknn": {"trim": 150}, "use_rep": "X_pca", "n_pcs": 50},
    ],
)
def test_params_of_any_shape(with_graph, params, tmp_path):
    expected = labels(tl.sproga(with_graph, copy=True))
    with_graph.uns["neighbors"]["params"] = params
    tl.sproga(with_graph)
    assert (labels(with_graph) == expected).all()
    del with_graph.uns["neighbors"]
    assert len(get.splits(reloaded(with_graph, tmp_path / "a.h5ad")))


@pytest.mark.parametrize("params", [{"method": np.array(["snn"], object)}, {}])
def test_seurats_similarities_are_weights(with_graph, params):
    weights = with_graph.obsp.pop("connectivities")
    with_graph.obsp["distances"] = (weights + sparse.identity(700)).tocsc()
    with_graph.uns["neighbors"] = {"params": params}
    tl.sproga(with_graph)
    assert abs(with_graph.obsp[WEIGHTS] - weights).max() < 1e-6


def test_squidpys_graph_is_used_as_given(with_graph):
    ring = sparse.diags([np.ones(699)] * 2, [1, -1], format="csr")
    with_graph.obsp.update(spatial_connectivities=ring, spatial_distances=ring * 55.0)
    with_graph.uns["spatial_neighbors"] = {
        "connectivities_key": "spatial_connectivities",
        "distances_key": "spatial_distances",
        "params": {"n_neighbors": 2, "coord_type": "generic", "radius": None},
    }
    tl.sproga(with_graph, neighbors_key="spatial_neighbors")
    assert (with_graph.obsp[WEIGHTS] != ring).nnz == 0


def test_few_features_are_fused_on_what_the_graph_was_built_on(with_graph):
    markers = embedded(with_graph.obsm["X_pca"][:, :12])
    markers.obsm["X_pca"] = markers.X[:, :2].copy()
    scanpy_neighbors(markers)
    assert tl.sproga(markers, copy=True).uns["sproga"]["params"]["n_pcs"] == 12
    narrowed = tl.sproga(with_graph[:, :12].copy(), copy=True)  # after its graph was built
    assert narrowed.uns["sproga"]["params"]["use_rep"] == "X_pca"


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_matrix])
def test_elements_stored_twice_are_summed(cells, kind):
    whole = kind(cells.X)
    twice = kind((whole.data.repeat(2) / 2, whole.indices.repeat(2), 2 * whole.indptr), whole.shape)
    expected, found = (tl.sproga(ad.AnnData(X), n_top_genes=60, copy=True) for X in (whole, twice))
    pd.testing.assert_frame_equal(found.var, expected.var)
    assert twice.nnz == 2 * whole.nnz


def mixed_chunks(X):
    blocks = [X[:, :60], sparse.csr_matrix(X[:, 60:])]
    return da.hstack([da.from_array(block, -1, asarray=False) for block in blocks])


@pytest.mark.parametrize(
    "store",
    [
        lambda X: X.astype(np.longdouble),
        lambda X: sparse.csr_matrix(X, dtype=np.longdouble),
        mixed_chunks,
    ],
)
def test_other_kinds_of_x(clustered, store):
    with quiet():
        adata = ad.AnnData(store(clustered.X))
    tl.sproga(adata)
    assert (labels(adata) == labels(clustered)).all()
    np.testing.assert_allclose(adata.var["sproga_score"], clustered.var["sproga_score"])


@pytest.mark.parametrize(
    "store", [da.from_array, sparse.csr_matrix, lambda X: pd.DataFrame(X).astype("Float64")]
)
def test_other_kinds_of_embedding_and_graph(with_graph, store):
    expected = labels(tl.sproga(with_graph, obsp="connectivities", copy=True))
    pcs = store(with_graph.obsm["X_pca"])
    with_graph.obsm["X_pca"] = pcs.set_index(with_graph.obs_names) if hasattr(pcs, "index") else pcs
    weights = store(with_graph.obsp["connectivities"].toarray())
    assert same_partition(labels(tl.sproga(with_graph, adjacency=weights, copy=True)), expected)


def test_read_only_arrays_compile_nothing_new(pbmc):
    tl.sproga(pbmc.copy())
    kernels = sums._add_dense, nodes._project
    before = [list(kernel.signatures) for kernel in kernels]
    pbmc.X.flags.writeable = pbmc.obsm["X_pca"].flags.writeable = False
    tl.sproga(pbmc)
    assert [kernel.signatures for kernel in kernels] == before


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_read_lazy(with_graph, tmp_path, suffix):
    with_graph.var["symbol"], with_graph.var["highly_variable"] = (
        with_graph.var_names,
        np.arange(765) > 9,
    )
    with_graph.obs["depth"] = np.arange(700.0)
    tl.sproga(with_graph, key_added="earlier")
    reloaded(with_graph, tmp_path / f"a.{suffix}")
    with quiet():
        lazy = ad.experimental.read_lazy(tmp_path / f"a.{suffix}")
    tables = []
    for adata in (with_graph, lazy):
        tl.sproga(adata, "auto")
        tl.sproga(adata, restrict_to=("bulk_labels", ["Dendritic"]))
        tl.split(adata, "0", key="earlier")
        tl.annotate(adata, {"0": "A"})
        tl.dendrogram(adata, "bulk_labels")
        tl.cut(adata, n_clusters=3, key="earlier", key_added="three")
        found = [get.genes(adata, key=key, gene_symbols="symbol") for key in ("sproga_R", "three")]
        tables.append([*found, get.splits(adata, ["bulk_labels", "depth"], "earlier")])
    for expected, found in zip(*tables, strict=True):
        pd.testing.assert_frame_equal(found, expected)
    pl.embedding(lazy, reference="bulk_labels", genes=1, mark_attached=True, show=False)
    for plot in (pl.tree, pl.genes, pl.path, pl.convergence):
        check_plot(plot, lazy, key="earlier")


def test_our_graph_as_scanpys_default(pbmc):
    pp.neighbors(pbmc, 12, key_added="neighbors")
    weights = pbmc.obsp["neighbors_connectivities"]
    assert (sc.Neighbors(pbmc).connectivities != weights).nnz == 0
    tl.sproga(pbmc)
    assert (pbmc.obsp[WEIGHTS] != weights).nnz == 0
    with quiet():
        sc.tl.paga(pbmc, "sproga")


def test_ingest_by_way_of_scanpys_graph(with_graph):
    tl.sproga(with_graph, "auto")
    query = ad.AnnData(with_graph.X[:50], var=with_graph.var[[]])
    with quiet():
        sc.pp.pca(with_graph)
        scanpy_neighbors(with_graph)
        sc.tl.umap(with_graph, maxiter=10)
        sc.tl.ingest(query, with_graph, obs="sproga", embedding_method="pca")
    assert (labels(query) == labels(with_graph)[:50]).mean() > 0.8
