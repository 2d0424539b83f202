"""`get.clusters`, `tl.merge`, `tl.confidence`, and the one verdict that they share."""

import numpy as np
import pandas as pd
import pytest
from plot_checks import check_plot

from helpers import embedded, labels, reloaded, same_partition, snapshot
from sc_sproga import get, pl, tl


@pytest.fixture
def halved():
    """Three types on a line. Another tool has halved the first."""
    rng = np.random.default_rng(0)
    types = np.repeat([0, 1, 2], [600, 300, 200])
    adata = embedded(
        rng.normal(size=(1100, 10)) + np.outer([0, 8, 30], np.eye(10)[0])[types], types
    )
    adata.X -= adata.X.min(axis=0) - 1
    adata.X /= 3
    names = np.where((types == 0) & (adata.obsm["X_pca"][:, 1] > 0), 3, types)
    adata.obs["other"] = pd.Categorical(np.array(list("abcd"))[names])
    return adata


def test_the_table_of_another_tools_clusters(halved):
    halved.obs["donor"], halved.obs["depth"] = ["x", "x", "x", "y"] * 275, np.arange(1100) / 2
    before = snapshot(halved)
    table = get.clusters(halved, "other", ["donor", "depth"], stability=True)
    assert snapshot(halved) == before
    assert table["n_cells"].to_dict() == halved.obs["other"].value_counts().to_dict()
    assert table["verdict"].tolist() == ["gradient", "distinct", "distinct", "gradient"]
    assert table["nearest"][["a", "c", "d"]].tolist() == ["d", "b", "a"]
    assert table["separation"]["a"] == pytest.approx(2.65, 0.1)
    assert table.loc["c", ["donor", "depth"]].tolist() == ["x 75%, y 25%", 499.75]
    assert table["markers"]["c"].startswith("0")
    assert table["stability"][["b", "c"]].min() > 0.98 > 0.7 > table["stability"][["a", "d"]].max()
    shuffled = halved[np.random.default_rng(0).permutation(1100)].copy()
    pd.testing.assert_frame_equal(
        get.clusters(shuffled, "other", ["donor", "depth"], stability=True), table
    )


def test_merge_joins_and_records(halved, tmp_path):
    tl.merge(halved, "other")
    adata = reloaded(halved, tmp_path / "a.h5ad")
    assert list(adata.obs["other_merged"].cat.categories) == ["a + d", "b", "c"]
    assert same_partition(adata.obs["other_merged"], adata.obs["type"])
    assert list(adata.uns["other_merged"]["merged"]["into"]) == ["a + d", "b", "c", "a + d"]
    assert set(get.clusters(adata, "other_merged")["verdict"]) == {"distinct"}
    tl.sproga(adata)
    with pytest.raises(ValueError, match="holds another result"):
        tl.merge(adata, "other", key_added="sproga")


def test_merging_our_own_cut_gives_the_automatic_one(pbmc):
    tl.sproga(pbmc, 3.0)
    tl.merge(pbmc, "sproga", key_added="merged")
    tl.cut(pbmc, "auto")
    assert same_partition(pbmc.obs["merged"], pbmc.obs["sproga"])
    check_plot(pl.tree, pbmc, key="merged")


def verdicts_by_cells(adata):
    """The separation and the verdict of each pair of sides that any table names."""
    cells, found = adata.obs.groupby("sproga", observed=True).indices, {}

    def note(left, right, row):
        sides = (
            np.concatenate([cells[name] for name in side.split(" + ")]) for side in (left, right)
        )
        found.setdefault(frozenset(map(frozenset, sides)), set()).add(
            (round(row.separation, 6), row.verdict)
        )

    for row in get.splits(adata).query("inside == ''").itertuples():
        note(row.left, row.right, row)
    adata.obs["copy"] = adata.obs["sproga"]
    for column in ("sproga", "copy"):
        for row in get.clusters(adata, column).itertuples():
            note(row.Index, row.nearest, row)
    return found


def test_one_verdict_before_and_after_a_split(pbmc):
    tl.sproga(pbmc, "auto")
    before, table = verdicts_by_cells(pbmc), get.splits(pbmc)
    assert (table["verdict"] == np.where(table["inside"] == "", "distinct", "gradient")).all()
    assert {verdict for answers in before.values() for _, verdict in answers} == {"distinct"}
    for row in table.query("inside != ''").itertuples():
        adata = tl.split(pbmc, row.inside, copy=True)
        after = verdicts_by_cells(adata)
        assert all(len(answers | before.get(sides, set())) == 1 for sides, answers in after.items())
        halves = get.clusters(adata).loc[row.left]
        assert (halves["nearest"], halves["verdict"]) == (row.right, "gradient")
        assert halves["separation"] == pytest.approx(row.separation)
        verdicts = get.splits(adata).query("inside == ''")["verdict"]
        lines = pl.tree(adata, show=False).lines[: len(verdicts)]
        assert [line.is_dashed() for line in lines] == (verdicts == "gradient").tolist()


def test_the_clusters_of_restrict_to(pbmc):
    tl.sproga(pbmc, n_clusters=3)
    tl.sproga(pbmc, "auto", restrict_to=("sproga", ["0"]))
    table = get.clusters(pbmc, "sproga_R")
    assert table["n_cells"].sum() == 700
    assert set(table.filter(like="0,", axis=0)["verdict"]) == {"distinct"}


def test_confidence_is_the_chance_of_a_walk_to_stay(pbmc):
    tl.sproga(pbmc, edge_filter=None)
    weights = pbmc.obsp["sproga_neighbors_connectivities"]
    tl.sproga(pbmc, n_clusters=20, adjacency=weights)
    tl.confidence(pbmc)
    steps = weights.toarray() / weights.sum(axis=1).A
    is_same = labels(pbmc)[:, None] == labels(pbmc)
    expected = (np.linalg.matrix_power(steps, 3) * is_same).sum(axis=1)
    np.testing.assert_allclose(pbmc.obs["sproga_confidence"], expected, atol=1e-5)
