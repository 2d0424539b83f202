"""`batch_key` beside Harmony: `python -m benchmarks.batches [SECTION]...`."""

import sys
import warnings
from collections.abc import Callable, Iterator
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
from .taxonomy import side_by_side


def auto(adata: ad.AnnData, batch_key: str | None = None) -> Score:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The batch")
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


def stacked() -> None:
    """The studies side by side, each with batches of its own."""
    sets = [data.prepared(name) for name in data.WITH_BATCHES]
    stack = side_by_side([adata.obsm["X_pca"][:, :50] for adata in sets])
    batches = np.concatenate([adata.obs["batch"].astype(str) for adata in sets])
    stack.obs["batch"] = stack.obs["set"].astype(str) + " " + batches
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*batch")
        sc_sproga.tl.sproga(stack, "auto", batch_key="batch")
    found = stack.obs.groupby("set")["sproga"]
    scores = [score(a.obs["label"], own) for a, (_, own) in zip(sets, found, strict=True)]
    rows = [*zip(data.WITH_BATCHES, scores, strict=True), ("**Mean**", means(scores))]
    print_table(f"Side by side, {stack.n_obs:,} cells", ["Data", "`batch_key`"], rows)


def best_f1(found: pd.Series, members: np.ndarray) -> float:
    codes = found.cat.codes.to_numpy()
    return float((2 * np.bincount(codes, members) / (np.bincount(codes) + members.sum())).max())


def sorted_designs(adata: ad.AnnData) -> Iterator[tuple[ad.AnnData, np.ndarray]]:
    """A study in which one batch is one type, which all others lack, and that type's cells.

    The type is the second to fourth commonest, has 30 cells, and is found without `batch_key`.
    """
    cells = np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:5000])
    obs, X = adata.obs.iloc[cells], adata.obsm["X_pca"][cells]
    for name in obs["label"].value_counts().index[1:4]:
        is_type = np.asarray(obs["label"] == name)
        keep = is_type == np.asarray(obs["batch"] == obs["batch"][is_type].value_counts().idxmax())
        design = ad.AnnData(X[keep], obs[keep].copy(), obsm={"X_pca": X[keep]})
        sc_sproga.tl.sproga(design, "auto")
        if is_type[keep].sum() >= 30 and best_f1(design.obs["sproga"], is_type[keep]) >= 0.8:
            yield design, is_type[keep]


def sorted_samples() -> None:
    lost = []
    for name in data.WITH_BATCHES:
        for design, members in sorted_designs(data.prepared(name)):
            design.obsm["harmony"] = data.harmony(design)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The batch")
                runs = [
                    sc_sproga.tl.sproga(design, "auto", copy=True, **options)
                    for options in ({"batch_key": "batch"}, {"use_rep": "harmony"})
                ]
            lost.append([best_f1(run.obs["sproga"], members) < 0.6 for run in runs])
    header = ["Designs", "`batch_key`", 'Harmony, `"auto"`']
    print_table("Sorted types that are lost", header, [[len(lost), *np.sum(lost, axis=0)]])


def standing_apart(n_batches: int) -> ad.AnnData:
    """Five types with 30 cells in each batch, of which no two touch."""
    rng, cells = np.random.default_rng(0), np.arange(150 * n_batches)
    X = rng.normal(size=(len(cells), 50)) + 60 * np.eye(50)[cells % 5]
    X += rng.normal(0, 2, (n_batches, 50))[cells // 150]
    obs = pd.DataFrame({"batch": cells // 150, "label": cells % 5}, cells.astype(str))
    return ad.AnnData(X.astype(np.float32), obs, obsm={"X_pca": X.astype(np.float32)})


def scaling() -> None:
    few, many = (
        [succeeded(partial(auto, standing_apart(count), "batch")) for _ in range(3)]
        for count in (20, 200)
    )
    row = [seconds(few), seconds(many), ratio(many, few), many[0].value]
    header = ["20 batches", "200 batches", "Ratio", "ARI / type F1 / clusters"]
    print_table("Batches that all stand apart", header, [row])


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
    for section in (accuracy, stacked, sorted_samples, scaling, speed, million):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
