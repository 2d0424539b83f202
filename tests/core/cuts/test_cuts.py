"""The tree and its cuts."""

from dataclasses import replace
from itertools import pairwise, product

import igraph
import numpy as np
import pytest
from scipy import sparse
from scipy.cluster import hierarchy
from sklearn.datasets import make_moons

from helpers import ari, labels, nests, same_partition, snapshot
from sc_sproga import ConvexClustering, tl
from sc_sproga.core.cuts import pruning as cuts
from sc_sproga.core.fusion import Fusion
from sc_sproga.core.graph.adjacency import Adjacency
from sc_sproga.core.graph.weights import NeighborGraph
from sc_sproga.core.neighbors.search import nearest_neighbors
from sc_sproga.core.solve.solvers import Settings
from sc_sproga.core.tree import row
from sc_sproga.core.tree.attach import attach


def fusion_of(X, min_size):
    graph = NeighborGraph(nearest_neighbors(X, 14).lists)
    return Fusion(X, graph, Settings(), min_size), graph


def test_cuts_nest_and_rise_with_the_resolution(pbmc):
    tl.sproga(pbmc)
    found = []
    for resolution in (0, 0.05, 0.3, 1, 3, 30):
        tl.cut(pbmc, resolution, key_added="cut")
        found.append(labels(pbmc, "cut"))
        assert pbmc.obs["cut"].value_counts().min() >= 5
    assert all(nests(fine, coarse) for coarse, fine in pairwise(found))
    assert len(set(found[0])) == 1 < len(set(found[2])) < len(set(found[-1]))
    assert (found[3] == labels(pbmc)).all()


def test_every_number_of_clusters_is_a_cut(pbmc):
    tl.sproga(pbmc)
    before = np.zeros(pbmc.n_obs)
    for k in (1, 2, 3, 7, 12, 20, 45, 150, 700):
        tl.cut(pbmc, n_clusters=k)
        sizes = pbmc.obs["sproga"].value_counts(sort=False)
        assert sizes.index.tolist() == [str(i) for i in range(k)]
        assert sizes.is_monotonic_decreasing
        assert sizes.min() > 0
        assert nests(labels(pbmc), before)
        before = labels(pbmc)


@pytest.mark.parametrize("choice", [{"n_clusters": 4}, {"n_clusters": 30}, {"resolution": 2.5}])
def test_a_cut_is_a_run_without_the_solve(pbmc, choice, monkeypatch):
    direct = tl.sproga(pbmc, copy=True, **choice)
    tl.sproga(pbmc)
    monkeypatch.setattr(Fusion, "__init__", None)
    tl.cut(pbmc, **choice)
    assert snapshot(pbmc) == snapshot(direct)


def test_the_reachable_range_is_given(clustered):
    for k in (0, 241):
        with pytest.raises(ValueError, match="1 to 240 clusters"):
            tl.cut(clustered, n_clusters=k)
    with pytest.raises(ValueError, match=r"1 to 4 clusters.*min_cluster_size"):
        tl.sproga(clustered, n_clusters=5, min_cluster_size=28)


@pytest.mark.parametrize("resolution", [0.2, 1.0, 4.0])
def test_no_pruning_has_a_higher_modularity(pbmc, resolution):
    fusion, graph = fusion_of(pbmc.obsm["X_pca"], 14)
    tree, (heads, tails, weights) = fusion.hierarchy().tree, graph.affinity().edges()
    network = igraph.Graph(pbmc.n_obs, np.column_stack([heads, tails]))
    assert 5 < tree.n_leaves < 15
    tree = replace(tree, lone_leaves=np.empty(0, int))

    def modularity(membership):
        return network.modularity(membership.tolist(), weights.tolist(), resolution)

    best = -np.inf
    for undone in map(np.array, product([False, True], repeat=tree.n_leaves - 1)):
        if (undone[tree.parents[1:]] >= undone[1:]).all():
            boundaries = np.isin(tree.ranks, np.flatnonzero(undone))
            best = max(best, modularity(np.append(0, boundaries.cumsum())[tree.positions]))
    assert modularity(cuts.cut_tree(tree, resolution, None).labels) == pytest.approx(best)


