"""The neighbour graph."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from helpers import scanpy_neighbors
from sc_sproga import pp
from sc_sproga.core.graph import weights

WEIGHTS = "sproga_neighbors_connectivities"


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
    ours = weights.NeighborGraph(weights.nearest_first(pbmc.obsp["distances"], 14))
    assert abs(ours.affinity().matrix() - pbmc.obsp["connectivities"]).max() < 1e-3


def test_the_union_of_ragged_lists_with_a_hub():
    rng = np.random.default_rng(0)
    listed = sparse.random(400, 400, 0.02, "lil", random_state=rng)
    listed[1:, 0], listed[7] = 0.5, 0
    listed.setdiag(0)
    lists = weights.nearest_first(listed.tocsr())
    filtered = weights.NeighborGraph(lists, None).filtered()
    assert (
        filtered.graph._replace(weights=filtered.lengths).matrix() != lists.maximum(lists.T)
    ).nnz == 0
    order = rng.permutation(400)
    renumbered = filtered.graph.renumber(np.argsort(order)).matrix()
    assert renumbered.has_canonical_format
    assert (renumbered != filtered.graph.matrix()[order][:, order]).nnz == 0
