"""Clusters that do not depend on the rest of the study, under a tree whose top is a taxonomy."""

from itertools import combinations, pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform

from benchmarks.taxonomy import kin_first
from helpers import ari, embedded, labels, nests, reloaded, same_partition
from sc_sproga import ConvexClustering, get, pl, tl
from sc_sproga.core.cuts import taxonomy

# Three classes of three, two and four types. The glia are few, and a dozen cells lie far from all.
SIZES = [500, 400, 300, 400, 300, 40, 30, 30, 30, 12]
CLASSES = np.array([0, 0, 0, 1, 1, 2, 2, 2, 2, 3])


@pytest.fixture(scope="module")
def _cortex():
    types, axes = np.repeat(np.arange(10), SIZES), np.eye(20)
    means = np.array([12, 12, 25, 60])[CLASSES, None] * axes[10 + CLASSES] + 8 * axes[:10]
    adata = embedded(np.random.default_rng(0).normal(size=(len(types), 20)) + means[types], types)
    adata.obs["class"] = pd.Categorical(CLASSES[types])
    tl.sproga(adata, "auto")
    return adata


@pytest.fixture
def cortex(_cortex):
    return _cortex.copy()


@pytest.fixture(scope="module")
def atlas():
    """Three near types of 100 cells, and 12,000 cells far from them."""
    types = np.repeat(np.arange(5), [100, 100, 100, 6000, 6000])
    X = np.random.default_rng(0).normal(size=(len(types), 10))
    X += np.array([4.2, 4.2, 4.2, 40, 40])[types, None] * np.eye(10)[types]
    return tl.sproga(embedded(X, types), "auto", copy=True)


def test_near_types_stay_apart_among_many_other_cells(atlas):
    alone = tl.sproga(embedded(atlas.X[:300]), "auto", copy=True)
    assert ari(labels(alone), labels(atlas, "type")[:300]) > 0.9
    assert ari(labels(alone), labels(atlas)[:300]) > 0.95
    assert atlas.obs["sproga"].nunique() == 5
    # A number keeps Leiden's meaning, and with it the resolution limit of modularity.
    assert len(set(labels(tl.cut(atlas, 0.2, copy=True))[:300])) == 1


def test_verdicts_and_merges_are_as_local(atlas):
    assert set(get.splits(atlas).query("inside == ''")["verdict"]) == {"distinct"}
    foreign = embedded(atlas.X, 2 * atlas.obs["type"].to_numpy(int) + (atlas.X[:, 9] > 0))
    tl.merge(foreign, "type")
    assert same_partition(labels(foreign, "type_merged"), labels(atlas, "type"))


def test_three_lineages_are_the_three_classes(cortex):
    assert same_partition(labels(cortex), labels(cortex, "type"))
    is_typical = cortex.obs["class"] != 3
    found = labels(tl.cut(cortex, n_clusters=3, copy=True))
    assert same_partition(found[is_typical], labels(cortex, "class")[is_typical])


def test_coarse_cuts_follow_the_dendrogram(cortex):
    linkage, codes = cortex.uns["dendrogram_sproga"]["linkage"], cortex.obs["sproga"].cat.codes
    assert hierarchy.is_monotonic(linkage)
    assert kin_first(linkage, codes, cortex.obs["class"]) > 0.9
    for count in range(2, 11):
        expected = hierarchy.cut_tree(linkage, count).ravel()[codes]
        assert same_partition(labels(tl.cut(cortex, n_clusters=count, copy=True)), expected)


def test_cuts_nest_through_the_populations(pbmc):
    populations = labels(tl.sproga(pbmc, "auto", copy=True))
    linkage, count = ConvexClustering().fit(pbmc.obsm["X_pca"]).linkage_, len(set(populations))
    assert same_partition(hierarchy.fcluster(linkage, count, "maxclust"), populations)
    tl.sproga(pbmc)
    found = [labels(tl.cut(pbmc, n_clusters=count + more, copy=True)) for more in (-3, 0, 3)]
    assert same_partition(found[1], populations)
    assert all(nests(fine, coarse) for coarse, fine in pairwise(found))


