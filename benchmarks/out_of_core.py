"""A sparse Dask `X` from Zarr against the same matrix in memory. Run by `benchmarks.speed`."""

import sys
import time
from pathlib import Path

import anndata as ad
import numpy as np
import zarr
from dask.distributed import Client, LocalCluster
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import sc_sproga

from .measure import print_table, resident

N_CELLS, N_GENES, N_TYPES, BLOCK = 200_000, 20_000, 20, 5_000
_MOLECULES = 2_500


def write_matrix(path: Path) -> None:
    """Log-normalised multinomial counts of cell types that each raise 2% of the genes."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1.5, N_GENES) * np.where(rng.random((N_TYPES, N_GENES)) < 0.02, 6, 1)
    cumulative = (rates / rates.sum(axis=1, keepdims=True)).cumsum(axis=1)[:, :-1]
    store = zarr.open_group(partial := path.with_suffix(".partial"), mode="w")
    for first in range(0, N_CELLS, BLOCK):
        types = rng.integers(N_TYPES, size=BLOCK)
        genes = [np.searchsorted(cumulative[t], np.sort(rng.random(_MOLECULES))) for t in types]
        entries = np.ones(BLOCK * _MOLECULES, np.float32), np.concatenate(genes)
        block = sparse.csr_matrix((*entries, _MOLECULES * np.arange(BLOCK + 1)), (BLOCK, N_GENES))
        block.sum_duplicates()
        block.data = np.log1p(block.data * np.float32(1e4 / _MOLECULES))
        if first:
            ad.io.sparse_dataset(store["X"]).append(block)
        else:
            ad.io.write_elem(store, "X", block)
    partial.rename(path)


def timed_labels(X: object) -> tuple[str, np.ndarray]:
    adata, start = ad.AnnData(X), time.perf_counter()
    sc_sproga.tl.sproga(adata)
    return f"{time.perf_counter() - start:.0f} s", adata.obs["sproga"].to_numpy()


def main(cache: Path) -> None:
    if not (path := cache / "sparse.zarr").exists():
        write_matrix(path)
    stored = zarr.open_group(path, mode="r")["X"]
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        lazy_time, lazy = timed_labels(ad.experimental.read_elem_lazy(stored, (BLOCK, N_GENES)))
        workers = max(client.run(resident, "VmHWM").values())
    peaks = f"{resident('VmHWM'):,.0f} MB in the caller, {workers:,.0f} MB in a worker"
    X = ad.io.read_elem(stored)
    eager_time, eager = timed_labels(X)
    print_table(
        f"{N_CELLS:,} simulated cells × {N_GENES:,} genes, "
        f"{(X.data.nbytes + X.indices.nbytes) / 1e6:,.0f} MB as a sparse matrix",
        ["X", "Whole call", "Peak memory", "ARI with the result in memory"],
        [
            [
                "Dask from Zarr, two workers",
                lazy_time,
                peaks,
                f"{adjusted_rand_score(lazy, eager):.4f}",
            ],
            ["In memory", eager_time, f"{resident('VmHWM'):,.0f} MB", ""],
        ],
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
