"""Backed files and Dask arrays give the result of the matrix in memory."""

import os

import anndata as ad
import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.distributed import Client, LocalCluster, WorkerPlugin
from scipy import sparse

from helpers import make_cells, quiet, snapshot
from sc_sproga import get, pp, tl
from sc_sproga._adata.matrix import expression, storage
from sc_sproga.core.neighbors import ivf, job, search

OPTIONS = {"n_top_genes": 100}
KINDS = pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])


@pytest.fixture(scope="module")
def expected():
    return tl.sproga(make_cells(), copy=True, **OPTIONS)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        quiet(),
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=2, processes=True, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def block_shapes(monkeypatch):
    shapes, as_block = [], storage.as_block
    monkeypatch.setattr(
        storage, "as_block", lambda block: shapes.append(block.shape) or as_block(block)
    )
    monkeypatch.setattr(storage, "_ENTRIES_PER_BLOCK", 50 * 120)
    monkeypatch.setattr(expression, "_GENES_PER_PASS", 50)
    return shapes


def assert_same(adata, expected):
    assert adata.obs["sproga"].tolist() == expected.obs["sproga"].tolist()
    assert adata.var["sproga_selected"].tolist() == expected.var["sproga_selected"].tolist()
    np.testing.assert_allclose(adata.var["sproga_score"], expected.var["sproga_score"], 1e-9)


def lazy_zarr(path, X):
    with quiet():
        ad.io.write_elem(zarr.open_group(path, mode="w"), "X", X)
    chunks = (240, 45) if getattr(X, "format", None) == "csc" else (70, 120)
    return ad.AnnData(ad.experimental.read_elem_lazy(zarr.open_group(path, mode="r")["X"], chunks))


@KINDS
def test_backed(cells, expected, kind, tmp_path, block_shapes):
    cells.X = kind(cells.X)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    tl.sproga(backed, **OPTIONS)
    assert_same(backed, expected)
    tl.cut(backed, n_clusters=2)
    assert len(get.genes(backed, 3, per_split=True)) == 3
    assert (240, 120) not in block_shapes
    with pytest.raises(ValueError, match="to_memory"):
        tl.sproga(backed, copy=True)
    backed.file.close()


@KINDS
def test_dask_from_zarr(cells, expected, kind, tmp_path, block_shapes):
    adata = lazy_zarr(tmp_path / "X.zarr", kind(cells.X))
    tl.sproga(adata, **OPTIONS)
    assert_same(adata, expected)
    assert isinstance(adata.X, da.Array)
    assert block_shapes
    assert (240, 120) not in block_shapes


def test_dask_in_tiles_with_restrict_to_and_the_joint_problem(cells):
    lazy = ad.AnnData(da.from_array(cells.X, (100, 50)), cells.obs.copy())
    for adata in (cells, lazy):
        tl.sproga(adata, restrict_to=("type", ["1", "2"]), use_rep="X", key_added="part", **OPTIONS)
    assert lazy.obs.equals(cells.obs)


def test_two_worker_processes(cells, expected, client, tmp_path):
    cells.X = sparse.csr_matrix(cells.X)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    from_h5ad = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    lazy = ad.experimental.read_elem_lazy(from_h5ad.file["X"], (70, 120))
    for adata in (ad.AnnData(lazy), lazy_zarr(tmp_path / "X.zarr", cells.X)):
        with client.as_current():
            tl.sproga(adata, **OPTIONS)
        assert_same(adata, expected)
    from_h5ad.file.close()


def test_a_worker_that_dies(cells, expected, client, tmp_path):
    parent = os.getpid()

    def fragile(marker):
        def die(block):  # local, so that each new worker is spared importing this module
            if os.getpid() == parent:
                raise RuntimeError("the block was not sent to a worker")
            if marker is None or not marker.exists():
                marker and marker.touch()
                os._exit(1)
            return block

        return ad.AnnData(da.from_array(cells.X, (240, 120)).map_blocks(die, meta=cells.X[:0, :0]))

    once, always = fragile(tmp_path / "died"), fragile(None)
    before = snapshot(always)
    with client.as_current():
        tl.sproga(once, **OPTIONS)
        with pytest.raises(OSError, match=r"Could not read adata\.X.*KilledWorker"):
            tl.sproga(always)
    assert (tmp_path / "died").exists()
    assert_same(once, expected)
    assert snapshot(always) == before


@pytest.mark.usefixtures("with_index")
@pytest.mark.parametrize("exact_limit", [100, 10**5])
def test_the_search_runs_on_the_workers(client, exact_limit, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "EXACT_SEARCH_LIMIT", exact_limit)
    monkeypatch.setattr(ivf, "_LEAST_PROBES", 2)
    X = np.random.default_rng(0).normal(size=(6000, 10)).astype(np.float32)
    expected = pp.neighbors(ad.AnnData(X), copy=True)
    monkeypatch.setattr(job, "_run_on_threads", None)
    client.wait_for_workers(2)

    class DiesInTheSearch(WorkerPlugin):  # local, so that workers need not import this module
        def __init__(self, marker):
            self.marker = marker

        def transition(self, key, start, finish, **_):
            if "find_neighbors" in str(key) and finish == "executing" and not self.marker.exists():
                self.marker.touch()
                os._exit(1)

    if exact_limit == 100:
        client.register_plugin(DiesInTheSearch(tmp_path / "died"))
    with client.as_current():
        found = pp.neighbors(ad.AnnData(da.from_array(X, (2000, 10))), copy=True)
    assert (tmp_path / "died").exists() == (exact_limit == 100)
    assert snapshot(found)["obsp"] == snapshot(expected)["obsp"]
    assert found.uns["sproga_neighbors"] == expected.uns["sproga_neighbors"]


def test_a_block_that_cannot_be_read(cells, tmp_path):
    adata = lazy_zarr(tmp_path / "X.zarr", sparse.csr_matrix(cells.X))
    files = [
        path
        for path in (tmp_path / "X.zarr/X/data").rglob("*")
        if path.name.isdigit() and path.is_file()
    ]
    files[0].write_bytes(b"damaged")
    before = snapshot(adata)
    with pytest.raises(OSError, match=r"Could not read adata\.X block by block"):
        tl.sproga(adata)
    assert snapshot(adata) == before
