"""The neighbour search, against all distances from SciPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from helpers import quiet
from sc_sproga import pp, tl
from sc_sproga.core.machine import threads
from sc_sproga.core.neighbors import ivf, probing, quantize, search
from sc_sproga.core.neighbors import ivf_index as index

RNG = np.random.default_rng(0)
BLOB = RNG.normal(size=(5000, 24))
UNEVEN = {
    "one blob": BLOB,
    "rare groups": BLOB
    + 12 * np.eye(24)[np.arange(5000) // 20 % 24] * (np.arange(5000) < 480)[:, None],
    "many duplicates": BLOB[np.where(np.arange(5000) < 2500, np.arange(5000) % 2, np.arange(5000))],
    "a dense core": BLOB * np.where(np.arange(5000) < 4000, 1e-3, 1)[:, None],
}


@pytest.fixture
def approximate(monkeypatch):
    """Small data is searched as large data is."""
    monkeypatch.setattr(search, "EXACT_SEARCH_LIMIT", 100)
    monkeypatch.setattr(ivf, "_LEAST_PROBES", 2)
    monkeypatch.setattr(ivf, "exact_candidates", None)  # which would pass whatever the probing did
    monkeypatch.setattr(index, "_FIRST_SIZE", 64)


def true_recalls(X, lists):
    reach = np.partition(cdist(X, X), 14)[:, 14:15]
    return (lists.data.reshape(-1, 14) <= reach * (1 + 1e-6)).mean(axis=1)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e4, 1), (1e9, 1), (0, 1e-25), (0, 1e25)])
@pytest.mark.parametrize("width", [1, 7, 70])
@pytest.mark.parametrize("has_index", [False, True])
def test_the_search_is_exact(offset, scale, width, has_index, request):
    if has_index:
        request.getfixturevalue("with_index")
    X = scale * np.random.default_rng(0).normal(size=(1300, width))
    X[:600] += offset
    lists, recall = search.nearest_neighbors(X, 9)
    np.testing.assert_allclose(lists.data.reshape(-1, 9), np.sort(cdist(X, X))[:, 1:10])
    assert recall == 1


@pytest.mark.usefixtures("approximate")
@pytest.mark.parametrize("kind", UNEVEN)
def test_the_recall_is_as_measured_on_uneven_data(kind):
    X = UNEVEN[kind].astype(np.float32)
    lists, recall = search.nearest_neighbors(X, 14)
    recalls = true_recalls(X, lists)
    assert 0.9 <= recalls.mean() < 1
    assert recalls.mean() == pytest.approx(recall, abs=0.015)
    assert recalls[:480].mean() > 0.88


@pytest.mark.usefixtures("approximate")
def test_a_search_that_falls_short_is_widened(monkeypatch):
    monkeypatch.setattr(ivf, "_PLANNED_RECALL", 0.7)
    widths, plan = [], probing.Probing.of
    monkeypatch.setattr(
        probing.Probing, "of", lambda *given: widths.append(given[3]) or plan(*given)
    )
    assert 0.93 < true_recalls(BLOB, search.nearest_neighbors(BLOB, 14).lists).mean() < 1
    assert len(widths) > 1


@pytest.mark.usefixtures("with_index")
def test_a_search_that_cannot_be_widened_enough_is_exact(monkeypatch):
    monkeypatch.setattr(search, "EXACT_SEARCH_LIMIT", 100)
    monkeypatch.setattr(ivf, "_LEAST_RECALL", 1.1)
    assert (true_recalls(BLOB, search.nearest_neighbors(BLOB, 14).lists) == 1).all()


@pytest.mark.usefixtures("approximate")
def test_the_same_graph_in_any_order_and_on_any_threads(monkeypatch):
    X, order = BLOB.astype(np.float32), RNG.permutation(5000)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1000)
    expected = search.nearest_neighbors(X, 14)
    monkeypatch.setattr(threads, "thread_limit", lambda: 1)
    found = search.nearest_neighbors(X[order], 14)
    assert (expected.lists[order][:, order] != found.lists).nnz == 0
    assert expected.recall == found.recall


def test_cosine_is_scipys_and_guides_the_run(pbmc):
    X = pbmc.obsm["X_pca"]
    expected = np.sort(cdist(X, X, "cosine"))[:, 1:15]
    pp.neighbors(pbmc, metric="cosine")
    tl.sproga(pbmc, key_added="run")
    for key in ("sproga_neighbors", "run_neighbors"):
        np.testing.assert_allclose(
            pbmc.obsp[f"{key}_unfiltered"].data.reshape(-1, 14), expected, 1e-4
        )
        assert (pbmc.uns[key]["params"]["metric"], pbmc.uns[key]["params"]["recall"]) == (
            "cosine",
            1,
        )
    zeros = search.nearest_neighbors(
        np.array([[0.0, 0], [0, 0], [1, 2]]), 2, search.Search("cosine")
    )
    np.testing.assert_allclose(zeros.lists.data, [0, 1, 0, 1, 1, 1])


def test_pynndescent_is_a_choice(pbmc):
    with quiet():
        pp.neighbors(pbmc, transformer="pynndescent")
    params = pbmc.uns["sproga_neighbors"]["params"]
    recall = true_recalls(pbmc.obsm["X_pca"], pbmc.obsp["sproga_neighbors_unfiltered"]).mean()
    assert 0.97 < recall == pytest.approx(params["recall"], abs=1e-3)
    assert params["transformer"] == "pynndescent"
    with pytest.raises(ValueError, match="metric must be one of"):
        pp.neighbors(pbmc, metric="manhattan")


@pytest.mark.parametrize("kind", ["genes", "copies", "far from zero"])
def test_long_sparse_rows_are_searched_exactly(kind, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(700, 200)) * (rng.random((700, 200)) < 0.1)
    if kind == "copies":
        X[:10] = X[100]
    if kind == "far from zero":
        X[:, 0] += 1e5
    if kind == "far from zero":
        assert search.sparse_candidates(X, np.arange(700), 15, 3) is None
    else:
        monkeypatch.setattr(search, "exact_candidates", None)  # so the sparse search must do it
    lists = search.nearest_neighbors(X, 14).lists
    np.testing.assert_allclose(lists.data.reshape(-1, 14), np.sort(cdist(X, X))[:, 1:15])
    order = rng.permutation(700)
    np.testing.assert_array_equal(
        search.nearest_neighbors(X[order], 14).lists.data, lists.data.reshape(-1, 14)[order].ravel()
    )


@pytest.mark.usefixtures("approximate")
@pytest.mark.parametrize("in_steps", [True, False])
def test_probing_finds_the_nearest_of_the_rows_in_reach(in_steps):
    X = np.rint(100 * BLOB[:2000])
    parts, reach = index.IvfIndex.of(X, np.arange(2000), 1), probing.Reach(30, 2, 1.2)
    quantizer = quantize.Quantizer(np.zeros(24), 1.0) if in_steps else None
    parts = parts._replace(centres=np.rint(parts.centres))
    plan, parts = probing.Probing.of(X, parts, probing.excesses(parts), reach, quantizer)

    rows, visits = parts.members[: parts.sizes[0]], parts.around(0, 30)
    slots = parts.panels.rows
    excess = np.repeat(plan.excess, 16)[slots >= 0]
    list_id = np.repeat(np.arange(len(parts.sizes)), parts.sizes)
    to_centres = cdist(X[rows], parts.centres, "sqeuclidean")
    whole = np.sort(to_centres[:, visits])[:, 1:2]
    limit = 1.2 * whole + np.maximum(excess[: len(rows), None], 0) / 2
    in_reach = (to_centres[:, list_id] <= whole) | (to_centres[:, list_id] + excess <= limit)
    in_reach = (in_reach & np.isin(list_id, visits)) | (list_id == 0)
    assert 0.05 < in_reach.mean() < 0.5
    expected = np.sort(np.where(in_reach, cdist(X[rows], X[parts.members]), np.inf))[:, :10]
    found = X[plan.search(parts, 0, 10)]
    np.testing.assert_allclose(np.linalg.norm(found - X[rows, None], axis=2), expected)
