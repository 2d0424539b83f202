"""`tl.umap`, the choice among maps, and Scanpy's tools on our graph."""

import os
import subprocess
import sys

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from click.testing import CliRunner
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform
from scipy.stats import spearmanr

import sc_sproga
from benchmarks import data
from benchmarks.maps import faithfulness
from helpers import ari, embedded, make_cells, quiet, reloaded, scanpy_neighbors, snapshot
from sc_sproga import pl, pp, tl
from sc_sproga._cli import main
from sc_sproga.core import layout


def map_of(adata, key="sproga"):
    return tl.umap(adata, key, key_added="map", copy=True).obsm["map"]


def vote(adata, points, column="type"):
    return faithfulness(adata.obsm.get("X_pca", adata.X), points, adata.obs[column]).vote


def test_it_keeps_more_neighbours_than_the_map_that_scanpy_ships(pbmc):
    ours, theirs = (
        faithfulness(pbmc.obsm["X_pca"], points, pbmc.obs["bulk_labels"])
        for points in (map_of(pbmc), pbmc.obsm["X_umap"])
    )
    assert ours.kept > theirs.kept + 0.03
    assert ours.vote > theirs.vote - 0.03


def test_one_step_follows_the_forces_as_written():
    rng, n = np.random.default_rng(0), 90
    upper = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 0.15), 1)
    graph = layout.Adjacency.of(sparse.csr_matrix(upper + upper.T), np.float32)
    points, partners = (rng.normal(0, 2, shape).astype(np.float32) for shape in ((n, 2), (2, 84)))
    indices, weights = (np.pad(values, (0, 8)) for values in graph[1:])
    pushes, moments = rng.random(n, np.float32), np.zeros((n, 3), np.float32)
    edges = graph.indptr, indices, weights[None], np.arange(8, dtype=np.float32)[None]
    settings = np.float32([0.1, 3, 1])
    layout._move(0, n, *edges, pushes, partners, *settings, points, moments, np.empty_like(points))

    offsets = points - points[:, None]
    pulls = 4 * (upper + upper.T) * (0.1 + 1 / (1 + (offsets**2).sum(axis=2)))
    away = points[:, None] - partners.T[np.arange(n)[:, None] % 20 + np.arange(64)]
    squared = (away**2).sum(axis=2, keepdims=True)
    push = np.clip(2 * away / ((0.01 + squared) * (1 + squared)), -4, 4).sum(axis=1)
    force = (pulls[:, :, None] * offsets).sum(axis=1) + 3 * pushes[:, None] * push / 2
    np.testing.assert_allclose(moments[:, :2], 0.3 * force, 1e-3, 1e-3)


def test_any_order_of_the_cells_and_after_saving(pbmc, tmp_path):
    order = np.random.default_rng(0).permutation(700)
    shuffled = pbmc[order].copy()
    for adata in (pbmc, shuffled):
        tl.sproga(adata)
    expected = map_of(pbmc)
    assert (map_of(shuffled) == expected[order]).all()
    assert (map_of(reloaded(pbmc, tmp_path / "a.zarr")[order].copy()) == expected[order]).all()


THREADS = """
import anndata, hashlib, numpy as np, sc_sproga
from sc_sproga.core.machine import threads
threads._WORK_PER_THREAD = 100
X = np.random.default_rng(0).normal(size=(1500, 30)).astype(np.float32)
adata = anndata.AnnData(X, obsm={"X_pca": X})
sc_sproga.tl.umap(adata)
print(hashlib.sha256(adata.obsm["X_umap"]).hexdigest())
"""


def test_any_number_of_threads():
    names = "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"
    one, three = (
        subprocess.check_output(
            [sys.executable, "-c", THREADS], env=os.environ | dict.fromkeys(names, count)
        )
        for count in "13"
    )
    assert one == three


@pytest.mark.parametrize("n_cells", [2, 3, 12])
@pytest.mark.parametrize("width", [1, 5])
def test_a_few_cells(n_cells, width):
    adata = embedded(np.random.default_rng(0).normal(size=(n_cells, width)))
    tl.sproga(adata)
    assert pdist(map_of(adata)).min() > 0.01


def test_copies_share_a_place_and_pieces_lie_apart():
    rng, types = np.random.default_rng(0), np.repeat(np.arange(12), 30)
    X = rng.normal(size=(360, 12)) + 40 * np.eye(12)[types]
    adata = embedded(np.vstack([X, X[:50]]), np.append(types, types[:50]))
    tl.sproga(adata)
    points = map_of(adata)
    assert (points[360:] == points[:50]).all()
    assert vote(adata, points) > 0.97
    assert np.isfinite(map_of(embedded(np.ones((60, 3))))).all()


