"""Splitting, naming, merging and subsetting clusters."""

import warnings

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from plot_checks import check_plot

from helpers import FORMAT_1, labels, nests, quiet, reloaded, same_partition, snapshot
from sc_sproga import get, pl, tl
from sc_sproga._result.colors import colors_of

pytestmark = pytest.mark.filterwarnings("ignore:The name .* has a slash")


def dotplot_rows(adata, groupby="sproga"):
    with quiet():
        axes = sc.pl.dotplot(adata, adata.var_names[:2], groupby, dendrogram=True, show=False)
    return [tick.get_text() for tick in axes["mainplot_ax"].get_yticklabels()]


def test_split_finds_the_types_and_leaves_the_rest_alone(clustered):
    tl.cut(clustered, n_clusters=2)
    before, colors = labels(clustered), colors_of(clustered, "sproga")
    n_types = clustered.obs["type"][before == "0"].nunique()
    tl.split(clustered, 0, n_types)
    after, sizes = labels(clustered), clustered.obs["sproga"].value_counts(sort=False)
    assert list(sizes.index) == [*(f"0,{part}" for part in range(n_types)), "1"]
    assert sizes[:-1].is_monotonic_decreasing
    assert same_partition(after[before == "0"], clustered.obs["type"][before == "0"])
    assert (after[before == "1"] == "1").all()
    assert colors_of(clustered, "sproga")["1"] == colors["1"]
    assert len(set(clustered.uns["sproga_colors"])) == len(sizes)


def test_a_split_is_never_a_few_stragglers(pbmc):
    tl.sproga(pbmc, "auto")
    inner = get.splits(pbmc).query("inside != '' and n_left + n_right > 60")
    assert len(inner) >= 3
    assert (inner["n_right"] > 0.1 * inner["n_left"]).all()


def test_a_merger_splits_back_and_genes_follow(clustered):
    tl.annotate(clustered, {"0": "A/B", 3: "A/B", "1": "2", "2": "1"}, key_added="named")
    assert list(clustered.obs["named"].cat.categories) == ["A/B", "2", "1"]
    assert (
        list(colors_of(clustered, "named").values())
        == list(colors_of(clustered, "sproga").values())[:3]
    )
    assert clustered.var["named_score"].iloc[0] < clustered.var["sproga_score"].iloc[0]
    tl.split(clustered, "A/B", key="named")
    assert same_partition(clustered.obs["named"], clustered.obs["type"])
    np.testing.assert_allclose(clustered.var["named_score"], clustered.var["sproga_score"])


def test_part_names_that_are_taken_are_passed_over(clustered):
    tl.annotate(clustered, {"1": "0,1"})
    tl.split(clustered, "0")
    assert list(clustered.obs["sproga"].cat.categories) == ["0,0", "0,2", "0,1", "2", "3"]


def test_rankings_get_the_new_names(clustered):
    with quiet():
        sc.tl.rank_genes_groups(clustered, "sproga", pts=True)
        best = clustered.uns["rank_genes_groups"]["names"]["2"][0]
        tl.annotate(clustered, {"2": "NK", "0": "T"})
        sc.pl.rank_genes_groups_dotplot(clustered, n_genes=2, show=False)
    assert sc.get.rank_genes_groups_df(clustered, "NK")["names"][0] == best


@pytest.mark.parametrize(
    "edit",
    [
        lambda column: column.cat.rename_categories(list("abcd")),
        lambda column: column.cat.rename_categories([7, 5, 3, 1]),
        lambda column: column.cat.reorder_categories(["2", "0", "3", "1"]),
        lambda column: column.astype(str).replace({"3": "2"}),
        lambda column: column.where(column != "3", "2"),
        lambda column: column.cat.remove_categories("1"),
    ],
)
@pytest.mark.parametrize("repair", [tl.dendrogram, lambda adata: tl.annotate(adata, {})])
def test_the_dendrogram_after_an_edit_by_hand(clustered, edit, repair):
    order = clustered.uns["dendrogram_sproga"]["categories_ordered"]
    clustered.obs["sproga"] = edit(clustered.obs["sproga"])
    repair(clustered)
    kept = clustered[clustered.obs["sproga"].notna()].copy()
    types = [kept.obs["type"][labels(kept) == row].mode()[0] for row in dotplot_rows(kept)]
    assert types == [name for name in order if name in types]
    assert len(types) == kept.obs["sproga"].nunique()