def test_only_fusions_have_a_lambda(cortex):
    table = get.splits(cortex)
    is_above = table["inside"] == ""
    assert table["lam"][is_above].isna().all()
    assert table["lam"][~is_above].between(0, cortex.uns["sproga"]["path"]["lams"][-1]).all()


@pytest.mark.parametrize("options", [{"n_clusters": 9, "min_cluster_size": 1}, {"lam": 1.0}])
def test_raw_results_keep_the_tree_of_the_path(pbmc, options):
    tl.sproga(pbmc, **options)
    assert get.splits(pbmc).query("inside == ''")["lam"].notna().mean() > 0.7


def test_the_taxonomy_lasts_through_saving_and_subsetting(cortex, tmp_path):
    kept = reloaded(cortex[cortex.obs["class"] != 0][::-1], tmp_path / "kept.h5ad")
    assert same_partition(labels(tl.cut(kept, "auto", copy=True)), labels(kept, "type"))
    is_typical = kept.obs["class"] != 3
    found = labels(tl.cut(kept, n_clusters=2, copy=True))
    assert same_partition(found[is_typical], labels(kept, "class")[is_typical])


def test_clusters_that_touch_are_shown_and_no_edge_is_true():
    types = np.repeat(np.arange(4), 500)
    X = np.random.default_rng(0).normal(size=(len(types), 10))
    X[:, 0] += np.array([0, 4.5, 9, 60])[types]
    adata = tl.sproga(embedded(X), "auto", copy=True)
    first, middle, last, _ = adata.obs["sproga"].groupby(types).agg(lambda x: x.mode()[0])
    table = get.splits(adata).query("inside == ''")
    pairs = {
        frozenset(pair.split(" ~ ")) for pair in ", ".join(table["touching"]).split(", ") if pair
    }
    assert pairs == {frozenset([first, middle]), frozenset([middle, last])}
    ax = pl.tree(adata, show=False)
    assert len(ax.collections[0].get_paths()) == 2
    n_marks = sum(text.get_text() == "no\nedge" for text in ax.texts)
    assert n_marks == (table["contact"] == 0).sum() == 1


def test_the_tree_names_the_parents(cortex):
    names = cortex.obs.groupby("type", observed=True)["sproga"].first()
    parents = {"inhibitory": ["type 3", "type 4"]}
    tl.annotate(cortex, {names[t]: f"type {t}" for t in "34"}, parents=parents)
    ax = pl.tree(cortex, 0, show=False)
    rows = {text.get_text().split("  ")[0]: text.get_position()[1] for text in ax.texts}
    assert rows["inhibitory"] == (rows["type 3"] + rows["type 4"]) / 2


def test_long_names_in_a_small_panel_do_not_overprint(cortex):
    cortex.var_names = [f"WBGene000113{number:02}" for number in range(cortex.n_vars)]
    counts = []
    for ax in (plt.subplots(figsize=(4, 3), layout="tight")[1], None):
        ax = pl.tree(cortex, ax=ax, show=False)
        ax.figure.draw_without_rendering()
        shown = [text for text in ax.texts if text.get_text()]
        boxes = [text.get_window_extent() for text in shown]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        counts.append(sum(text.get_text().count("WBGene") for text in shown))
    assert 0 < counts[0] < counts[1]


def test_without_edges_equal_populations_join_as_in_scipys_average_linkage():
    distances, n = pdist(np.random.default_rng(0).normal(size=(60, 3))), 60
    merges, levels = np.empty((n - 1, 2), np.int64), np.empty(n - 1)
    tables, room = (squareform(distances), np.zeros((n, n))), (np.full(n, -1), np.full(n, -np.inf))
    taxonomy._join_nearest(*tables, *np.ones((3, n)), 1.0, np.empty(n), *room, merges, levels)
    np.testing.assert_allclose(levels, hierarchy.linkage(distances, "average")[:, 2])
