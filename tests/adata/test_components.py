"""The PCs that a run computes in a large study."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from sc_sproga import tl
from sc_sproga._adata.matrix import components, storage
from sc_sproga._adata.matrix.expression import Expression
from sc_sproga._result.geometry import Geometry
from sc_sproga._result.read import StoredResult

N_COMMON, N_RARE = 30_000, 60
FIRST, SECOND = slice(N_RARE), slice(N_RARE, 2 * N_RARE)


@pytest.fixture(scope="module")
def study():
    """Two rare types, which share 20 markers and differ in 8, beside a common one with noise."""
    rng = np.random.default_rng(0)
    rates = np.zeros((2 * N_RARE + N_COMMON, 200))
    rates[:, 28:] = 0.15
    rates[: 2 * N_RARE, :20], rates[FIRST, 20:24], rates[SECOND, 24:28] = 8, 8, 8
    return sparse.csr_matrix(np.log1p(rng.poisson(rates)).astype(np.float32))


def pcs_of(X):
    return components.balanced_components(Expression.of(ad.AnnData(X), None), 10)[0]


def kept_difference(X, pcs):
    """The share of the distance between the two rare types that the PCs show."""
    seen, whole = (np.linalg.norm(v[FIRST].mean(axis=0) - v[SECOND].mean(axis=0)) for v in (pcs, X))
    return seen / whole


@pytest.mark.parametrize("most_for_one_round", [20_000, 100_000])
def test_rare_types_stay_apart(study, monkeypatch, most_for_one_round):
    monkeypatch.setattr(components, "_MOST_CELLS_FOR_ONE_ROUND", most_for_one_round)
    plain = Expression.of(ad.AnnData(study), None).principal_components(10)
    assert kept_difference(study, plain) < 0.5
    assert kept_difference(study, pcs_of(study)) > 0.9


def test_the_order_of_cells_and_genes(study):
    rng, expected = np.random.default_rng(0), pcs_of(study)
    cells, genes = map(rng.permutation, study.shape)
    np.testing.assert_array_equal(pcs_of(study[cells]), expected[cells])
    np.testing.assert_allclose(pcs_of(study[:, genes]), expected, atol=1e-5)


@pytest.mark.parametrize("shift", [0, -1], ids=["sparse values", "dense values"])
def test_out_of_core(study, tmp_path, monkeypatch, shift):
    monkeypatch.setattr(storage, "_ENTRIES_PER_BLOCK", 2**20)
    X = study.toarray() + shift
    ad.AnnData(sparse.csr_matrix(X)).write_h5ad(tmp_path / "study.h5ad")
    backed, expected = ad.read_h5ad(tmp_path / "study.h5ad", backed="r"), pcs_of(X)
    from_file = components.balanced_components(Expression.of(backed, None), 10)[0]
    backed.file.close()
    for pcs in (from_file, pcs_of(da.from_array(X, (7000, 150)))):
        np.testing.assert_allclose(pcs, expected, atol=1e-5)


@pytest.mark.parametrize("is_sampled", [False, True], ids=["as in 0.3", "from a sample"])
def test_lost_pcs_are_computed_again_as_in_the_run(study, monkeypatch, is_sampled):
    adata = ad.AnnData(study[:1500])
    monkeypatch.setattr(components, "MOST_CELLS_UNSAMPLED", 1000 if is_sampled else 2000)
    monkeypatch.setattr(components, "balanced_sample", lambda scores, order, count: order[::2])
    tl.sproga(adata, n_pcs=10)
    assert adata.uns["sproga"]["input"].get("n_cells_for_axes") == (750 if is_sampled else None)
    monkeypatch.setattr(components, "MOST_CELLS_UNSAMPLED", 1000)
    of_run = adata.obsm.pop("sproga_pcs")
    again = Geometry(StoredResult.open(adata, "sproga")).embedding
    np.testing.assert_allclose(again, of_run, atol=1e-5)
