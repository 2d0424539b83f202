"""Seeded properties: what must not change the answer does not."""

import os
import subprocess
import sys
import threading

import anndata as ad
import numba
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from helpers import ari, labels, make_cells, make_counts, quiet, same_partition, snapshot
from sc_sproga import get, pp, solve, tl
from sc_sproga.core.graph import memory_order
from sc_sproga.core.machine import threads

seeds = pytest.mark.parametrize("seed", range(3))


def clusters_of(X, **options):
    return labels(tl.sproga(ad.AnnData(X), copy=True, **options))


@seeds
@pytest.mark.parametrize("stored_graph", [False, True])
@pytest.mark.parametrize("choice", [{}, {"n_clusters": 40}, {"lam": 1.0}])
def test_the_order_of_cells(pbmc, seed, stored_graph, choice):
    if stored_graph:
        with quiet():
            sc.pp.neighbors(pbmc)
    order = np.random.default_rng(seed).permutation(pbmc.n_obs)
    shuffled = tl.sproga(pbmc[order].copy(), copy=True, **choice)
    tl.sproga(pbmc, **choice)
    assert pbmc.obs.iloc[order].equals(shuffled.obs)


@seeds
def test_the_numbering_for_large_data(pbmc, seed, monkeypatch):
    X = pbmc.obsm["X_pca"]
    by_graph = clusters_of(X)
    monkeypatch.setattr(memory_order, "_MOST_NODES_BY_GRAPH", 0)
    by_position, order = clusters_of(X), np.random.default_rng(seed).permutation(len(X))
    assert (by_position[order] == clusters_of(X[order])).all()
    assert ari(by_graph, by_position) > 0.99


@seeds
def test_equal_sizes_are_numbered_alike_in_any_order(seed):
    X = make_cells((30, 30, 30)).X
    order = np.random.default_rng(seed).permutation(90)
    assert (clusters_of(X)[order] == clusters_of(X[order])).all()


@seeds
def test_the_order_of_genes_and_units(pbmc, seed):
    rng, X = np.random.default_rng(seed), pbmc.X.astype(np.float64)
    expected = clusters_of(X)
    changed = (
        X[:, rng.permutation(X.shape[1])],
        X * 10 ** rng.uniform(-12, 12),
        X + 50 * rng.normal(size=X.shape[1]),
    )
    assert all(same_partition(clusters_of(values), expected) for values in changed)


@pytest.mark.parametrize(
    "storage",
    [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array, np.asfortranarray],
)
@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_the_kind_of_storage(storage, dtype):
    X = make_counts().X * 30  # squares overflow int16
    with pytest.warns(UserWarning, match="raw counts"):
        dense, other = (
            tl.sproga(ad.AnnData(v), n_top_genes=90, copy=True)
            for v in (X.astype(float), storage(X.astype(dtype)))
        )
    assert dense.obs.equals(other.obs)
    assert dense.var["sproga_selected"].equals(other.var["sproga_selected"])
    np.testing.assert_allclose(dense.var["sproga_score"], other.var["sproga_score"], 1e-10)


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_the_number_of_threads(pbmc, monkeypatch):
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1000)
    monkeypatch.setattr(threads, "_WORK_PER_SHARE", 100_000)
    counts, run = [], threads._run
    monkeypatch.setattr(threads, "_run", lambda f, n, *rest: (counts.append(n), run(f, n, *rest)))
    results, before = [], numba.get_num_threads()
    try:
        for count in (1, 2):
            numba.set_num_threads(count)
            adata = tl.sproga(pbmc, copy=True)
            weights = adata.obsp["sproga_neighbors_connectivities"]
            solution = solve(pbmc.obsm["X_pca"], weights, 1.0, gamma=5.0)
            results.append((snapshot(adata), solution.centroids.tobytes()))
            assert max(counts, default=1) == count
    finally:
        numba.set_num_threads(before)
    assert results[0] == results[1]


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_from_counts_with_any_threads_of_numba_and_of_blas():
    """The study is large enough for sampled PCs, an index of neighbours, and threads in BLAS."""
    rng = np.random.default_rng(0)
    lineages = np.repeat(rng.lognormal(-3.2, 1.2, (3, 1600)), 2, axis=0)
    rates = lineages * rng.lognormal(0, 0.5, lineages.shape)
    counts = sparse.csr_matrix(rng.poisson(np.repeat(rates, 1800, axis=0)).astype(np.float32))
    results, before = [], numba.get_num_threads()
    for count in (1, 2):
        adata = ad.AnnData(counts.copy())
        with threadpool_limits(count, "blas"):
            numba.set_num_threads(count)
            as_set = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
            try:
                pp.prepare(adata)
                tl.sproga(adata, 0.1)
                tl.subcluster(adata, "0", n_clusters=2)
                tl.umap(adata)
                results.append((snapshot(adata), get.markers(adata).to_csv()))
            finally:
                numba.set_num_threads(before)
            afterwards = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
            assert as_set.items() <= afterwards.items()
    assert results[0] == results[1]


def test_the_shares_of_many_threads(pbmc, monkeypatch):
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1000)
    results = []
    for count in (1, 37):
        monkeypatch.setattr(threads._inherited, "limit", count, raising=False)
        adata = tl.sproga(pbmc, "auto", copy=True)
        tl.umap(adata)
        results.append(snapshot(adata))
    assert results[0] == results[1]


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_the_pool_works_under_the_limit_of_its_caller(monkeypatch):
    monkeypatch.setattr(threads._inherited, "limit", 7, raising=False)
    both_have_begun = threading.Barrier(2, timeout=60)

    def limit_seen():
        both_have_begun.wait()
        return threads.thread_limit()

    assert threads.side_by_side(10**9, limit_seen, limit_seen) == [7, 7]


@seeds
def test_noise_on_the_weights(pbmc, seed):
    with quiet():
        sc.pp.neighbors(pbmc)
    weights = pbmc.obsp["connectivities"]
    noisy = weights.copy()
    noisy.data *= 1 + 1e-4 * np.random.default_rng(seed).normal(size=noisy.nnz).astype(np.float32)
    assert ari(*(labels(tl.sproga(pbmc, adjacency=w, copy=True)) for w in (weights, noisy))) >= 0.99


TWO_THREADS = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, sc_sproga, sys
from sc_sproga.core.machine import threads
threads._WORK_PER_THREAD = 1000
run = lambda _: sc_sproga.tl.sproga(sc_sproga.datasets.simulate(2), copy=True).obs["sproga"]
first, *others = ThreadPoolExecutor(2).map(run, range(4))
assert all(first.equals(other) for other in others)
assert "pynndescent" not in sys.modules
"""


def test_two_python_threads_under_numbas_workqueue():
    settings = os.environ | {"NUMBA_THREADING_LAYER": "workqueue"}
    result = subprocess.run([sys.executable, "-c", TWO_THREADS], env=settings, capture_output=True)
    assert result.returncode == 0, result.stderr
