"""`get.abundance` and `pl.abundance`, against published values and least squares by statsmodels."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks import abundance as benchmark
from helpers import quiet, reloaded, snapshot
from sc_sproga import get, pl


def cells_of(counts, **columns):
    """`counts` are samples × types, and each of `columns` has a value for each sample."""
    samples, types = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    obs = pd.DataFrame({name: np.asarray(values)[samples] for name, values in columns.items()})
    obs = obs.assign(sample=samples.astype(str), sproga=pd.Categorical(types))
    return ad.AnnData(obs=obs.rename(index=str))


def drawn(conditions, seed=0, n_types=6, **columns):
    """Type 0 is doubled in "treated". Samples vary more in some types than in others."""
    rng, conditions = np.random.default_rng(seed), np.array(conditions)
    noise = rng.normal(size=(len(conditions), n_types)) * np.geomspace(0.08, 0.5, n_types)
    rates = 150 * np.exp(noise)
    rates[conditions == "treated", 0] *= 2
    counts = rng.poisson(rates)
    return cells_of(counts, condition=conditions, **columns), counts


def padded(counts):
    return counts + 0.5 * counts.sum(axis=1, keepdims=True) / counts.sum(axis=1).mean()


def test_the_published_p_values(data_folder):
    np.testing.assert_allclose(benchmark.huang(data_folder), benchmark.PUBLISHED, rtol=0.02)


@pytest.mark.parametrize("covariates", [[], ["sex", "age"]])
def test_against_least_squares(covariates):
    columns = {"sex": [*"fm"] * 6, "age": np.arange(12.0) * 7 % 12 + 40}
    conditions = ["treated"] * 4 + ["control"] * 5 + ["other"] * 3
    adata, counts = drawn(conditions, **columns)
    before, table = snapshot(adata), get.abundance(adata, "condition", covariates=covariates)
    assert snapshot(adata) == before
    assert table["condition"].tolist() == ["other"] * 6 + ["treated"] * 6
    samples = pd.DataFrame(columns | {"condition": conditions})
    shares = padded(counts) / padded(counts).sum(axis=1, keepdims=True)
    formula = " + ".join(["y ~ condition", *covariates])
    fits = [smf.ols(formula, samples.assign(y=np.log(p / (1 - p)))).fit() for p in shares.T]
    effects, errors = np.array([[f.params.iloc[2], f.bse.iloc[2]] for f in fits]).T
    treated = table[6:]
    np.testing.assert_allclose(treated["logfoldchange"], effects / np.log(2))
    np.testing.assert_allclose(
        treated["share"], (counts.T / counts.sum(axis=1))[:, :4].mean(axis=1)
    )
    # Moderation draws the errors together.
    margins = (treated["logfoldchange_high"] - treated["logfoldchange_low"]) * np.log(2) / 2
    assert np.corrcoef(errors, margins)[0, 1] > 0.9
    assert np.ptp(np.log(margins)) < np.ptp(np.log(errors))
    excludes_zero = treated["logfoldchange_low"] * treated["logfoldchange_high"] > 0
    assert ((treated["pval"] < 0.05) == excludes_zero).all()
    np.testing.assert_allclose(table["pval_adj"], stats.false_discovery_control(table["pval"]))
    assert table.loc[table["pval"].idxmin(), ["cluster", "condition"]].tolist() == ["0", "treated"]


def test_two_clusters_in_pairs_are_a_paired_t_test():
    adata, counts = drawn(["before", "treated"] * 5, n_types=2, donor=[*"aabbccddee"])
    logits = np.log(padded(counts)[:, 0] / padded(counts)[:, 1])
    table = get.abundance(adata, "condition", covariates="donor")
    np.testing.assert_allclose(table["pval"], stats.ttest_rel(logits[::2], logits[1::2]).pvalue)


def rare_type(own, sizes, **columns):
    """The row of a type with `own` cells in samples of those `sizes`, half of them treated."""
    rest = np.random.default_rng(0).multinomial(sizes, [0.4, 0.3, 0.2, 0.1])
    conditions = np.repeat(["control", "treated"], len(sizes) // 2)
    adata = cells_of(np.column_stack([own, rest]), condition=conditions, **columns)
    with quiet():
        return get.abundance(adata, "condition", covariates=list(columns)).iloc[0]


def test_few_cells_are_weak_evidence():
    row = rare_type([2, 2, 2, 0, 0, 0], [5000] * 3 + [250] * 3, sex=[*"fmfmfm"])
    assert row["logfoldchange"] <= 0 < row["logfoldchange_high"]
    assert row["pval"] > 0.5
    row, exact = rare_type([0, 0, 2, 2], [3000] * 4), stats.binomtest(4, 4)
    assert row["pval"] == pytest.approx(exact.pvalue, 0.01)
    least = exact.proportion_ci().low
    assert row["logfoldchange_low"] == pytest.approx(np.log2(least / (1 - least)), 0.01)


def test_a_type_that_neither_condition_has():
    counts = np.random.default_rng(0).poisson(np.outer([4, 1, 2], [1, 600, 400, 250]).repeat(3, 0))
    counts[:, 0] = [0] * 6 + [200] * 3
    table = get.abundance(cells_of(counts, condition=np.repeat([*"abc"], 3)), "condition")
    assert table.iloc[0].filter(regex="fold|pval").isna().all()
    assert table["pval_adj"][4] < 0.001


@pytest.mark.parametrize(
    "design",
    [
        {"share": 0.0005, "sizes": (10_000, 250), "n_samples": 4},
        {"share": 0.003, "sizes": (800, 800), "n_samples": 3},
        {"share": 0.05, "sizes": (3000, 3000), "n_samples": 4, "scatter": 1.5},
    ],
)
def test_no_change_is_seldom_found(design):
    assert benchmark.share_found(**design) < 0.1


def test_patients_who_scatter_more_than_controls():
    assert benchmark.scattered((12, 3), (0.2, 0.8), n_draws=300) < 0.1
    assert benchmark.scattered((12, 4), (0.3, 0.3), fold=0.5, n_draws=300) > 0.85


def test_two_clusters_of_unequal_scatter_are_welchs_test():
    own = [*range(1000, 1120, 10), 500, 1500, 2500]
    counts = np.column_stack([own, 4000 - np.array(own)])
    table = get.abundance(cells_of(counts, condition=[*"a" * 12, *"bbb"]), "condition")
    logits = np.log(padded(counts)[:, 0] / padded(counts)[:, 1])
    expected = stats.ttest_ind(logits[:12], logits[12:], equal_var=False).pvalue
    np.testing.assert_allclose(table["pval"], expected, rtol=1e-6)


def families():
    """Types 0 to 2 are one lineage, 3 and 4 another, which two samples lack, and 5 is alone."""
    adata = drawn(["control"] * 5 + ["treated"] * 5, sex=[*"fm"] * 5)[0]
    adata.obs["lineage"] = np.array([*"TTTBBN"])[adata.obs["sproga"].cat.codes]
    return adata[(adata.obs["lineage"] != "B") | ~adata.obs["sample"].isin(["0", "9"])].copy()


def test_shares_within_a_parent_are_those_of_its_cells_alone():
    adata = families()
    table = get.abundance(adata, "condition", covariates="sex", within="lineage")
    parts = (adata[adata.obs["lineage"] == name] for name in "BT")
    expected = pd.concat([get.abundance(part, "condition", covariates="sex") for part in parts])
    expected["pval_adj"] = stats.false_discovery_control(expected["pval"])
    pd.testing.assert_frame_equal(table, expected.assign(parent=[*"BBTTT"]).reset_index(drop=True))


def test_parents_that_allow_no_comparison():
    adata = families()
    with pytest.raises(ValueError, match="lie in several groups"):
        get.abundance(adata, "condition", within="sex")
    with pytest.raises(ValueError, match=r"No group of .* holds several clusters"):
        get.abundance(adata, "condition", within="sproga")
    adata = adata[(adata.obs["lineage"] != "B") | (adata.obs["condition"] == "treated")].copy()
    with pytest.warns(UserWarning, match="fewer than three samples have cells of 'B'"):
        table = get.abundance(adata, "condition", within="lineage")
    assert table["pval"].isna().tolist() == [True, True, False, False, False]
    assert table["share"].notna().all()


def test_a_rare_type_that_rises_is_found():
    assert benchmark.share_found(0.0005, (3000, 3000), 4, fold=5, n_draws=1000) > 0.85


@pytest.mark.parametrize("header", ["donor", "participant", "x"])
@pytest.mark.parametrize("kind", [int, float])
def test_the_numbers_of_pairs_under_any_header(header, kind):
    numbers = np.repeat([104, 101, 230, 17, 55], 2).astype(kind)
    adata = drawn(["before", "treated"] * 5, **{header: numbers})[0]
    with pytest.warns(UserWarning, match="taken as labels"):
        table = get.abundance(adata, "condition", covariates=header)
    obs = adata.obs.assign(
        labels=adata.obs[header].astype("category"), more=adata.obs[header] + 0.5
    )
    as_labels, measured = (
        get.abundance(ad.AnnData(obs=obs), "condition", covariates=c) for c in ("labels", "more")
    )
    np.testing.assert_allclose(table["pval"], as_labels["pval"])
    assert not np.allclose(table["pval"], measured["pval"])


def test_ages_under_any_header():
    ages = [34, 61, 47, 55, 29, 70, 41, 52]
    adata = drawn([*"aaaabbbb"], age_of_donor=ages, age=np.array(ages, float))[0]
    with pytest.warns(UserWarning, match="taken as a measurement"):
        table = get.abundance(adata, "condition", covariates="age_of_donor")
    assert table.equals(get.abundance(adata, "condition", covariates="age"))


def test_measurements_must_be_grouped():
    adata = drawn([0.5, 1, 2, 4, 8, 12, 24, 48])[0]
    with pytest.raises(ValueError, match="Group the measurements first"):
        get.abundance(adata, "condition")
    adata.obs["condition"] = pd.cut(adata.obs["condition"], [0, 6, 48])
    assert get.abundance(adata, "condition")["pval"].notna().all()


def test_saving_keeps_the_reference(tmp_path):
    adata = drawn(["day14"] * 3 + ["day7"] * 3)[0]
    adata.obs["sproga"] = adata.obs["sproga"].astype(str)
    saved = reloaded(adata, tmp_path / "a.h5ad")
    assert {get.abundance(each, "condition")["reference"][0] for each in (adata, saved)} == {"day7"}


def lanes(lane, donor):
    """Six donors on three lanes each."""
    donors = np.arange(18) // 3
    adata = drawn(np.where(donors < 3, "a", "b"), **{donor: donors.astype(str)})[0]
    adata.obs = adata.obs.rename(columns={"sample": lane})
    return adata


def test_donors_come_before_their_lanes():
    expected = get.abundance(lanes("batch", "donor_id"), "condition", "donor_id")
    assert get.abundance(lanes("batch", "donor_id"), "condition").equals(expected)
    assert (
        "donor_id" in pl.abundance(lanes("batch", "donor_id"), "condition", show=False).get_xlabel()
    )
    with pytest.warns(UserWarning, match="pass sample='sample'"):
        assert get.abundance(lanes("sample", "donor_id"), "condition").equals(expected)
    assert set(get.abundance(lanes("sample", "donor"), "condition", "sample")["sample"]) == {
        "sample"
    }
    with pytest.raises(ValueError, match=r"'batch', 'who' could each be those.*with sample"):
        get.abundance(lanes("batch", "who"), "condition")
    with pytest.raises(ValueError, match="no column of obs is clearly those"):
        get.abundance(lanes("x", "y"), "condition")


def test_samples_dealt_at_random_seldom_differ():
    tables = [get.abundance(drawn([*"aaabbb"], seed)[0], "condition") for seed in range(100)]
    assert 0.02 < (pd.concat(tables)["pval"] < 0.05).mean() < 0.08


def test_few_samples():
    with pytest.warns(UserWarning, match="only one sample of 'lone'"):
        table = get.abundance(drawn([*"aaabbb", "lone"])[0], "condition")
    assert table["pval_adj"].isna().tolist() == [False] * 6 + [True] * 6
    assert table["share"].notna().all()
    with pytest.warns(UserWarning, match="one sample"):
        assert get.abundance(drawn([*"ab"])[0], "condition")["pval"].isna().all()
    with pytest.warns(UserWarning, match="only two samples of .*'b', the p-values are rough"):
        assert get.abundance(drawn([*"aaabb"])[0], "condition")["pval"].notna().all()


def test_the_reference():
    adata = drawn(["KO"] * 3 + ["WT"] * 3)[0]
    usual, other = (get.abundance(adata, "condition", reference=name) for name in (None, "KO"))
    assert (set(usual["reference"]), set(other["reference"])) == ({"WT"}, {"KO"})
    np.testing.assert_allclose(usual["logfoldchange"], -other["logfoldchange"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"condition": "sproga"}, r"varies within.*covariates=\['sample'\]"),
        ({"condition": "same"}, "nothing to compare"),
        ({"condition": "holes"}, "is missing for .* cells. Fill it in"),
        ({"covariates": ["sex", "site"]}, r"covariate\(s\) 'site' are confounded"),
        ({"covariates": ["sproga"]}, "describes a whole sample"),
        ({"sample": "barcode"}, "cells are no replicates"),
        ({"reference": "c"}, "Pass one of 'a', 'b'"),
    ],
)
def test_what_allows_no_comparison(options, message):
    columns = {"site": [*"xxyzzz"], "sex": [*"fmfmfm"], "same": ["s"] * 6}
    adata = drawn([*"aaabbb"], holes=[*"aaabb", None], **columns)[0]
    adata.obs["barcode"] = adata.obs_names
    with pytest.raises(ValueError, match=message):
        get.abundance(adata, **{"condition": "condition"} | options)


def test_a_dot_for_each_sample():
    adata, counts = drawn(["$a^^$"] * 3 + ["_b"] * 2)
    with quiet():
        ax = pl.abundance(adata, "condition", show=False, save=".png")
    shares = counts / counts.sum(axis=1, keepdims=True)
    for dots, expected in zip(ax.collections[::2], (shares[:3], shares[3:]), strict=True):
        x, y = dots.get_offsets().T
        np.testing.assert_allclose(x, expected.ravel())
        assert np.rint(y).tolist() == list(range(6)) * len(expected)
    assert [text.get_text() for text in ax.get_legend().texts] == ["$a^^$", "_b"]
