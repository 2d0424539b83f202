"""The neighbour search, against all distances from SciPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from helpers import quiet
from sc_sproga import pp, tl
from sc_sproga.core.graph import buckets, search
from sc_sproga.core.machine import threads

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
    monkeypatch.setattr(search, "_LEAST_PROBES", 2)
    monkeypatch.setattr(buckets, "_FIRST_SIZE", 64)


def true_recalls(X, lists):
    reach = np.partition(cdist(X, X), 14)[:, 14:15]
    return (lists.data.reshape(-1, 14) <= reach * (1 + 1e-6)).mean(axis=1)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e4, 1), (1e9, 1), (0, 1e-25), (0, 1e25)])
@pytest.mark.parametrize("width", [1, 7, 70])
def test_the_search_is_exact(offset, scale, width):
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
    monkeypatch.setattr(search, "_PLANNED_RECALL", 0.3)
    assert true_recalls(BLOB, search.nearest_neighbors(BLOB, 14).lists).mean() > 0.9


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
