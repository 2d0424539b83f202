"""Which embedding and graph a run takes (`docs/clustering.md`), and what it says of them."""

import io
import warnings

import numpy as np
import pytest
import scanpy as sc
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_mutual_info_score

from benchmarks import data
from helpers import (
    ari,
    balanced_graph,
    embedded,
    labels,
    make_cells,
    quiet,
    reloaded,
    scanpy_neighbors,
    snapshot,
)
from sc_sproga import ConvexClustering, pp, tl

LISTS = "sproga_neighbors_unfiltered"


def random_settings(rng, adata):
    choices = {
        "use_rep": [key for key in ("X_pca", "X_pca_harmony") if key in adata.obsm],
        "n_pcs": [5, 8],
        "n_neighbors": [8, 12],
    }
    return {
        name: values[rng.integers(len(values))]
        for name, values in choices.items()
        if values and rng.random() < 0.4
    }


def random_run(rng, adata):
    return random_settings(rng, adata) | ({"batch_key": "batch"} if rng.random() < 0.4 else {})


def filled(given, prepared, adata):
    """The rule: the argument, else the prepared graph, else the default."""
    pcs = "X_pca" if "X_pca" in adata.obsm else None
    default = {"use_rep": pcs, "n_pcs": None, "n_neighbors": 15, "metric": "euclidean"}
    return default | (prepared or {}) | given


def take_step(step, adata, rng, graphs):
    given = random_settings(rng, adata)
    if step in ("scanpy", "ours") and rng.random() < 0.3:
        given["metric"] = "cosine"
    if step == "pca" and "X_pca" not in adata.obsm:
        sc.pp.pca(adata, n_comps=12)
    elif step == "harmony" and "X_pca_harmony" not in adata.obsm:
        adata.obsm["X_pca_harmony"] = adata.X[:, rng.permutation(40)[:12]] + rng.normal(
            size=(150, 12)
        )
    elif step == "scanpy" and "X_pca" in adata.obsm:
        sc.pp.neighbors(adata, **given)
        graphs["scanpy"] = filled(given, None, adata)
    elif step == "ours":
        pp.neighbors(adata, **given)
        graphs["ours"] = filled(given, graphs.get("scanpy"), adata)


def logged_run(adata, **options):
    log, before = io.StringIO(), (sc.settings.verbosity, sc.settings.logfile)
    try:
        sc.settings.logfile, sc.settings.verbosity = log, 2
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tl.sproga(adata, **options)
    finally:
        sc.settings.verbosity, sc.settings.logfile = before
    return log.getvalue(), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("seed", range(12))
