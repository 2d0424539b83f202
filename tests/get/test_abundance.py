"""`get.abundance` and `pl.abundance`, against published values and least squares by statsmodels."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks import abundance as benchmark
from helpers import quiet, snapshot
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


def test_the_published_p_values(data_folder):
    np.testing.assert_allclose(benchmark.huang(data_folder), benchmark.PUBLISHED, atol=1e-6)


@pytest.mark.parametrize("covariates", [[], ["sex", "age"]])
def test_against_least_squares_and_the_prior_by_its_moments(covariates):
    columns = {"sex": [*"fm"] * 6, "age": np.arange(12.0) * 7 % 12 + 40}
    conditions = ["treated"] * 4 + ["control"] * 5 + ["other"] * 3
    adata, counts = drawn(conditions, **columns)
    before, table = snapshot(adata), get.abundance(adata, "condition", covariates=covariates)
    assert snapshot(adata) == before
    assert table["condition"].tolist() == ["other"] * 6 + ["treated"] * 6
    samples = pd.DataFrame(columns | {"condition": conditions})
    shares = (counts + 0.5) / (counts + 0.5).sum(axis=1, keepdims=True)
    formula = " + ".join(["y ~ condition", *covariates])
    fits = [smf.ols(formula, samples.assign(y=np.log(p / (1 - p)))).fit() for p in shares.T]
    effects, errors = np.array([[f.params.iloc[2], f.bse.iloc[2]] for f in fits]).T
    treated = table[6:]
    np.testing.assert_allclose(treated["logfoldchange"], effects / np.log(2))
    np.testing.assert_allclose(
        treated["share"], (counts.T / counts.sum(axis=1))[:, :4].mean(axis=1)
    )
    # Moderation makes each variance the same linear function of its own, with a positive intercept.
    margins = (treated["logfoldchange_high"] - treated["logfoldchange"]) * np.log(2)
    line = stats.linregress(errors**2, margins**2)
    assert (line.rvalue, line.intercept > 0) == (pytest.approx(1), True)
    assert ((treated["pval"] < 0.05) == (np.abs(effects) > margins)).all()
    np.testing.assert_allclose(table["pval_adj"], stats.false_discovery_control(table["pval"]))
    assert table.loc[table["pval"].idxmin(), ["cluster", "condition"]].tolist() == ["0", "treated"]


def test_two_clusters_in_pairs_are_a_paired_t_test():
    adata, counts = drawn(["before", "treated"] * 5, n_types=2, donor=np.arange(10) // 2)
    logits = np.log((counts[:, 0] + 0.5) / (counts[:, 1] + 0.5))
    table = get.abundance(adata, "condition", covariates="donor")
    np.testing.assert_allclose(table["pval"], stats.ttest_rel(logits[::2], logits[1::2]).pvalue)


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
        ({"covariates": ["stage"]}, "labels or a measurement"),
        ({"sample": "barcode"}, "cells are no replicates"),
        ({"reference": "c"}, "Pass one of 'a', 'b'"),
    ],
)
def test_what_allows_no_comparison(options, message):
    columns = {"site": [*"xxyzzz"], "sex": [*"fmfmfm"], "stage": [1, 2, 3] * 2, "same": ["s"] * 6}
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
