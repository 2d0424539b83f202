"""`tl.sproga`: what it writes, odd input, and bad input."""

import io

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

from helpers import labels, make_cells, quiet, same_partition, snapshot
from sc_sproga import solve, tl
from sc_sproga._adata import slots
from sc_sproga.core.machine import memory, progress


def test_one_call_finds_the_types_and_their_markers(clustered):
    assert (labels(clustered) == labels(clustered, "type")).all()
    assert np.flatnonzero(clustered.var["sproga_selected"]).tolist() == list(range(40))
    assert clustered.uns["sproga"]["format_version"] == 1
    assert list(clustered.obsm) == ["sproga_tree", "sproga_pcs"]
    for kind in ("connectivities", "distances"):
        assert type(clustered.obsp[f"sproga_neighbors_{kind}"]) is sparse.csr_matrix


def test_copy_and_key_added(cells):
    before = snapshot(cells)
    result = tl.sproga(cells, key_added="mine", copy=True)
    assert snapshot(cells) == before
    assert set(result.uns) == {"mine", "mine_neighbors", "dendrogram_mine"}
    assert set(result.obs) == {"type", "mine", "mine_attached"}


def test_labels_land_on_a_view(cells):
    before, view = snapshot(cells), cells[cells.obs["type"] != "0"]
    tl.sproga(view)
    assert same_partition(view.obs["sproga"], view.obs["type"])
    assert snapshot(cells) == before


@pytest.mark.parametrize("use_rep", [None, "X"])
@pytest.mark.parametrize(
    ("solver", "norm"), [("numpy", 2), ("ama", 2), ("sproga", 1), ("ama", np.inf)]
)
def test_every_solver_and_norm(solver, norm, use_rep):
    adata = make_cells((25, 20, 15), 40)
    tl.sproga(adata, solver=solver, norm=norm, use_rep=use_rep, n_neighbors=8, n_clusters=3)
    assert same_partition(adata.obs["sproga"], adata.obs["type"])


def test_lam_gives_the_certified_solution(pbmc):
    tl.sproga(pbmc, lam=3.0, min_cluster_size=1, tol=1e-7)
    expected = solve(
        pbmc.obsm["X_pca"],
        pbmc.obsp["sproga_neighbors_connectivities"],
        3.0,
        solver="ama",
        tol=1e-7,
    )
    assert same_partition(pbmc.obs["sproga"], expected.labels)
    assert pbmc.uns["sproga"]["solution"]["objective"] == pytest.approx(expected.objective, 1e-6)

    raw = pbmc.obs["sproga"]
    tl.sproga(pbmc, lam=3.0, tol=1e-7)
    assert (pbmc.obs["sproga_attached"] == (raw.map(raw.value_counts()).astype(int) < 5)).all()
    with pytest.warns(UserWarning, match="Raise lam"):
        tl.sproga(pbmc, lam=0)
    assert pbmc.obs["sproga"].nunique() == pbmc.n_obs


@pytest.mark.parametrize("use_rep", [None, "X"])
@pytest.mark.parametrize("sizes", [(1, 1), (2, 1), (6, 6), (4, 4, 4)])
def test_a_handful_of_cells(sizes, use_rep):
    adata = make_cells(sizes)
    tl.sproga(adata, use_rep=use_rep)
    assert adata.obs["sproga"].notna().all()
    tl.sproga(adata, n_clusters=len(sizes), use_rep=use_rep)
    assert same_partition(adata.obs["sproga"], adata.obs["type"])


@pytest.mark.parametrize("use_rep", [None, "X"])
@pytest.mark.parametrize("value", [0.0, 0.1])
@pytest.mark.parametrize("n_genes", [1, 80])
def test_identical_cells(value, n_genes, use_rep):
    adata = ad.AnnData(np.full((30, n_genes), value))
    tl.sproga(adata, use_rep=use_rep)
    assert set(labels(adata)) == {"0"}
    assert not adata.var["sproga_selected"].any()


