"""The exact search in whole numbers, against all distances from SciPy."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sc_sproga.core.neighbors import exact, screening, search
from sc_sproga.core.neighbors import ivf_index as index

RNG = np.random.default_rng(0)
BLOB = RNG.normal(size=(2500, 25))
ROWS = np.arange(len(BLOB))[:, None]
# The odd parts are small, so that the sample still finds whole numbers worth their while.
DATA = {
    "one blob": BLOB,
    "far groups": BLOB + 15 * np.eye(25)[ROWS[:, 0] % 5],
    "a core that is finer than the steps": np.where(ROWS < 150, 1e-4 * BLOB, BLOB + 3),
    "ties": np.where(ROWS < 150, BLOB > 0, BLOB + 9),
    "copies": np.where(ROWS < 150, BLOB[0], BLOB + 3),
}


@pytest.fixture(autouse=True)
def as_on_large_data(monkeypatch, with_index):
    monkeypatch.setattr(exact, "_LEAST_SCREENED_ROWS", 100)
    monkeypatch.setattr(index, "_LARGEST_LIST", 128)


def is_screened(X, k):
    order = search.canonical_order(X)[0]
    return exact._exact_job(search.in_float32(X, order), order, k + 1).method is not None


def is_exact(X, k):
    found = search.nearest_neighbors(X, k).lists.data.reshape(-1, k)
    return np.allclose(found, np.sort(cdist(X, X))[:, 1 : k + 1], rtol=1e-6, atol=0)


@pytest.mark.parametrize("k", [2, 14, 49])
@pytest.mark.parametrize("kind", DATA)
def test_it_is_exact(kind, k):
    X = DATA[kind].astype(np.float32)
    assert is_screened(X, k)
    assert is_exact(X, k)


def test_the_second_search_is_needed(monkeypatch):
    """Without it, the check above would fail."""
    plain = screening.Screening.search
    monkeypatch.setattr(
        screening.Screening, "search", lambda self, *rest: plain(self._replace(margin=-1), *rest)
    )
    assert not is_exact(DATA["a core that is finer than the steps"].astype(np.float32), 14)


@pytest.mark.parametrize("X", [BLOB + 1e4 * (ROWS % 2), BLOB > 1], ids=["two scales", "all tied"])
def test_data_that_whole_numbers_do_not_suit(X):
    assert not is_screened(X.astype(np.float32), 14)
    assert is_exact(X.astype(np.float32), 14)


def test_the_same_graph_in_any_order():
    X, order = DATA["ties"].astype(np.float32), RNG.permutation(len(BLOB))
    expected, found = (search.nearest_neighbors(rows, 14).lists for rows in (X, X[order]))
    assert (expected[order][:, order] != found).nnz == 0
