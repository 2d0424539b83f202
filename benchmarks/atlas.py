"""A simulated atlas with known types: `python -m benchmarks.atlas [N_CELLS]`."""

import sys
import time
from importlib import import_module

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy.optimize import brentq
from sklearn.metrics import adjusted_rand_score

import sc_sproga
from sc_sproga.core.graph.weights import NeighborGraph, nearest_first

from .accuracy import cut, type_f1
from .measure import machine, print_table

N_CLASSES, N_FAMILIES, N_TYPES, WIDTH = 8, 40, 200, 50
# The typical distance between two classes, two families of a class and two types of a family, in
# the cells' standard deviations along a typical axis.
_DISTANCES = (28.0, 14.0, 8.0)
_SMALLEST, _LARGEST_SHARE = 50, 0.2
_SIZE_LIMITS = (50, 100, 300, 1000, 10_000, np.inf)
_RESOLUTIONS = (0.3, 1, 3, 10, 30, 100)


def type_sizes(n_cells: int) -> np.ndarray:
    """From 50 cells to a fifth of all, with many more small types than large ones."""

    def sizes(power: float) -> np.ndarray:
        steps = np.linspace(0, 1, N_TYPES) ** power
        return _SMALLEST * (_LARGEST_SHARE * n_cells / _SMALLEST) ** steps

    found = np.rint(sizes(brentq(lambda power: sizes(power).sum() - n_cells, 0.1, 100)))
    found[-2] += n_cells - found.sum()
    return found.astype(int)


def atlas(n_cells: int, seed: int = 0) -> ad.AnnData:
    """PCs of 200 types in 40 families in 8 classes.

    Each type is a Gaussian that is stretched along a few axes of its family, as by depth or the
    cell cycle, and has a spread of its own.
    """
    rng = np.random.default_rng(seed)
    types = rng.permutation(np.repeat(rng.permutation(N_TYPES), type_sizes(n_cells)))
    means = sum(
        rng.normal(0, distance / np.sqrt(2 * WIDTH), (count, WIDTH)).repeat(N_TYPES // count, 0)
        for count, distance in zip((N_CLASSES, N_FAMILIES, N_TYPES), _DISTANCES, strict=True)
    )
    axes = np.linalg.qr(rng.normal(size=(N_FAMILIES, WIDTH, WIDTH)))[0]
    spreads = 0.8 + 2.2 / np.arange(1, WIDTH + 1)
    X = np.empty((n_cells, WIDTH), np.float32)
    for number, scale in enumerate(rng.lognormal(0, 0.1, N_TYPES)):
        cells = np.flatnonzero(types == number)
        noise = rng.standard_normal((len(cells), WIDTH)) * spreads * scale
        X[cells] = means[number] + noise @ axes[number * N_FAMILIES // N_TYPES]
    levels = {"class": N_CLASSES, "family": N_FAMILIES, "label": N_TYPES}
    obs = {name: pd.Categorical(types * count // N_TYPES) for name, count in levels.items()}
    return ad.AnnData(X, obs, obsm={"X_pca": X})


def row_of(name: str, types: pd.Series, found: np.ndarray, seconds: float) -> list[object]:
    scores = type_f1(types, found)
    by_size = scores.groupby(np.digitize(types.value_counts()[scores.index], _SIZE_LIMITS)).mean()
    figures = adjusted_rand_score(types, found), scores.mean(), *by_size
    return [name, len(np.unique(found)), *(f"{value:.3f}" for value in figures), f"{seconds:.0f}"]


def main(n_cells: int) -> None:
    adata = atlas(n_cells)
    types, start = adata.obs["label"], time.process_time()
    sc_sproga.pp.neighbors(adata)
    print(f"The graph, which both methods use: {time.process_time() - start:.0f} s of CPU time.")
    start = time.process_time()
    sc_sproga.tl.sproga(adata, "auto")
    found = adata.obs["sproga"].cat.codes.to_numpy()
    rows = [row_of('`"auto"`', types, found, time.process_time() - start)]
    for level, count in (("class", N_CLASSES), ("family", N_FAMILIES)):
        agreement = adjusted_rand_score(adata.obs[level], cut(adata, n_clusters=count))
        print(f"ARI of n_clusters={count} with the {level} of each cell: {agreement:.3f}.")

    lists = adata.obsp["sproga_neighbors_distances"]
    adata.obsp["connectivities"] = NeighborGraph(nearest_first(lists)).affinity().matrix()
    adata.uns["neighbors"] = {"connectivities_key": "connectivities", "params": {}}
    for resolution in _RESOLUTIONS:
        start = time.process_time()
        import_module("cluster_libreville").tl.leiden(adata, resolution=resolution, n_iterations=2)
        found = adata.obs["leiden"].cat.codes.to_numpy()
        rows.append(row_of(f"Leiden, {resolution}", types, found, time.process_time() - start))

    counts = np.bincount(np.digitize(types.value_counts(), _SIZE_LIMITS))[1:]
    bins = [f"{low:,}+ cells ({n})" for low, n in zip(_SIZE_LIMITS, counts, strict=False) if n]
    header = ["Method", "Clusters", "ARI", "Type F1", *bins, "CPU seconds"]
    print_table(f"{n_cells:,} cells; type F1 by size (number of types)", header, rows)


if __name__ == "__main__":
    sc.settings.verbosity = 0
    print(machine())
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