def test_a_dendrogram_of_any_column_or_none(clustered):
    tl.dendrogram(clustered, "type")
    assert dotplot_rows(clustered, "type") == dotplot_rows(clustered)
    for adata in (
        tl.sproga(clustered, dendrogram=False, copy=True),
        tl.cut(clustered, dendrogram=False, copy=True),
    ):
        tl.split(adata, "0")
        assert "dendrogram_sproga" not in adata.uns
        adata.obs["sproga"] = adata.obs["sproga"].cat.rename_categories(list("abcde"))
        with quiet():
            sc.tl.rank_genes_groups(adata, "sproga")
            sc.pl.rank_genes_groups_dotplot(adata, show=False)


def test_a_subset_is_cut_as_the_whole_was(pbmc):
    tl.sproga(pbmc, n_clusters=6)
    keep = np.random.default_rng(0).random(700) < 0.8
    subset = pbmc[keep].copy()
    assert same_partition(labels(tl.cut(subset, n_clusters=6, copy=True)), labels(pbmc)[keep])
    cuts = [labels(tl.cut(subset, resolution, copy=True)) for resolution in ("auto", 0.3, 1, 3)]
    assert all(nests(cuts[i + 1], cuts[i]) for i in (1, 2))
    assert nests(cuts[2], cuts[0])
    assert tl.cut(subset, n_clusters=keep.sum(), copy=True).obs["sproga"].is_unique
    with pytest.raises(ValueError, match=f"1 to {keep.sum()} clusters"):
        tl.cut(subset, n_clusters=700)


def test_strays_of_other_lineages_become_no_clusters(clustered):
    types = labels(clustered, "type")
    keep = np.isin(types, ["0", "1"])
    keep[[np.argmax(types == "2"), np.argmax(types == "3")]] = True
    subset = clustered[keep].copy()
    for choice in ({}, {"resolution": "auto"}, {"n_clusters": 2}):
        tl.cut(subset, **choice)
        assert sorted(subset.obs["sproga"].value_counts() // 10) == [7, 9]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: tl.split(a, "9"), ValueError, "no cluster '9'. Pass one of '0', '1'"),
        (lambda a: tl.split(a, "3", 20), ValueError, "cannot be divided into 20"),
        (lambda a: tl.split(a, "3", 1), ValueError, "n_clusters must be at least 2"),
        (lambda a: tl.split(a, "1", key="sproga_R"), ValueError, "outside the restrict_to"),
        (lambda a: tl.annotate(a, {"0": "T", "x": "B"}), ValueError, "no cluster 'x'"),
        (lambda a: tl.annotate(a, {"0": None}), ValueError, "must be text"),
        (lambda a: tl.annotate(a, ["T", "B"]), TypeError, "must map labels"),
        (lambda a: tl.dendrogram(a, "nothing"), KeyError, "groupby='nothing'"),
        (lambda a: tl.dendrogram(a, "depth"), TypeError, "holds numbers"),
        (lambda a: tl.dendrogram(a, "same"), ValueError, "has one group"),
        (lambda a: tl.dendrogram(a, key="sproga_R"), ValueError, "restrict_to"),
    ],
)
def test_errors_change_nothing(clustered, call, error, message):
    clustered.obs = clustered.obs.assign(depth=np.arange(240.0), same="a")
    tl.sproga(clustered, restrict_to=("sproga", ["0"]))
    before = snapshot(clustered)
    with pytest.raises(error, match=message):
        call(clustered)
    assert snapshot(clustered) == before