def test_size_one_gives_the_raw_groups_of_the_path(pbmc):
    fusion, _ = fusion_of(pbmc.obsm["X_pca"], 1)
    tree, path, _ = fusion.hierarchy()
    for level in range(0, len(path.lams), 4):
        partition = cuts.cut_tree(tree, None, int(path.n_clusters[level]))
        assert same_partition(partition.labels, path.labels(level)[fusion.nodes.of_cell])
        assert not partition.attached.any()


def test_the_cells_not_attached_are_groups_that_fused(pbmc):
    fusion, _ = fusion_of(pbmc.obsm["X_pca"], 5)
    tree, path, _ = fusion.hierarchy()
    partition = cuts.cut_tree(tree, None, tree.n_leaves)
    assert 0 < partition.attached.mean() < 0.6
    groups = {node: {node} for node in range(pbmc.n_obs)}
    formed = set()
    for a, b in path.merges:
        groups[a] |= groups.pop(b)
        formed.add(frozenset(groups[a]))
    for cluster in range(tree.n_leaves):
        core = (partition.labels == cluster) & ~partition.attached
        assert frozenset(fusion.nodes.of_cell[core]) in formed


def test_attachment_follows_edges_and_falls_back_on_distance():
    chain = sparse.diags([np.ones(99)] * 2, [1, -1])
    graph = Adjacency.of(sparse.block_diag([chain, [[0]]], "csr"))
    seeds, X = np.full(101, -1), np.append(np.arange(100.0), 90)[:, None]
    seeds[[0, 99]] = 0, 1
    found = attach(seeds, np.zeros(101, int), X, np.ones(101), graph)
    assert found.tolist() == [0] * 50 + [1] * 51


def test_the_linkage_agrees_with_the_cuts(pbmc):
    X = pbmc.obsm["X_pca"]
    linkage = ConvexClustering().fit(X).linkage_
    assert hierarchy.is_valid_linkage(linkage)
    assert hierarchy.is_monotonic(linkage)
    by_order = np.column_stack([linkage[:, :2], np.arange(len(linkage)), linkage[:, 3]])
    for k in (3, 25):
        assert same_partition(
            hierarchy.fcluster(by_order, k, "maxclust"), ConvexClustering(k).fit_predict(X)
        )


def test_a_row_is_scipys_single_linkage_on_a_line():
    keys = np.random.default_rng(0).permutation(40) + 1
    expected = hierarchy.linkage(np.append(0.0, keys.cumsum())[:, None], "single")
    linkage = row.to_linkage(np.arange(41), keys, keys)
    np.testing.assert_allclose(hierarchy.cophenet(linkage), hierarchy.cophenet(expected))
    np.testing.assert_allclose(
        row.highest_between(keys, *np.triu_indices(41, 1)), hierarchy.cophenet(expected)
    )
    drawn = hierarchy.dendrogram(linkage, no_plot=True)
    places, heights = row.brackets(linkage, np.arange(41))
    ours, theirs = (
        np.hstack([5 + 10 * places, heights]),
        np.hstack([drawn["icoord"], drawn["dcoord"]]),
    )
    np.testing.assert_allclose(np.unique(ours, axis=0), np.unique(theirs, axis=0))


def test_a_number_of_clusters_follows_the_resolutions(pbmc):
    tl.sproga(pbmc)
    for resolution in (0.05, 0.2, 0.5, 0.99):
        expected = labels(tl.cut(pbmc, resolution, copy=True))
        assert (labels(tl.cut(pbmc, n_clusters=len(set(expected)), copy=True)) == expected).all()


def test_half_moons_are_the_first_two_clusters():
    X, moons = make_moons(2000, noise=0.08, random_state=0)
    assert ari(ConvexClustering(2).fit_predict(X), moons) > 0.99


def test_a_high_resolution_gives_about_as_many_clusters_as_leiden(pbmc):
    heads, tails, weights = fusion_of(pbmc.obsm["X_pca"], None)[1].affinity().edges()
    leiden = igraph.Graph(700, np.column_stack([heads, tails])).community_leiden(
        "modularity", weights.tolist(), resolution=10
    )
    tl.sproga(pbmc, 10.0)
    assert 0.75 < pbmc.obs["sproga"].nunique() / len(leiden) < 1.33
    assert pbmc.obs["sproga"].nunique() > len(pbmc.uns["sproga"]["tree"]["parents"]) + 1
