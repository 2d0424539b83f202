"""`pl.embedding` with facets, parents, small clusters, and maps that lack cells."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

from sc_sproga import pl, tl
from sc_sproga.pl._colouring import Colouring, point_size
from sc_sproga.pl._style import axes_for


@pytest.fixture
def adata(clustered):
    clustered.obsm["X_umap"] = clustered.X[:, :20].reshape(-1, 2, 10).mean(axis=2)
    clustered.obs["condition"] = pd.Categorical(np.resize(["ill", "well", None], len(clustered)))
    return clustered


def drawn(collection):
    return np.ma.compress_rows(np.ma.masked_invalid(collection.get_offsets()))


def test_each_condition_has_a_panel_on_the_same_axes(adata):
    axes = pl.embedding(adata, split_by="condition", show=False)
    assert [ax.get_title() for ax in axes] == ["ill", "well", "no condition"]
    for place, ax in enumerate(axes):
        np.testing.assert_array_equal(drawn(ax.collections[0]), adata.obsm["X_umap"][place::3])
        assert (ax.get_xlim(), ax.get_ylim()) == (axes[0].get_xlim(), axes[0].get_ylim())


def test_a_gene_has_one_scale_in_all_panels(adata):
    axes = pl.embedding(adata, split_by="type", genes="g0", legend_loc="none", show=False)
    assert [ax.get_title() for ax in axes[3:5]] == ["sproga, 3", "g0, 0"]
    assert {ax.collections[0].get_clim() for ax in axes[4:]} == {(0, adata.X[:, 0].max())}


def test_a_column_with_a_value_for_each_cell_is_refused(adata):
    adata.obs["depth"] = np.arange(len(adata))
    with pytest.raises(ValueError, match="240 values, and split_by"):
        pl.embedding(adata, split_by="depth")


def test_the_legend_lists_clusters_under_their_parents(adata):
    tl.annotate(adata, {}, parents={"Lymphoid": ["0", "2"], "Myeloid": ["3"]})
    ax = pl.embedding(adata, show=False)
    listed = [text.get_text() for text in ax.get_legend().texts]
    assert listed == ["1", "Lymphoid", "0", "2", "Myeloid", "3"]
    assert {text.get_text() for text in ax.texts} == set("0123")
    on_data = pl.embedding(adata, legend_loc="on data", show=False).texts
    assert {"1", "Lymphoid:\n2"} < {text.get_text() for text in on_data}


def test_twenty_cells_show_inside_a_large_cluster():
    codes = np.repeat([1, 0], [20, 100_000])
    points = np.random.default_rng(0).random((len(codes), 2))
    ax = axes_for(None, 4, 4)
    Colouring("", codes, ["many", "few"], ["blue", "red"]).draw(ax, points, point_size(len(codes)))
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[..., :3] / 255
    assert (np.abs(pixels - to_rgb("red")).max(axis=2) < 0.1).sum() > 20 * 5


def test_a_map_of_a_restricted_run_is_not_taken_for_the_studys(adata):
    whole = adata.obsm["X_umap"].copy()
    tl.sproga(adata, restrict_to=("sproga", ["0"]))
    del adata.obsm["X_umap"]
    tl.umap(adata, "sproga_R")
    pl.embedding(adata, key="sproga_R", show=False)
    with pytest.warns(UserWarning, match=r"no place for 150 cells.*tl.umap\(adata, 'sproga'\)"):
        pl.embedding(adata, show=False)
    adata.obsm["X_tsne"] = whole
    assert pl.embedding(adata, show=False).get_xlabel() == "t-SNE 1"
    tl.umap(adata, "sproga")
    assert len(drawn(pl.embedding(adata, "umap", show=False).collections[0])) == 240
