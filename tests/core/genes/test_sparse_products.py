"""The PCA's sparse products, against NumPy's dense ones."""

import numpy as np
import pytest
from scipy import sparse

from sc_sproga._adata.matrix.storage import as_block
from sc_sproga.core.genes import pca


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_scatter_and_scores_are_those_of_the_centred_matrix(stored, monkeypatch):
    monkeypatch.setattr(pca, "_DENSE_ENTRIES", 100 * 250)
    rng, genes = np.random.default_rng(0), np.arange(20, 270)
    density = np.where(np.arange(450) < 300, 0.05, 0.6)[:, None]  # both kinds of chunk
    X = (rng.lognormal(size=(450, 300)) * (rng.random((450, 300)) < density)).astype(np.float32)
    mean = X[:, genes].mean(axis=0, dtype=float)
    centred = X[:, genes] - mean
    block = as_block(stored(X))
    scatter = pca.scatter_matrix(block, genes, mean=mean)
    np.testing.assert_allclose(np.tril(scatter), np.tril(centred.T @ centred), atol=1e-9)
    np.testing.assert_array_equal(scatter, pca.scatter_matrix(X, genes, mean=mean))
    scores = pca.project(block, genes, mean=mean, axes=pca.axes_of_scatter(scatter, 10))
    left, values, _ = np.linalg.svd(centred, full_matrices=False)
    np.testing.assert_allclose(abs(scores), abs(left[:, :10] * values[:10]), atol=1e-8)