def test_random_preparations(seed, tmp_path):
    rng, graphs = np.random.default_rng(seed), {}
    adata = make_cells((60, 50, 40))
    # Types and batches all lie apart, so that a correction moves whole parts of the graph.
    adata.obs["batch"] = np.arange(150) % 2
    adata.X[1::2, 40:60] += 1.5
    without_runs = adata.copy()
    for step in rng.choice(["pca", "pca", "harmony", "scanpy", "ours", "run", "run", "save"], 7):
        with quiet():
            if step == "run":
                tl.sproga(adata, **random_run(rng, adata))
            elif step == "save":
                adata = reloaded(adata, tmp_path / "a.h5ad")
            else:
                step_seed = rng.integers(10**6)
                for target in (adata, without_runs):
                    take_step(step, target, np.random.default_rng(step_seed), graphs)
    given = random_run(rng, adata)
    expected = filled(given, graphs.get("ours") or graphs.get("scanpy"), adata)
    cells, settings = np.ones(adata.n_obs, bool), dict(given)
    if rng.random() < 0.3:
        given["restrict_to"], cells = ("type", ["0", "2"]), labels(adata, "type") != "1"

    log, caught = logged_run(
        adata, key_added="last" if "restrict_to" in given else "sproga", **given
    )
    key = "last" if "restrict_to" in given else "sproga"
    X = adata.obsm[expected["use_rep"] or f"{key}_pcs"][cells, : expected["n_pcs"]]
    X = adata.obsm[f"{key}_corrected"][cells] if "batch_key" in given else X
    width = expected["n_pcs"] or (12 if expected["use_rep"] else 50)
    true = np.sort(cdist(X, X, expected["metric"]))[:, 1 : expected["n_neighbors"]]
    lists = adata.obsp[f"{key}_neighbors_unfiltered"][cells]
    np.testing.assert_allclose(np.sort(lists.data.reshape(true.shape)), true, 1e-3, 1e-4)

    facts = adata.uns[key]["input"]
    assert facts["summary"] in log
    assert f"Fused on {expected['use_rep'] or 'new PCs of X'} ({width} dimensions)" in log
    assert f"of {expected['n_neighbors']} neighbours" in log
    assert ("cosine" in log) == (expected["metric"] == "cosine") == (facts["metric"] == "cosine")
    passes_over = "X_pca_harmony" in adata.obsm and expected["use_rep"] != "X_pca_harmony"
    assert sum("use_rep='X_pca_harmony'" in text for text in caught) == (
        passes_over and not {"use_rep", "batch_key"} & set(given)
    )
    if len(graphs) == 2 and filled(settings, graphs["scanpy"], adata) != expected:
        assert any("neighbors_key='neighbors'" in text for text in caught)

    caught = [text.replace("_prepared", "") for text in caught]  # where a run has set it aside
    assert logged_run(without_runs, key_added=key, **given)[1] == caught
    assert without_runs.uns[key]["input"] == facts
    assert (without_runs.obsm[f"{key}_tree"] == adata.obsm[f"{key}_tree"]).all()


@pytest.mark.parametrize(
    ("key", "width", "warns"),
    [
        *((key, 20, True) for key in ("X_scVI", "pca_harmony", "X_scanorama", "X_our_model")),
        *((key, 20, False) for key in ("X_diffmap", "X_pca_old", "protein_expression")),
        *((key, 2, False) for key in ("X_umap_harmony", "tsne", "spatial", "X_mine")),
    ],
)
def test_which_embeddings_look_integrated(cells, key, width, warns):
    cells.obsm[key] = cells.X[:, :width] - 1
    assert [repr(key) in text for text in logged_run(cells)[1]] == [True] * warns
    assert not logged_run(cells, use_rep=key)[1]


def test_what_cannot_be_carried_over_is_named(pbmc):
    scanpy_neighbors(pbmc, metric="manhattan")
    assert "by manhattan distance" in logged_run(pbmc)[0]
    assert not logged_run(pbmc, restrict_to=("bulk_labels", ["Dendritic"]))[1]
    assert "metric 'manhattan'" in logged_run(pbmc, n_neighbors=20)[1][0]
    pbmc.uns["neighbors"]["params"] = {"n_neighbors": 15, "bbknn": {"batch_key": "gone"}}
    assert "without regard to batches" in logged_run(pbmc, n_neighbors=20)[1][0]
    del pbmc.obsp["distances"], pbmc.uns["neighbors"]["params"]["bbknn"]
    assert "cannot repeat" in logged_run(pbmc, n_neighbors=20)[1][0]
    pbmc.obsm["X_harmony"] = pbmc.obsm["X_pca"][:, :20]
    scanpy_neighbors(pbmc, use_rep="X_harmony")
    (message,) = logged_run(pbmc, mask_var=None)[1]
    assert "use_rep='X_harmony'" in message


def test_a_matrix_in_obsp_brings_its_embedding(pbmc):
    pbmc.obsm["X_harmony"] = pbmc.obsm["X_pca"][:, :20]
    scanpy_neighbors(pbmc, use_rep="X_harmony", key_added="mixed")
    assert "Fused on X_harmony" in logged_run(pbmc, obsp="mixed_connectivities")[0]
    log = logged_run(pbmc, neighbors_key="mixed", n_neighbors=9)[0]
    assert "X_harmony (20 dimensions), with a new graph of 9" in log