def test_restrict_to_a_subset_and_a_named_graph(clustered):
    tl.sproga(clustered, restrict_to=("type", ["0", "1"]))
    points, is_inside = map_of(clustered, "sproga_R"), clustered.obs["type"].isin(["0", "1"])
    assert (np.isfinite(points[:, 0]) == is_inside).all()
    assert vote(clustered[is_inside], points[is_inside]) > 0.97
    half = clustered[::2].copy()
    assert vote(half, map_of(half)) > 0.9
    pp.neighbors(clustered, 8, key_added="mine")
    assert vote(clustered, map_of(clustered, "mine")) > 0.97
    before = snapshot(clustered)
    with pytest.raises(KeyError, match="holds no result"):
        tl.umap(clustered, "nothing")
    with pytest.raises(ValueError, match="another key_added"):
        tl.umap(clustered, key_added="sproga")
    assert snapshot(clustered) == before


def test_ctrl_c_leaves_the_object_as_it_was(clustered, monkeypatch):
    def interrupted(epoch, _):
        raise KeyboardInterrupt

    before = snapshot(clustered)
    monkeypatch.setattr(layout, "_schedule", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tl.umap(clustered)
    assert snapshot(clustered) == before


@pytest.mark.parametrize("step", [tl.sproga, pp.neighbors])
def test_sparse_dask_data_with_pcs_of_our_own(cells, step):
    lazy = ad.AnnData(da.from_array(sparse.csr_matrix(cells.X), (70, -1)), cells.obs)
    step(lazy)
    assert vote(cells, map_of(lazy)) > 0.97
    with quiet():
        sc.tl.umap(lazy, neighbors_key="sproga_neighbors")
    assert vote(cells, lazy.obsm["X_umap"]) > 0.97


def test_a_trajectory_is_not_torn(data_folder):
    adata = data.read("endocrinogenesis")
    pp.prepare(adata)
    points = map_of(adata)
    longest = minimum_spanning_tree(squareform(pdist(points))).max()
    assert longest < 0.07 * np.ptp(points, axis=0).max()


@pytest.fixture(scope="module")
def both_graphs(_pbmc):
    adata = _pbmc.copy()
    tl.sproga(adata)
    scanpy_neighbors(adata, key_added="scanpys")
    adata.uns["iroot"] = 0
    return adata


def by_umap(adata, key):
    sc.tl.umap(adata, neighbors_key=key)
    found = faithfulness(adata.obsm["X_pca"], adata.obsm["X_umap"], adata.obs["bulk_labels"])
    return np.array([found.kept, found.vote, found.fill])


def by_dpt(adata, key):
    sc.tl.diffmap(adata, neighbors_key=key)
    sc.tl.dpt(adata, neighbors_key=key)
    return adata.obs["dpt_pseudotime"].to_numpy()


def by_leiden(adata, key):
    sc.tl.leiden(adata, neighbors_key=key, flavor="igraph", n_iterations=2, resolution=0.3)
    return adata.obs["leiden"]


def by_paga(adata, key):
    sc.tl.paga(adata, "bulk_labels", neighbors_key=key)
    return adata.uns["paga"]["connectivities"].toarray()


def by_draw_graph(adata, key):
    sc.tl.draw_graph(adata, "fr", neighbors_key=key)
    return pdist(adata.obsm["X_draw_graph_fr"][:100])


def by_morans_i(adata, key):
    graph = adata.obsp[adata.uns[key]["connectivities_key"]]
    return sc.metrics.morans_i(graph, adata.obsm["X_pca"][:, :5].T)


@pytest.mark.parametrize(
    ("tool", "agree"),
    [
        (by_umap, lambda a, b: np.allclose(a, b, atol=0.07)),
        (by_dpt, lambda a, b: np.allclose(a, b, atol=0.01)),
        (by_leiden, lambda a, b: ari(a, b) > 0.8 and a.value_counts().min() > 5),
        (by_paga, lambda a, b: np.allclose(a, b, atol=0.01)),
        (by_draw_graph, lambda a, b: spearmanr(a, b).statistic > 0.7),
        (by_morans_i, lambda a, b: np.allclose(a, b, atol=1e-3)),
    ],
)
def test_scanpys_tools_on_our_graph(both_graphs, tool, agree):
    with quiet():
        assert agree(*(tool(both_graphs.copy(), key) for key in ("sproga_neighbors", "scanpys")))


def test_the_released_matrices_are_still_the_filtered_ones(both_graphs):
    fused, whole = (
        both_graphs.obsp[f"sproga_neighbors_{kind}"] for kind in ("connectivities", "affinities")
    )
    assert (fused.data == 1).all()
    assert fused.nnz == pytest.approx(0.9 * whole.nnz, 0.01)


def caption(adata, path, **options):
    sc_sproga.report(adata, path / "report.html", **options)
    return (path / "report.html").read_text().partition("Distances between islands")[2][:300]


def test_the_map_that_fits_the_run_is_drawn(cells, tmp_path):
    cells.obs["batch"] = np.resize(list("abc"), 240)
    tl.sproga(cells, "auto", batch_key="batch")
    cells.obsm["X_tsne"] = map_of(cells) + 200 * (np.arange(240) % 3)[:, None]  # batches apart
    assert "X_tsne did not show this run" in caption(cells, tmp_path)
    assert "stored layout X_tsne" in caption(cells, tmp_path, basis="tsne")
    cells.obsm["X_umap"] = map_of(cells)
    assert "stored layout X_umap" in caption(cells, tmp_path)
    assert pl.embedding(cells, show=False).get_xlabel() == "UMAP 1"
    cells.obsm["X_tsne"] = cells.obsm["X_umap"] * 2
    tl.umap(cells, key_added="mine")
    assert pl.embedding(cells[:200].copy(), show=False).get_xlabel() == "mine 1"
    cells.obsm["mine"] = cells.obsm["mine"][::-1].copy()
    assert pl.embedding(cells, show=False).get_xlabel() == "t-SNE 1"


def test_cells_without_a_place_and_far_out(clustered):
    tl.umap(clustered)
    clustered.obsm["X_umap"][:20] = np.nan
    clustered.obsm["X_umap"][20:23] = 1e4
    with pytest.warns(UserWarning, match="no place for 20 cells"):
        ax = pl.embedding(clustered, show=False)
    assert np.ptp(ax.get_xlim()) < 1.4 * np.ptp(clustered.obsm["X_umap"][23:], axis=0).max()
    assert "3 far cells" in ax.get_xlabel()
    assert np.isfinite([text.get_position() for text in ax.texts]).all()
    assert len(ax.texts) == 4


def test_names_hide_no_small_cluster():
    adata = make_cells((300, 200, 12, 12, 12))
    tl.sproga(adata, n_clusters=5)
    tl.annotate(adata, {str(k): f"a rather long name {k}" for k in range(5)})
    codes, rng = adata.obs["sproga"].cat.codes.to_numpy(), np.random.default_rng(0)
    centres = np.array([[0, 0], [20, 20], [2, 0], [10, 10], [12, 10.3]])
    adata.obsm["X_umap"] = (
        centres[codes] + rng.normal(size=(536, 2)) * np.c_[[3, 3, 0.1, 0.1, 0.1]][codes]
    )
    ax = pl.embedding(adata, show=False)
    ax.figure.draw_without_rendering()
    pixels = ax.transData.transform(adata.obsm["X_umap"])
    hidden = np.array([any(t.get_window_extent().contains(*p) for t in ax.texts) for p in pixels])
    assert len(ax.texts) == 5
    assert hidden[codes >= 2].mean() < 0.2


@pytest.mark.parametrize("key", ["sproga", "sproga_R"])
def test_a_subset_keeps_its_colours(clustered, key):
    tl.umap(clustered)
    tl.sproga(clustered, restrict_to=("sproga", ["1", "2"]))
    keep = (clustered.obs["sproga"] != "0").to_numpy()
    whole, subset = (
        pl.embedding(adata, "umap", key=key, show=False).collections[0].get_facecolors()
        for adata in (clustered, clustered[keep].copy())
    )
    assert (whole[keep] == subset).all()


def test_autosave_is_followed(clustered):
    sc.settings.autosave = True
    try:
        pl.path(clustered, show=False)
        pl.convergence(clustered, show=False, save=False)
    finally:
        sc.settings.autosave = False
    assert [path.stem for path in sc.settings.figdir.iterdir()] == ["sproga_path"]


def test_the_command_stores_the_maps_that_it_makes(cells, tmp_path, monkeypatch):
    def maps(flags):
        reloaded(cells, tmp_path / "in.h5ad")
        result = CliRunner().invoke(main, f"cluster in.h5ad -o out.h5ad {flags}".split())
        assert result.exit_code == 0, result.output
        found = ad.read_h5ad("out.h5ad").obsm
        return {name: points for name, points in found.items() if name.startswith("X_")}

    monkeypatch.chdir(tmp_path)
    assert not maps("")
    assert set(maps("--report r.html")) == set(maps("--umap")) == {"X_umap"}
    assert set(maps("--plots p")) == {"X_umap", "X_tsne"}
    cells.obsm["X_umap"] = noise = np.random.default_rng(0).normal(size=(240, 2))
    for flags, theirs, ours in (
        ("--umap", "X_umap_input", "X_umap"),
        ("--report r.html", "X_umap", "X_sproga_umap"),
    ):
        found = maps(flags)
        assert (found[theirs] == noise).all()
        assert vote(cells, found[ours]) > 0.97