@pytest.mark.parametrize("stored_graph", [False, True])
def test_duplicates_empty_cells_constant_genes_and_repeated_names(pbmc, stored_graph):
    source = np.concatenate([np.arange(700), np.arange(100), np.full(30, 7)])
    X = np.vstack([pbmc.X[source], np.zeros((3, pbmc.n_vars), np.float32)])
    X[:, 5] = 0.3
    with quiet():
        adata = ad.AnnData(X)
        adata.obs_names, adata.var_names = ["cell"] * len(X), ["gene"] * X.shape[1]
        if stored_graph:
            sc.pp.pca(adata)
            sc.pp.neighbors(adata)
    for choice in ({}, {"n_clusters": 300}):
        tl.sproga(adata, **choice)
        assert (labels(adata)[:830] == labels(adata)[source]).all()
        assert len(set(labels(adata)[830:])) == 1
    assert np.isfinite(adata.var["sproga_score"]).all()
    assert not adata.var["sproga_selected"].iloc[5]


def test_a_far_outlier_and_far_clusters(cells):
    types = cells.obs["type"].cat.codes.to_numpy()
    cells.obsm["far"] = cells.X[:, :40] + 3e3 * (types[:, None] == 0)
    cells.obsm["far"][np.argmax(types == 0)] = 1e6
    tl.sproga(cells, use_rep="far")
    assert same_partition(cells.obs["sproga"], types)


def test_restrict_to_rebuilds_the_graph_on_the_subset(pbmc):
    tl.sproga(pbmc, n_clusters=4)
    inside = pbmc.obs["sproga"].isin(["0", "2"]).to_numpy()
    alone = tl.sproga(pbmc[inside].copy(), copy=True)
    tl.sproga(pbmc, restrict_to=("sproga", ["0", "2"]))
    assert labels(pbmc, "sproga_R")[inside].tolist() == [f"0-2,{label}" for label in labels(alone)]
    assert pbmc.var["sproga_R_selected"].equals(
        alone.var["sproga_selected"].rename("sproga_R_selected")
    )
    assert not pbmc.obsp["sproga_R_neighbors_connectivities"][~inside].nnz
    tl.cut(pbmc, n_clusters=2, key="sproga_R")
    assert list(pbmc.obs["sproga_R"].cat.categories) == ["0-2,0", "0-2,1", "1", "3"]
    assert (labels(pbmc, "sproga_R")[~inside] == labels(pbmc)[~inside]).all()


def with_value(value):
    def spoil(adata):
        adata.X[3, 4] = value
        adata.obsm["spoilt"] = adata.X[:, :5].copy()
        return adata

    return spoil


RING = sparse.eye(240, k=1, format="csr")
BAD_INPUT = [
    (with_value(np.nan), {}, ValueError, "adata.X contains NaN"),
    (with_value(np.inf), {"mask_var": np.arange(120) > 9}, ValueError, "infinite"),
    (lambda adata: adata[:0].copy(), {}, ValueError, "two cells"),
    (lambda adata: adata[:1].copy(), {}, ValueError, "two cells"),
    (lambda adata: adata[:, :0].copy(), {}, ValueError, "no genes"),
    (None, {"layer": "x"}, KeyError, "layer='x' is not in adata.layers"),
    (None, {"use_rep": "x"}, KeyError, "use_rep='x'"),
    (None, {"obsp": "x"}, KeyError, "obsp='x'"),
    (None, {"neighbors_key": "x"}, KeyError, "neighbors_key='x'"),
    (None, {"mask_var": "x"}, KeyError, "mask_var='x'"),
    (None, {"mask_var": "sproga_score"}, ValueError, "True or False"),
    (None, {"mask_var": np.zeros(120, bool)}, ValueError, "leaves no genes"),
    (None, {"adjacency": sparse.eye(3)}, ValueError, r"shape \(240, 240\)"),
    (None, {"adjacency": -RING}, ValueError, "negative weights"),
    (None, {"adjacency": RING, "n_neighbors": 5}, ValueError, "cannot be combined"),
    (None, {"obsp": "a", "neighbors_key": "b"}, ValueError, "cannot be combined"),
    (None, {"resolution": 1, "n_clusters": 3}, ValueError, "resolution and n_clusters"),
    (None, {"resolution": -1}, ValueError, "resolution"),
    (None, {"n_clusters": 2.5}, TypeError, "n_clusters"),
    (None, {"n_clusters": 999}, ValueError, "1 to 240"),
    (None, {"gamma": 1.0, "n_genes": 3}, ValueError, "gamma and n_genes"),
    (None, {"gamma": "best"}, ValueError, "gamma"),
    (None, {"n_genes": 121}, ValueError, "only 120 genes"),
    (None, {"n_neighbors": 1}, ValueError, "n_neighbors"),
    (None, {"edge_filter": "both"}, ValueError, "edge_filter"),
    (None, {"use_rep": "sproga_tree", "n_pcs": 9}, ValueError, "only 3 columns"),
    (None, {"restrict_to": ("type", "0")}, ValueError, "list of its values"),
    (None, {"restrict_to": ("type", ["9"])}, ValueError, "no cell has '9'"),
    (None, {"key_added": "a/b"}, ValueError, "key_added"),
]