@pytest.mark.parametrize("options", [{}, {"n_neighbors": 20}, {"n_pcs": 5}])
def test_a_prepared_embedding_that_is_gone(pbmc, options):
    pbmc.obsm["X_harmony"] = pbmc.obsm["X_pca"][:, :20]
    scanpy_neighbors(pbmc, use_rep="X_harmony")
    del pbmc.obsm["X_harmony"]
    before = snapshot(pbmc)
    with pytest.raises(KeyError, match=r"embedding that is gone.*X_harmony"):
        tl.sproga(pbmc, **options)
    assert snapshot(pbmc) == before


def test_a_balanced_search_is_bbknns(pbmc):
    pbmc.obs["batch"] = np.arange(700) % 4
    balanced_graph(pbmc)
    assert "of 20 neighbours, balanced by batch" in logged_run(pbmc, n_neighbors=20)[0]
    balanced_graph(pbmc, per_batch=5)
    assert abs(pbmc.obsp[LISTS] - pbmc.obsp["distances"]).max() < 1e-4


@pytest.fixture(scope="module")
def chemistries(data_folder):
    with quiet():
        adata = data.prepared("pbmc_3chem")
        return adata, data.harmony(adata)


@pytest.mark.parametrize("tool", ["harmony", "bbknn"])
@pytest.mark.parametrize("is_restricted", [False, True])
@pytest.mark.parametrize("options", [{}, {"n_neighbors": 20}, {"n_pcs": 20}])
def test_an_integration_is_kept(chemistries, tool, is_restricted, options):
    adata = chemistries[0].copy()
    tl.sproga(adata)
    if tool == "harmony":
        adata.obsm["X_pca_harmony"] = chemistries[1]
        scanpy_neighbors(adata, use_rep="X_pca_harmony")
    else:
        balanced_graph(adata)
    types = list(adata.obs["label"].value_counts().index[: 3 if is_restricted else None])
    restriction = {"restrict_to": ("label", types)} if is_restricted else {}
    tl.sproga(adata, key_added="run", **options, **restriction)
    obs = adata.obs[adata.obs["label"].isin(types)]
    assert adjusted_mutual_info_score(obs["batch"], obs["run"]) < 0.15


@pytest.mark.parametrize("has_graph", [False, True])
@pytest.mark.parametrize("resolution", ["auto", 1.0])
@pytest.mark.usefixtures("data_folder")
def test_copies_do_not_take_up_the_neighbourhoods(resolution, has_graph):
    rng = np.random.default_rng(0)
    X = rng.permutation(data.read("flowsom_mouse").X)[:500]
    source = rng.permutation(np.repeat(np.arange(500), rng.integers(10, 21, 500)))
    distinct, copied = embedded(X), embedded(X[source])
    if has_graph:
        scanpy_neighbors(copied, use_rep="X_pca")
    expected = labels(tl.sproga(distinct, resolution, copy=True))[source]
    found = labels(tl.sproga(copied, resolution, copy=True))
    assert abs(len(set(found)) - len(set(expected))) <= 2
    assert ari(found, expected) > 0.85


def test_a_few_repeated_values_are_their_own_clusters():
    values = np.arange(300) % 3
    found = ConvexClustering(3, min_cluster_size=10).fit_predict(np.eye(3)[values])
    assert ari(found, values) == 1


def test_a_prepared_graph_holds_for_copies_that_differ_by_rounding():
    X = np.random.default_rng(0).normal(size=(600, 2))
    adata = embedded(np.vstack([X, X[:20] + 3e-6]))
    pp.neighbors(adata)
    tl.sproga(adata)
    assert "the prepared graph" in adata.uns["sproga"]["input"]["summary"]
