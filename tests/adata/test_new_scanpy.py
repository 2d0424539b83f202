"""Scanpy 1.13: its own integrations, the preview of Scanpy 2, and anndata's accessors."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from plot_checks import check_plot

from helpers import labels, quiet, scanpy_neighbors, snapshot
from sc_sproga import get, pl, pp, tl

pytestmark = pytest.mark.skipif(not hasattr(sc.pp, "bbknn"), reason="needs Scanpy 1.13")


@pytest.fixture
def A():
    from anndata.acc import A

    return A


@pytest.fixture
def batched(cells):
    cells.obs["batch"] = pd.Categorical(np.where(np.arange(240) % 2, "a", "b"))
    with quiet():
        sc.pp.pca(cells)
    return cells


def test_its_harmony(batched):
    with quiet():
        sc.pp.harmony_integrate(batched, "obs.batch")
    with pytest.warns(UserWarning, match="use_rep='pca_harmony'"):
        tl.sproga(batched)
    scanpy_neighbors(batched, use_rep="pca_harmony")
    tl.sproga(batched, n_neighbors=20)
    assert batched.uns["sproga"]["input"]["embedding"] == "pca_harmony"


def test_its_bbknn_after_an_earlier_run(batched):
    tl.sproga(batched, n_neighbors=6)
    with quiet():
        sc.pp.bbknn(batched)
    tl.sproga(batched)
    assert batched.uns["sproga"]["input"]["summary"].endswith(
        "Scanpy's graph of 6 neighbours, balanced by batch"
    )
    tl.sproga(batched, restrict_to=("type", ["0"]))
    assert batched.uns["sproga_R"]["input"]["balanced_by"] == "batch"


def test_the_preview_of_scanpy_2(cells):
    with sc.settings.override(preset=sc.Preset.ScanpyV2Preview):
        with quiet():
            sc.pp.pca(cells)
            sc.pp.neighbors(cells)
        cells.obsm["umap"] = cells.obsm["pca"][:, :2]
        tl.sproga(cells)
        tl.split(cells, "0")
        tl.annotate(cells, {"1": "B"})
        assert "X_umap" not in tl.umap(cells, copy=True).obsm
        for plot in (pl.embedding, pl.tree, pl.genes, pl.path):
            check_plot(plot, cells)
    assert cells.uns["sproga"]["input"]["embedding"] == "pca"
    assert pl.embedding(cells, show=False).get_xlabel() == "UMAP 1"


def test_a_graph_on_a_layer(cells, A):
    cells.layers["log"] = cells.X.copy()
    scanpy_neighbors(cells, use=A.layers["log"])
    with pytest.warns(UserWarning, match="Pass layer='log'"):
        tl.sproga(cells)
    tl.sproga(cells, layer="log")
    assert cells.uns["sproga"]["input"]["graph"] == "Scanpy's graph"


def test_accessors_give_what_plain_names_give(batched, A):
    batched.layers["log"], batched.var["some"] = batched.X.copy(), np.arange(120) < 60
    batched.var["symbol"] = batched.var_names.str.upper()
    scanpy_neighbors(batched, key_added="mine")
    for name, plain, accessor in [
        ("use_rep", "X_pca", A.obsm["X_pca"]),
        ("use_rep", "X", A.X),
        ("layer", "log", A.layers["log"]),
        ("layer", None, A.X),
        ("mask_var", "some", A.var["some"]),
        ("obsp", "mine_connectivities", A.obsp["mine_connectivities"]),
        ("adjacency", batched.obsp["mine_connectivities"], A.obsp["mine_connectivities"]),
        ("neighbors_key", "mine", A.uns["mine"]),
        ("neighbors_key", "mine", A.obsp["mine_distances"]),
        ("restrict_to", ("type", ["0"]), (A.obs["type"], ["0"])),
        ("key_added", "out", A.obs["out"]),
    ]:
        expected, found = (tl.sproga(batched, copy=True, **{name: v}) for v in (plain, accessor))
        assert snapshot(found) == snapshot(expected), name
    pp.neighbors(batched, use_rep=A.obsm["X_pca"])
    tl.sproga(batched)
    tl.dendrogram(batched, A.obs["type"])
    pd.testing.assert_frame_equal(
        get.splits(batched, A.obs[["batch", "type"]], gene_symbols=A.var["symbol"]),
        get.splits(batched, ["batch", "type"], gene_symbols="symbol"),
    )
    axes = pl.embedding(
        batched, A.obsm["X_pca"], reference=A.obs["type"], genes=[A.X[:, "g1"]], show=False
    )
    assert [ax.get_title() for ax in axes] == ["sproga", "type", "g1"]
    before = labels(batched)
    with pytest.raises(TypeError, match=r"use_rep cannot be A.varm\['PCs'\]"):
        tl.sproga(batched, use_rep=A.varm["PCs"])
    assert (labels(batched) == before).all()
