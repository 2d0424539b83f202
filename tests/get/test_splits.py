import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from helpers import FORMAT_1, embedded, labels, snapshot
from sc_sproga import get, pl, tl


@pytest.fixture(scope="module")
def _batches():
    """Two types, of which the first lies apart in its two batches."""
    rng = np.random.default_rng(0)
    types, batches = rng.integers(2, size=(2, 1200))
    X = rng.normal(size=(1200, 12))
    X[:, 0] += 14 * types
    X[:, 1] += 8 * batches * (types == 0)
    adata = embedded(X, types)
    adata.obs["batch"], adata.obs["depth"] = (
        pd.Categorical(batches),
        X[:, 0] + 12 * rng.normal(size=1200),
    )
    tl.sproga(adata, "auto")
    return adata


@pytest.fixture
def batches(_batches):
    return _batches.copy()


def test_types_batches_and_gradients_are_told_apart(batches):
    before = snapshot(batches)
    table = get.splits(batches, ["batch", "type", "depth"])
    assert table["inside"].tolist() == ["", "", "0", "1", "2"]
    assert table["verdict"].tolist() == ["distinct"] * 2 + ["gradient"] * 3
    np.testing.assert_allclose(table["type"], [1, 0, 0, 0, 0], atol=0.01)
    np.testing.assert_allclose(table["batch"], [0, 1, 0, 0, 0], atol=0.03)
    assert table["separation"][1] == pytest.approx(8, 0.15)
    assert (table["n_left"] + table["n_right"])[0] == 1200
    assert {table[side][1].split(", ")[0] for side in ("genes_left", "genes_right")} >= {"1"}
    auc = roc_auc_score(batches.obs["type"], batches.obs["depth"])
    assert table["depth"][0] == pytest.approx((2 * auc - 1) ** 2)
    assert snapshot(batches) == before


def test_the_rows_inside_are_what_split_does(pbmc):
    tl.sproga(pbmc, "auto")
    table = get.splits(pbmc)
    assert set(table.query("inside == ''")["verdict"]) == {"distinct"}
    for row in table.query("inside != ''").itertuples():
        sizes = tl.split(pbmc, row.inside, copy=True).obs["sproga"].value_counts()
        assert (sizes[row.left], sizes[row.right]) == (row.n_left, row.n_right)


def test_columns_of_every_kind(batches):
    batch = batches.obs["batch"].to_numpy(int)
    columns = {
        "split": batch.astype(bool),
        "words": np.where(batch, "a", "b"),
        "numbered": np.where(batch, 1, np.arange(1200) % 2 * 2),  # the middle number is the odd one
        "holes": np.where(np.arange(1200) % 3, batch + 0.5, np.nan),
        "nullable": pd.array(np.where(np.arange(1200) % 3, batch, None), "Int64"),
    }
    batches.obs = batches.obs.assign(
        **columns, constant=1.5, unique=batches.obs_names, empty=np.nan
    )
    row = get.splits(batches, [*columns, "constant", "unique", "empty"]).iloc[1]
    np.testing.assert_allclose(row[["by_split", *list(columns)[1:]]].astype(float), 1, atol=0.01)
    assert (row["split"], row["constant"], row["unique"], np.isnan(row["empty"])) == (1, 0, 0, True)
    with pytest.raises(KeyError, match="by='nothing' is not in"):
        get.splits(batches, "nothing")


def test_the_plot_shows_the_verdicts_and_the_batch(batches):
    tl.split(batches, "0")
    ax = pl.tree(batches, by="batch", show=False)
    assert sorted(line.is_dashed() for line in ax.lines[:3]) == [False, False, True]
    (marks,) = (line for line in ax.lines if line.get_label() == "explained by batch")
    assert len(marks.get_xdata()) == 1
    del batches.obsm["X_pca"]
    assert pl.tree(batches, show=False).get_legend() is None


def test_one_cluster_restrict_to_and_format_1(batches):
    assert get.splits(tl.cut(batches, n_clusters=1, copy=True))["verdict"].tolist() == ["distinct"]
    tl.sproga(batches, "auto", restrict_to=("type", ["0"]))
    assert get.splits(batches, "batch", "sproga_R").loc[0, "batch"] > 0.99
    old = ad.read_h5ad(FORMAT_1)
    assert (get.splits(old, "label")["label"][:5] > 0.99).all()
    assert (labels(tl.cut(old, "auto", copy=True)) == labels(old)).all()