def random_step(adata, rng, folder):
    """The data after one step, and the clusters that the step was meant to change."""
    names = list(adata.obs["sproga"].cat.categories)
    step = rng.choice(["split", "split", "name", "merge", "subset", "drop", "reorder", "save"])
    if step == "split":
        largest = adata.obs["sproga"].value_counts().index[:2]
        tl.split(adata, cluster := rng.choice(largest), int(rng.integers(2, 4)))
        return adata, {cluster}
    if step in ("name", "merge") and len(names) > 3:
        chosen = rng.choice(names, 1 + (step == "merge"), replace=False).tolist()
        tl.annotate(adata, dict.fromkeys(chosen, f"type ${rng.integers(10**6)}^$"))
        return adata, set(chosen)
    if step == "subset":
        return adata[rng.random(adata.n_obs) < 0.85].copy(), set()
    if step == "drop" and len(names) > 4:
        return adata[labels(adata) != adata.obs["sproga"].value_counts().index[-1]].copy(), set()
    if step == "reorder":
        return adata[rng.permutation(adata.n_obs)].copy(), set()
    return reloaded(adata, folder / f"{rng.integers(10**6)}.{rng.choice(['h5ad', 'zarr'])}"), set()


@pytest.mark.parametrize("seed", range(2))
def test_random_chains_of_steps(pbmc, seed, tmp_path):
    adata = ad.read_h5ad(FORMAT_1) if seed % 2 else tl.sproga(pbmc, "auto", copy=True)
    rng = np.random.default_rng(seed)
    for _ in range(8):
        before = adata.obs["sproga"].astype(str)
        adata, touched = random_step(adata, rng, tmp_path)
        after, before = adata.obs["sproga"], before[adata.obs_names]
        assert after.notna().all()
        assert (after.astype(str) == before)[~before.isin(touched)].all()
        assert set(get.genes(adata)["high_in"]) <= set(after)
        assert (get.splits(adata)["inside"] == "").sum() == after.nunique() - 1
        for plot in (pl.tree, pl.genes, pl.embedding, pl.path):
            check_plot(plot, adata)
        if touched:
            assert set(adata.uns["dendrogram_sproga"]["categories_ordered"]) == set(after)
        plt.close("all")
    assert pd.notna(tl.cut(adata, "auto", copy=True).obs["sproga"]).all()


@pytest.mark.parametrize("call", [tl.cut, tl.sproga])
def test_names_are_not_lost_without_a_word(clustered, call):
    tl.split(clustered, "0")
    call(clustered)
    tl.annotate(clustered, {"1": "NK"})
    call(clustered, key_added="other")
    with pytest.warns(UserWarning, match="such as 'NK'.*key_added"):
        call(clustered)


@pytest.mark.parametrize(
    "call",
    [
        lambda adata: tl.cut(adata, n_clusters=2),
        lambda adata: tl.sproga(adata, n_clusters=3),
        lambda adata: tl.split(adata, "0"),
        lambda adata: tl.annotate(adata, {"0": "a", "1": "a"}),
        lambda adata: tl.cut(adata, n_clusters=2, key="other", key_added="sproga"),
    ],
)
def test_what_described_the_former_clusters_is_removed(clustered, call):
    tl.cut(clustered, key_added="other")
    tl.confidence(clustered)
    with quiet():
        sc.tl.rank_genes_groups(clustered, "sproga")
        sc.tl.rank_genes_groups(clustered, "type", key_added="of_types")
    tl.cut(clustered)  # the same clusters again
    with pytest.warns(UserWarning, match="Removed 'rank_genes_groups'"):
        call(clustered)
    assert "rank_genes_groups" not in clustered.uns
    assert "sproga_confidence" not in clustered.obs
    assert "of_types" in clustered.uns


def test_six_names_get_six_colours_after_scanpys_grey(pbmc):
    tl.sproga(pbmc, n_clusters=110)
    with quiet():
        sc.pl.umap(pbmc, color="sproga", show=False)
    assert len(set(pbmc.uns["sproga_colors"])) == 1
    tl.annotate(pbmc, {str(number): "abcdef"[number % 6] for number in range(110)})
    assert len(set(pbmc.uns["sproga_colors"])) == 6


def test_a_name_with_a_slash_saves_or_is_warned_of(clustered, tmp_path):
    with quiet():
        sc.tl.rank_genes_groups(clustered, "sproga", pts=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tl.annotate(clustered, {"0": "B/Plasma"})
    if not any("slash" in str(warning.message) for warning in caught):
        assert "B/Plasma" in labels(reloaded(clustered, tmp_path / "a.h5ad"))