@pytest.mark.parametrize(("spoil", "options", "error", "message"), BAD_INPUT)
def test_bad_input_is_named_and_changes_nothing(clustered, spoil, options, error, message):
    adata = spoil(clustered) if spoil else clustered
    before = snapshot(adata)
    with pytest.raises(error, match=message):
        tl.sproga(adata, **options)
    assert snapshot(adata) == before


def test_nan_in_an_embedding(cells):
    cells.obsm["spoilt"] = np.full((240, 2), np.nan)
    with pytest.raises(ValueError, match=r"obsm\['spoilt'\] contains NaN"):
        tl.sproga(cells, use_rep="spoilt")


def test_a_joint_problem_too_large_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 100 * 10**9)
    adata = ad.AnnData(sparse.csr_matrix((100_000, 20_000), dtype=np.float32))
    with pytest.raises(MemoryError, match=r"needs about 160.0 GB.*Leave use_rep unset"):
        tl.sproga(adata, use_rep="X", mask_var=None)


@pytest.mark.parametrize(
    "stage",
    [
        "core.neighbors.search.nearest_neighbors",
        "core.path.contraction.take_pass",
        "core.tree.building.attach",
        "core.clustering.cut_tree",
        "_result.relabel.select_for_clusters",
    ],
)
def test_ctrl_c_in_any_stage_changes_nothing(clustered, monkeypatch, stage):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = snapshot(clustered)
    monkeypatch.setattr(f"sc_sproga.{stage}", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tl.sproga(clustered, n_clusters=2, n_neighbors=9)
    assert snapshot(clustered) == before


@pytest.mark.parametrize("key", ["sproga", "fresh"])
@pytest.mark.parametrize("n_written", [1, 5, 12])
def test_ctrl_c_while_writing_is_undone(clustered, monkeypatch, key, n_written):
    put, calls = slots._put, iter(range(100))

    def put_then_interrupt(*arguments):
        put(*arguments)
        if next(calls) == n_written:
            raise KeyboardInterrupt

    clustered.uns["sproga_colors"] = ["red"] * 4
    before = snapshot(clustered)
    monkeypatch.setattr(slots, "_put", put_then_interrupt)
    with pytest.raises(KeyboardInterrupt):
        tl.sproga(clustered, n_clusters=2, key_added=key)
    assert snapshot(clustered) == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("verbosity", [0, 1, 2])
def test_logs_and_bars_follow_the_verbosity(cells, monkeypatch, verbosity):
    log, terminal, before = io.StringIO(), Terminal(), (sc.settings.verbosity, sc.settings.logfile)
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr("sys.stderr", terminal)
    try:
        sc.settings.logfile, sc.settings.verbosity = log, verbosity
        tl.sproga(cells)
    finally:
        sc.settings.verbosity, sc.settings.logfile = before
    assert ("fusing cells" in terminal.getvalue()) == (verbosity >= 1)
    lines = log.getvalue().splitlines()
    assert [line.split()[0] for line in lines] == (
        ["running", "Fused", "finished"] if verbosity == 2 else []
    )


@pytest.fixture
def _warnings_shown():
    before, sc.settings.verbosity = sc.settings.verbosity, 1
    yield
    sc.settings.verbosity = before


@pytest.mark.usefixtures("_warnings_shown", "with_index")
def test_only_a_long_run_writes_its_progress_to_a_log(cells, monkeypatch, capsys):
    tl.sproga(cells, copy=True)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    tl.sproga(cells)
    lines = capsys.readouterr().err.splitlines()
    assert {"finding neighbours: 100%", "fusing cells: 100%"} <= set(lines)


def test_a_run_too_large_is_refused_before_the_search(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**8)
    monkeypatch.setattr("sc_sproga.core.neighbors.search.nearest_neighbors", None)
    adata = ad.AnnData(sparse.csr_matrix((100_000, 60), dtype=np.float32))
    with pytest.raises(MemoryError, match=r"100,000 cells in 50 dimensions needs about 0.2 GB"):
        tl.sproga(adata)
