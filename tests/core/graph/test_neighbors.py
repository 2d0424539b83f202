"""The neighbour graph."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from helpers import quiet, scanpy_neighbors
from sc_sproga import pp
from sc_sproga.core.graph import search, weights

WEIGHTS = "sproga_neighbors_connectivities"


@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_the_search_is_exact(offset):
    X = np.random.default_rng(0).normal(size=(1300, 7))
    X[:600] += offset
    found = search.nearest_neighbors(X, 9)
    np.testing.assert_allclose(found.data.reshape(-1, 9), np.sort(cdist(X, X))[:, 1:10])


def test_the_approximate_search_finds_nearly_all_in_any_order(pbmc, monkeypatch):
    X, order = pbmc.obsm["X_pca"], np.random.default_rng(0).permutation(700)
    exact = search.nearest_neighbors(X, 14)
    monkeypatch.setattr(search, "EXACT_SEARCH_LIMIT", 100)
    with quiet():
        found, shuffled = search.nearest_neighbors(X, 14), search.nearest_neighbors(X[order], 14)
    assert found.multiply(exact).nnz > 0.97 * exact.nnz
    assert (found[order][:, order] != shuffled).nnz == 0


@pytest.mark.parametrize("edge_filter", ["local", "global", None])
def test_the_filter_against_a_dense_computation(pbmc, edge_filter):
    pp.neighbors(pbmc, 10, edge_filter=edge_filter, weights="gaussian", phi=0.01)
    D = cdist(pbmc.obsm["X_pca"], pbmc.obsm["X_pca"])
    nearest = np.sort(D)[:, 1:10]
    edges = (D > 0) & (nearest[:, -1:] >= D)
    edges |= edges.T
    scales = np.median(nearest, axis=1)
    lengths = D / np.sqrt(np.outer(scales, scales)) if edge_filter == "local" else D
    if edge_filter:
        edges &= lengths <= np.quantile(lengths[edges], 0.9, method="higher")
    np.testing.assert_allclose(
        pbmc.obsp[WEIGHTS].toarray(), edges * np.exp(-0.01 * D**2), atol=1e-6
    )
    np.testing.assert_allclose(pbmc.obsp["sproga_neighbors_distances"].toarray(), edges * D, 1e-5)


def test_affinities_are_scanpys_connectivities(pbmc):
    scanpy_neighbors(pbmc)
    ours = weights.graph_from_neighbors(
        weights.nearest_first(pbmc.obsp["distances"], 14), None, "unit"
    )
    assert abs(ours.affinity.matrix() - pbmc.obsp["connectivities"]).max() < 1e-3
