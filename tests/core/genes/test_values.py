import anndata as ad
import numpy as np
import pytest
from scipy import sparse

from helpers import make_counts
from sc_sproga import tl
from sc_sproga.core.genes import blocks
from sc_sproga.core.genes.rows import normalised_logarithms
from sc_sproga.core.genes.values import Values

RNG = np.random.default_rng(0)
SHALLOW = RNG.poisson(np.minimum(RNG.lognormal(-1.5, 1.3, 300), 11), (200, 300)).astype(float)
DEEP = RNG.poisson(RNG.lognormal(2, 2.5, 300), (200, 300)).astype(float)
TPM = DEEP / DEEP.sum(axis=1, keepdims=True) * 1e6


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("X", "kind"),
    [
        (SHALLOW, "counts"),
        (np.vstack([np.eye(300), SHALLOW]), "counts"),
        (SHALLOW + 0.5 * (RNG.random(SHALLOW.shape) < 0.02), "fractional counts"),
        (SHALLOW * RNG.uniform(0.9, 1, SHALLOW.shape), "linear"),
        (SHALLOW / SHALLOW.sum(axis=1, keepdims=True) * 60, "linear"),
        (TPM, "linear"),
        (TPM * RNG.uniform(0.1, 1, (200, 1)), "linear"),
        (np.log1p(SHALLOW), "logarithms"),
        (np.log2(1 + SHALLOW).round(3), "logarithms"),
        (np.log2(1 + TPM), "logarithms"),
        (np.log10(1 + TPM), "logarithms"),
        (TPM - TPM.mean(axis=0), "scaled"),
    ],
)
def test_the_kind_of_the_whole_matrix(X, kind, store):
    assert Values.of(store(X)).kind == kind
    assert Values.of(store(X[:70])).plus(Values.of(store(X[70:]))).kind == kind


def test_the_tool_warns_of_tpm():
    X = make_counts().X
    with pytest.warns(UserWarning, match="looks like linear values.*log1p"):
        tl.sproga(ad.AnnData(X / X.sum(axis=1, keepdims=True) * 1e6))


@pytest.mark.parametrize("store", [np.asarray, np.asfortranarray, sparse.csr_matrix])
def test_the_summary_is_that_of_numpy_in_any_number_of_runs(store, monkeypatch):
    X = DEEP * np.where(np.random.default_rng(1).random(DEEP.shape) < 0.1, -0.37, 1)
    X[7], totals = 0, np.delete(X, 7, 0).sum(axis=1)
    monkeypatch.setattr(blocks, "_ENTRIES_PER_RUN", 5000)
    found = Values.of(store(X))
    assert found[:5] == pytest.approx(
        (X.min(), X.max(), X.sum(), (X != 0).sum(), (X % 1 != 0).sum())
    )
    assert found[-2:] == pytest.approx((totals[totals > 0].min(), totals.max()))


@pytest.mark.parametrize("X", [DEEP, TPM, DEEP[:, :5]], ids=["counts", "fractions", "few genes"])
def test_logarithms_from_the_table_and_beyond_it(X):
    divisors = np.linspace(0.3, 4, len(X))
    found = normalised_logarithms(sparse.csr_matrix(X), divisors).toarray()
    np.testing.assert_allclose(found, np.log1p(X / divisors[:, None]), 1e-6)
