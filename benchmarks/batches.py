"""`batch_key` beside Harmony: `python -m benchmarks.batches [accuracy] [speed] [million]`."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import sc_sproga

from . import data, whole_job
from .accuracy import RESOLUTIONS, Score, score
from .measure import machine, megabytes, print_table, ratio, seconds, succeeded


def auto(adata: ad.AnnData, batch_key: str | None = None) -> Score:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The batches fall into")
        found = sc_sproga.tl.sproga(adata, "auto", batch_key=batch_key, copy=True).obs["sproga"]
    return score(adata.obs["label"], found)


def shuffled(adata: ad.AnnData) -> ad.AnnData:
    adata = adata.copy()
    adata.obs["batch"] = np.random.default_rng(0).permutation(np.asarray(adata.obs["batch"]))
    return adata


def without_a_common_batch(adata: ad.AnnData) -> ad.AnnData:
    """The commonest type is dropped from every other batch, and the next one from the rest."""
    first, second = adata.obs["label"].value_counts().index[:2]
    is_even = pd.factorize(adata.obs["batch"])[0] % 2 == 0
    return adata[np.asarray(adata.obs["label"]) != np.where(is_even, first, second)].copy()


def without_the_mixed_sample(jurkat: ad.AnnData) -> ad.AnnData:
    purity = pd.crosstab(jurkat.obs["batch"], jurkat.obs["label"], normalize="index").max(axis=1)
    return jurkat[jurkat.obs["batch"] != purity.idxmin()].copy()


def after_harmony(adata: ad.AnnData) -> list[Score]:
    """Leiden at each resolution up to 1, and then our automatic cut."""
    X = data.harmony(adata)
    mixed = ad.AnnData(X, adata.obs, obsm={"X_pca": X})
    sc.pp.neighbors(mixed, use_rep="X_pca")
    cuts = (data.leiden(mixed, resolution=r) for r in RESOLUTIONS if r <= 1)
    return [*(score(adata.obs["label"], labels) for labels in cuts), auto(mixed)]


def means(scores: object) -> str:
    return "{:.3f} / {:.3f}".format(*np.mean(scores, axis=0))


def accuracy() -> None:
    sets = {name: data.prepared(name) for name in data.WITH_BATCHES}
    harmony = np.array([after_harmony(adata) for adata in sets.values()])
    best = harmony[:, :-1, 0].mean(axis=0).argmax()
    columns = {
        "`batch_key`": [auto(adata, "batch") for adata in sets.values()],
        "Without": [auto(adata) for adata in sets.values()],
        f"Harmony, Leiden at {RESOLUTIONS[best]}": harmony[:, best],
        'Harmony, `"auto"`': harmony[:, -1],
    }
    rows = [
        [
            f"`{name}`",
            adata.obs["batch"].nunique(),
            *(Score(*column[i]) for column in columns.values()),
        ]
        for i, (name, adata) in enumerate(sets.items())
    ]
    rows.append(["**Mean**", "", *(f"**{means(column)}**" for column in columns.values())])
    print_table("ARI / type F1 / clusters", ["Data", "Batches", *columns], rows)

    def most_cells(adata: ad.AnnData) -> ad.AnnData:
        return adata[np.random.default_rng(1).random(adata.n_obs) < 0.9].copy()

    changes: dict[str, Callable[[ad.AnnData], ad.AnnData]] = {
        "Nine in ten of the cells": most_cells,
        "The batches shuffled among the cells": shuffled,
        "The two commonest types share no batch": without_a_common_batch,
    }
    rows = [
        [title, *(means([auto(change(a), key) for a in sets.values()]) for key in ("batch", None))]
        for title, change in changes.items()
    ]
    pure = without_the_mixed_sample(sets["jurkat_293t"])
    rows.append(["`jurkat_293t` without its mixed sample", auto(pure, "batch"), auto(pure)])
    print_table("Changed data", ["Change", "`batch_key`", "Without"], rows)


def simulated_study(n_cells: int, n_batches: int) -> ad.AnnData:
    """Each batch lies aside by about half a standard deviation in each dimension."""
    adata, rng = data.simulated_pcs(n_cells), np.random.default_rng(1)
    batches = rng.integers(n_batches, size=n_cells)
    spread = np.median(adata.X.std(axis=0))
    adata.obsm["X_pca"] += rng.normal(0, spread / 2, (n_batches, 50)).astype(np.float32)[batches]
    adata.obs["batch"] = pd.Categorical(batches)
    return adata


def _peers(adata: ad.AnnData) -> None:
    """With unit weights on faiss' lists, so that the peers pay for no step between."""
    X = data.harmony(adata)
    neighbors = whole_job.faiss_neighbors(X)[:, 1:]
    entries = np.ones(neighbors.size, np.float32), neighbors.ravel(), 14 * np.arange(len(X) + 1)
    graph = sparse.csr_matrix(entries, (len(X), len(X)))
    adata.obsp["connectivities"] = graph.maximum(graph.T)
    adata.uns["neighbors"] = {"connectivities_key": "connectivities", "params": {}}
    import_module("cluster_libreville").tl.leiden(adata, n_iterations=2)


def speed() -> None:
    adata = simulated_study(200_000, 20)
    ours = partial(sc_sproga.tl.sproga, adata, "auto", batch_key="batch")
    theirs = partial(whole_job.on_a_new_thread, _peers, adata)
    a, b = zip(*((succeeded(ours), succeeded(theirs)) for _ in range(2)), strict=True)
    header = ["`batch_key`", "harmonypy, faiss and Leiden", "Ours / theirs"]
    print_table("200,000 cells in 20 batches", header, [[seconds(a), seconds(b), ratio(a, b)]])


def million() -> None:
    run = partial(sc_sproga.tl.sproga, simulated_study(1_000_000, 200), "auto")
    a, b = ([succeeded(partial(run, batch_key=key))] for key in ("batch", None))
    row = [seconds(a), megabytes(a), seconds(b), megabytes(b), ratio(a, b)]
    header = ["`batch_key`", "Added memory", "Without", "Added memory", "Time over that without"]
    print_table("A million cells in 200 batches", header, [row])


if __name__ == "__main__":
    sc.settings.verbosity = 0
    print(machine())
    sc_sproga.tl.sproga(simulated_study(110_000, 3), "auto", batch_key="batch")  # loads the kernels
    for section in (accuracy, speed, million):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
