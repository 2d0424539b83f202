"""From PCs to clusters, beside the fastest search and the fastest Leiden that we know of."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from time import perf_counter

import anndata as ad
import numpy as np
from scipy.spatial.distance import cdist

import sc_sproga

from .measure import megabytes, ratio, seconds, succeeded

_N_SAMPLED = 200
HEADER = ["Step", "sc_sproga", "Peer", "Ours / peer"]


def has_peers() -> bool:
    return all(find_spec(name) for name in ("faiss", "cluster_libreville"))


def recall(X: np.ndarray, neighbors: np.ndarray) -> float:
    """Of the 14 nearest to the first rows of `X`, by SciPy's distances."""
    hits = []
    for row, listed in enumerate(neighbors[:_N_SAMPLED]):
        true = np.argpartition(cdist(X[row : row + 1], X)[0], 14)[:15]
        hits.append(np.isin(true[true != row], listed).mean())
    return float(np.mean(hits))


def _our_job(X: np.ndarray) -> np.ndarray:
    adata = ad.AnnData(X, obsm={"X_pca": X})
    sc_sproga.tl.sproga(adata)
    return adata.obsp["sproga_neighbors_unfiltered"][:_N_SAMPLED].indices.reshape(-1, 14)


def faiss_neighbors(X: np.ndarray) -> np.ndarray:
    """In its fastest ordinary setting: a short training, and the queries sorted by their list."""
    import faiss

    centres = faiss.IndexFlatL2(X.shape[1])
    index = faiss.IndexIVFFlat(centres, X.shape[1], int(np.sqrt(len(X))))
    index.cp.niter, index.cp.max_points_per_centroid, index.nprobe = 8, 64, 32
    index.train(X)
    index.add(X)
    order = np.argsort(centres.search(X, 1)[1][:, 0], kind="stable")
    neighbors = np.empty((len(X), 15), np.int64)
    neighbors[order] = index.search(X[order], 15)[1]
    return neighbors


def _faiss(X: np.ndarray) -> tuple[float, np.ndarray]:
    """The seconds without the import, and the first neighbours."""
    import_module("faiss")
    start = perf_counter()
    neighbors = faiss_neighbors(X)
    return perf_counter() - start, neighbors[:_N_SAMPLED]


def on_a_new_thread(call: Callable[..., object], *arguments: object) -> object:
    """After a fork, OpenMP hangs on a thread that has used it before."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call, *arguments).result()


def rows(adata: ad.AnnData, repeats: int) -> Iterator[list[str]]:
    """All four calls take turns, so that they meet the same load on the machine."""
    X = adata.obsm["X_pca"]
    calls = (
        partial(_our_job, X),
        partial(on_a_new_thread, _faiss, X),
        partial(sc_sproga.tl.sproga, adata),
        partial(import_module("cluster_libreville").tl.leiden, adata, n_iterations=2),
    )
    job, search, tree, leiden = zip(
        *([succeeded(call) for call in calls] for _ in range(repeats)), strict=True
    )
    peers = [
        run._replace(seconds=run.value[0] + other.seconds)
        for run, other in zip(search, leiden, strict=True)
    ]
    yield ["Search and clusters", seconds(job), seconds(peers), ratio(job, peers)]
    yield [
        "Recall",
        *(
            f"{recall(X.astype(np.float64), found):.3f}"
            for found in (job[0].value, search[0].value[1])
        ),
        "",
    ]
    yield ["Clusters, graph given", seconds(tree), seconds(leiden), ratio(tree, leiden)]
    yield ["Added memory, graph given", megabytes(tree), megabytes(leiden), ""]
    yield ["Added memory with the search", megabytes(job), "", ""]
