"""The methods of the paper's tables. Each tries 24 settings, and picks one without labels."""

import random
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import anndata as ad
import igraph
import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import fcluster
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.manifold import spectral_embedding
from sklearn.metrics import pairwise_distances, silhouette_score

import sc_sproga

N_SETTINGS = 24
_SILHOUETTE_SAMPLE = 1500
_SHARPNESS = (0.0, 1.0, 3.0)
_MIN_SAMPLES = (5, 15, 45)
_SPARSE, _DENSE = {"gamma": "auto"}, {"gamma": 0.0}
_SECOND_GRAPHS = {
    "paper": {"edge_filter": "global"},
    "gaussian": {"edge_filter": "global", "weights": "gaussian"},
    "local": {"edge_filter": "local"},
}
_RESOLUTIONS = np.geomspace(0.003, 3, N_SETTINGS)


class Outcome(NamedTuple):
    labels: np.ndarray
    selected: np.ndarray | None = None


class Outcomes(NamedTuple):
    label_free: Outcome
    grid: list[Outcome]
    seconds: float
    """Of the label-free result, with any search that it needs, and given the graph."""


# `adata` holds a dense X and the paper's graph, and no labels.
Method = Callable[[ad.AnnData], Outcomes]


def _graph(adata: ad.AnnData) -> sparse.csr_matrix:
    return adata.obsp["sproga_neighbors_connectivities"].astype(np.float64)


