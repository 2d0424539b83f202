from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
from matplotlib.colors import to_hex
from plot_checks import check_plot

from helpers import make_cells, quiet, random_problem, snapshot
from sc_sproga import get, pl, solve, solve_path, tl

PLOTS = [pl.embedding, pl.tree, pl.path, pl.genes, pl.convergence]


@pytest.fixture
def adata(clustered):
    clustered.obsm["X_tsne"] = clustered.X[:, [0, 10]].copy()
    return clustered


def texts(ax):
    return [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("plot", PLOTS)
def test_ax_show_and_save(adata, plot, monkeypatch):
    before, shown, ax = snapshot(adata), [], plt.subplots()[1]
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert check_plot(plot, adata, ax=ax, save=".png") is ax
    assert not shown
    assert plot(adata, save="_mine") is None
    assert shown
    name = f"sproga_{plot.__name__}"
    assert {path.name for path in sc.settings.figdir.iterdir()} == {
        f"{name}.png",
        f"{name}_mine.pdf",
    }
    assert snapshot(adata) == before


@pytest.mark.parametrize("k", [1, 4, 15, 40])
def test_colours_are_scanpys(adata, k):
    tl.cut(adata, n_clusters=k)
    ours = pl.embedding(adata, show=False).collections[0].get_facecolors()
    with quiet():
        sc.pl.tsne(adata, color="sproga", show=False)
    theirs = np.array([to_hex(color) for color in adata.uns["sproga_colors"]])
    assert [to_hex(color) for color in ours] == theirs[adata.obs["sproga"].cat.codes].tolist()
    assert f" cut: {k} clusters" in texts(pl.tree(adata, show=False))


def test_embedding_panels(adata):
    adata.obs["sproga_attached"] = np.arange(240) < 7
    axes = pl.embedding(adata, reference="type", genes=2, mark_attached=True, show=False)
    best = get.genes(adata, 2)["gene"].tolist()
    assert [ax.get_title() for ax in axes] == ["sproga", "type", *best]
    assert [len(dots.get_offsets()) for dots in axes[0].collections] == [233, 7]
    np.testing.assert_allclose(
        axes[2].collections[0].get_array(), np.sort(adata[:, best[0]].X.ravel())
    )
    for options in ({"basis": "umap"}, {"genes": "nothing"}, {"reference": "nothing"}):
        with pytest.raises(KeyError):
            pl.embedding(adata, **options)


def test_the_tree_names_sizes_and_genes(adata):
    found = texts(pl.tree(adata, 1, show=False))
    above = get.splits(adata, n_genes=1).query("inside == ''")
    assert {"0  (n = 90)", "3  (n = 30)", *above["genes_left"], *above["genes_right"]} <= set(found)


def test_each_cluster_is_shown_with_its_markers(adata):
    ax = pl.genes(adata, 2, show=False)
    owners = [str(int(tick.get_text()[1:]) // 10) for tick in ax.get_xticklabels()]
    assert owners[::2] == owners[1::2] == [tick.get_text() for tick in ax.get_yticklabels()]


def test_convergence_of_plain_results():
    X, weights = random_problem(0)
    solutions = {name: solve(X, weights, 0.5, solver=name) for name in ("sproga", "ama")}
    ax = pl.convergence(solutions, show=False)
    assert [line.get_ydata()[-1] for line in ax.lines] == [s.gap for s in solutions.values()]
    path = solve_path(X, weights)
    assert pl.convergence(path, show=False).lines[0].get_xdata().tolist() == path.lams[1:].tolist()


def test_grid(adata):
    with pytest.raises(KeyError, match=r"tl\.grid"):
        pl.grid(adata)
    table = tl.grid(adata, [0.01, 3.0], [0, 5.0], n_references=2)
    assert texts(pl.grid(adata, show=False)) == texts(pl.grid(table, show=False))
    assert "4\n40" in texts(pl.grid(table, show=False))


def test_embedding_takes_what_scanpys_does(adata):
    adata.obsm["X_diffmap"] = np.column_stack([np.ones(240), adata.obsm["X_tsne"]])
    adata.var["symbol"] = [None, *(f"S{k}" for k in range(1, 120))]
    adata.uns["sproga_colors"] = {"3": "red", "0": "blue"}
    clusters, *genes = pl.embedding(
        adata, "diffmap", genes=["S5", "g0"], gene_symbols="symbol", show=False
    )
    dots = clusters.collections[0]
    np.testing.assert_allclose(dots.get_offsets(), adata.obsm["X_tsne"])
    assert {*map(to_hex, dots.get_facecolors()[adata.obs["sproga"] == "3"])} == {"#ff0000"}
    assert [ax.get_title() for ax in genes] == ["S5", "g0"]
    assert len(pl.embedding(adata, genes=np.int64(2), show=False)) == 3


def test_names_with_dollars_are_drawn_as_they_are(adata):
    adata.var_names = [f"${name}^^$" for name in adata.var_names]
    adata.obs["$^^$"] = adata.obs["type"].cat.rename_categories(lambda name: f"${name}^^$")
    tl.annotate(adata, {"0": "$a^^$"}, key_added="$k^^$")
    options = {pl.embedding: {"reference": "$^^$", "genes": 1}, pl.tree: {"by": "$^^$"}}
    for plot in PLOTS:
        plot(adata, key="$k^^$", show=False, save=".png", **options.get(plot, {}))
    assert len(list(sc.settings.figdir.iterdir())) == len(PLOTS)


@pytest.mark.parametrize(("k", "name"), [(30, "{}"), (100, "{}"), (12, "a longer name {}")])
def test_names_on_the_data_do_not_collide(pbmc, k, name):
    tl.sproga(pbmc, n_clusters=k)
    tl.annotate(pbmc, {number: name.format(number) for number in range(k)})
    ax = pl.embedding(pbmc, legend_loc="on data", show=False)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == k
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_legend_loc(adata):
    ax = pl.embedding(adata, legend_loc="right margin", show=False)
    assert (texts(ax), texts(ax.get_legend())) == ([], ["0", "1", "2", "3"])
    ax = pl.embedding(adata, legend_loc="none", show=False)
    assert (texts(ax), ax.get_legend()) == ([], None)
    tl.annotate(adata, {"0": "_CD4-positive, alpha-beta memory T cell"})
    assert texts(pl.embedding(adata, show=False).get_legend())[0].startswith("_CD4")
    with pytest.raises(ValueError, match="legend_loc must be one of"):
        pl.embedding(adata, legend_loc="aside")


def test_a_reference_has_the_colours_of_its_clusters(adata):
    adata.obs["named"] = adata.obs["type"].map(dict(zip("0123", "dbac", strict=True))).astype(str)
    ours, theirs = pl.embedding(adata, reference="named", show=False)
    assert (ours.collections[0].get_facecolors() == theirs.collections[0].get_facecolors()).all()


def test_a_trunk_has_the_colour_of_most_of_its_cells():
    adata = make_cells((200, 12))
    tl.sproga(adata, n_clusters=2)
    for large, small in ("01", "10"):
        adata.uns["sproga_colors"] = {large: "red", small: "blue"}
        lines = [c for c in pl.path(adata, show=False).collections if hasattr(c, "get_segments")]
        widest = max(
            (width, to_hex(color))
            for step in lines
            for width, color in zip(step.get_linewidths(), step.get_colors(), strict=True)
        )
        assert widest[1] == to_hex(adata.uns["sproga_colors"]["0"])
