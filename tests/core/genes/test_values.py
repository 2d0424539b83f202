import anndata as ad
import numpy as np
import pytest
from scipy import sparse

from helpers import make_counts
from sc_sproga import tl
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