def convex(adata: ad.AnnData, runs: Sequence[dict[str, Any]], **options: Any) -> Outcomes:
    """The first run's automatic cut is label-free; the grid is runs × numbers of clusters."""

    def outcome(key: str) -> Outcome:
        selects = run.get("gamma") != 0
        selected = adata.var[f"{key}_selected"].to_numpy() if selects else None
        return Outcome(np.asarray(adata.obs[key].cat.codes), selected)

    grid, firsts = [], []
    for run in runs:
        start = time.perf_counter()
        sc_sproga.tl.sproga(adata, "auto", key_added="run", **run, **options)
        firsts.append((outcome("run"), time.perf_counter() - start))
        for n_clusters in range(2, 2 + N_SETTINGS // len(runs)):
            sc_sproga.tl.cut(adata, n_clusters=n_clusters, key="run", key_added="cut")
            grid.append(outcome("cut"))
    return Outcomes(firsts[0][0], grid, firsts[0][1])


def with_defaults(adata: ad.AnnData) -> Outcomes:
    return convex(ad.AnnData(adata.X), [_SPARSE])


def in_two_passes(adata: ad.AnnData) -> Outcomes:
    """Select features with the defaults, then build the graph on those alone and fuse."""
    start = time.perf_counter()
    first = sc_sproga.tl.sproga(ad.AnnData(adata.X), copy=True)
    kept = ad.AnnData(adata.X[:, first.var["sproga_selected"].to_numpy()])
    count = adata.uns["sproga_neighbors"]["params"]["n_neighbors"]
    times = []
    for key, graph in _SECOND_GRAPHS.items():
        sc_sproga.pp.neighbors(kept, count, use_rep="X", mask_var=None, key_added=key, **graph)
        times.append(time.perf_counter() - start)
    runs = [_DENSE | {"neighbors_key": key} for key in _SECOND_GRAPHS]
    second = convex(kept, runs, use_rep="X", mask_var=None)
    return second._replace(seconds=times[0] + second.seconds)


def _by_silhouette(X: np.ndarray, labelings: Iterable[np.ndarray]) -> Outcomes:
    start = time.perf_counter()
    grid = [Outcome(labels) for labels in labelings]
    sample = np.random.default_rng(0).permutation(len(X))[:_SILHOUETTE_SAMPLE]
    distances = pairwise_distances(X[sample])

    def silhouette(outcome: Outcome) -> float:
        labels = outcome.labels[sample]
        return (
            silhouette_score(distances, labels, metric="precomputed")
            if len(set(labels)) > 1
            else -1
        )

    return Outcomes(max(grid, key=silhouette), grid, time.perf_counter() - start)


def _kmeans(X: np.ndarray, n_clusters: int) -> np.ndarray:
    return KMeans(n_clusters, n_init=2, random_state=0).fit_predict(X.astype(np.float32))


def kmeans(adata: ad.AnnData) -> Outcomes:
    return _by_silhouette(adata.X, (_kmeans(adata.X, k) for k in range(2, 2 + N_SETTINGS)))


def spectral(adata: ad.AnnData) -> Outcomes:
    """Ng, Jordan and Weiss's method on the unfiltered graph, with Gaussian kernels of three widths.

    The kernel falls by the factor e^sharpness from the nearest neighbours to the median one.
    """
    counts = range(2, 2 + N_SETTINGS // len(_SHARPNESS))

    def labelings() -> Iterable[np.ndarray]:
        squares = adata.obsp["sproga_neighbors_unfiltered"].astype(np.float64).power(2)
        squares = squares.maximum(squares.T)
        near, median = np.quantile(squares.data, [0.01, 0.5])
        excess = np.maximum(squares.data - near, 0) / (median - near)
        for sharpness in _SHARPNESS:
            squares.data = np.maximum(np.exp(-sharpness * excess), 1e-6)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # separate components are welcome here
                vectors = spectral_embedding(
                    squares, n_components=counts[-1], drop_first=False, random_state=0
                )
            for k in counts:
                lengths = np.linalg.norm(vectors[:, :k], axis=1, keepdims=True)
                yield _kmeans(vectors[:, :k] / np.maximum(lengths, 1e-12), k)

    return _by_silhouette(adata.X, labelings())


def hierarchical(adata: ad.AnnData) -> Outcomes:
    def labelings() -> Iterable[np.ndarray]:
        distances = pairwise_distances(adata.X)
        for linkage in ("average", "single", "complete"):
            model = AgglomerativeClustering(
                metric="precomputed", linkage=linkage, compute_distances=True
            )
            model.fit(distances)
            tree = np.column_stack(
                [model.children_, model.distances_, np.full(len(distances) - 1, 2)]
            )
            for k in range(2, 2 + N_SETTINGS // 3):
                yield fcluster(tree, k, "maxclust")

    return _by_silhouette(adata.X, labelings())


def dbscan(adata: ad.AnnData) -> Outcomes:
    """Label-free, ε is at the knee of the distances to the fifth neighbour. Noise is one label."""
    start, distances = time.perf_counter(), pairwise_distances(adata.X)
    fifth = np.sort(np.partition(distances, 4, axis=1)[:, 4])

    def run(eps: float, count: int = 5) -> Outcome:
        return Outcome(DBSCAN(eps, min_samples=count, metric="precomputed").fit_predict(distances))

    label_free = run(fifth[np.argmax(np.linspace(fifth[0], fifth[-1], len(fifth)) - fifth)])
    seconds = time.perf_counter() - start
    shares = np.linspace(0.2, 0.97, N_SETTINGS // len(_MIN_SAMPLES))
    grid = [
        run(eps, count)
        for count in _MIN_SAMPLES
        for eps in np.quantile(np.partition(distances, count - 1, axis=1)[:, count - 1], shares)
    ]
    return Outcomes(label_free, grid, seconds)


def communities(adata: ad.AnnData, find: Callable[..., Any]) -> Outcomes:
    """On the same filtered graph as convex clustering. Label-free is resolution 1."""
    edges = sparse.triu(_graph(adata)).nonzero()
    graph = igraph.Graph(adata.n_obs, np.column_stack(edges))
    random.seed(0)

    def run(resolution: float) -> Outcome:
        return Outcome(np.array(find(graph, resolution=resolution).membership))

    start, label_free = time.perf_counter(), run(1.0)
    seconds = time.perf_counter() - start
    return Outcomes(label_free, [*map(run, _RESOLUTIONS.tolist())], seconds)


_joint = partial(convex, use_rep="X", mask_var=None, neighbors_key="sproga_neighbors")
METHODS: dict[str, Method] = {
    "Sproga": partial(_joint, runs=[_SPARSE, _DENSE]),
    "Sproga on PCs": with_defaults,
    "Sproga, two passes": in_two_passes,
    "S-AMA": partial(_joint, runs=[_SPARSE], solver="ama"),
    "AMA": partial(_joint, runs=[_DENSE], solver="ama"),
    "K-means": kmeans,
    "Spectral": spectral,
    "DBSCAN": dbscan,
    "Louvain": partial(communities, find=igraph.Graph.community_multilevel),
    "Hierarchical": hierarchical,
    "Leiden": partial(
        communities, find=partial(igraph.Graph.community_leiden, objective_function="modularity")
    ),
}
