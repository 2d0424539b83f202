"""The automatic cut beside other cells, and the tree above it: `python -m benchmarks.taxonomy`."""

import os
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy.cluster.hierarchy import cophenet
from scipy.spatial.distance import squareform

import sc_sproga

from . import data
from .accuracy import cut, score
from .measure import machine, print_table

_WIDTH, _MAJORITY = 50, 0.6


def side_by_side(embeddings: Sequence[np.ndarray]) -> ad.AnnData:
    """Each set with a total variance of 1, in a corner of its own. No edge joins two sets."""
    rng, blocks = np.random.default_rng(0), []
    for X in embeddings:
        scaled = (X - X.mean(axis=0)) / np.sqrt(X.var(axis=0).sum())
        blocks.append(
            np.pad(scaled, ((0, 0), (0, _WIDTH - X.shape[1]))) + 3 * rng.normal(size=_WIDTH)
        )
    X = np.vstack(blocks).astype(np.float32)
    sets = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    return ad.AnnData(X, {"set": sets}, obsm={"X_pca": X})


def kin_first(linkage: np.ndarray, clusters: np.ndarray, truth: pd.Series) -> float:
    """Of the triples of two clusters with one label and a third with another, the share in which
    the two join first. A cluster has the label of 60% of its cells, if there is one."""
    shares = pd.crosstab(clusters, np.asarray(truth), normalize="index").to_numpy()
    labelled, labels = np.flatnonzero(shares.max(axis=1) >= _MAJORITY), shares.argmax(axis=1)
    steps = np.column_stack([linkage[:, :2], np.arange(len(linkage)), linkage[:, 3]])
    joins = squareform(cophenet(steps))
    hits = [
        joins[a, b] < joins[a, other]
        for a, b in combinations(labelled, 2)
        if labels[a] == labels[b]
        for other in labelled[labels[labelled] != labels[a]]
    ]
    return float(np.mean(hits)) if hits else np.nan


def classes_of(name: str, types: pd.Series) -> pd.Series | None:
    """The broader classes of `classes.csv`. A type that it leaves out is its own class."""
    table = pd.read_csv(next(Path(os.environ["SC_SPROGA_DATA"]).rglob("classes.csv")))
    own = table[table["set"] == name].set_index("label")["class"]
    return types.astype(str).replace(own) if len(own) else None


def tree_scores(name: str, adata: ad.AnnData) -> list[float]:
    """Kin first for types and for classes, in our tree and in Scanpy's; ARI at the true number."""
    types, clusters = adata.obs["label"], adata.obs["sproga"].cat.codes.to_numpy()
    scanpys = sc.tl.dendrogram(adata, "sproga", use_rep="X_pca", inplace=False)
    kin = [
        np.nan if truth is None else kin_first(tree["linkage"], clusters, truth)
        for tree in (adata.uns["dendrogram_sproga"], scanpys)
        for truth in (types, classes_of(name, types))
    ]
    return [*kin, score(types, cut(adata, n_clusters=types.nunique())).ari]


def main() -> None:
    sets = {name: data.prepared(name) for name in data.LABELLED}
    stack = side_by_side([adata.obsm["X_pca"] for adata in sets.values()])
    for adata in (*sets.values(), stack):
        sc_sproga.tl.sproga(adata, "auto")
    scores = [
        [
            score(adata.obs["label"], found)
            for found in (adata.obs["sproga"], stack.obs["sproga"][stack.obs["set"] == number])
        ]
        for number, adata in enumerate(sets.values())
    ]
    trees = np.array([tree_scores(*item) for item in sets.items()])
    rows = [
        [f"`{name}`", *pair, *(f"{value:.2f}".replace("nan", "–") for value in tree)]
        for name, pair, tree in zip(sets, scores, trees, strict=True)
    ]
    means = ["{:.3f} / {:.3f} / {:.0f}".format(*mean) for mean in np.mean(scores, axis=0)]
    rows.append(["**Mean**", *means, *(f"{value:.3f}" for value in np.nanmean(trees, axis=0))])
    header = ["Data", "Alone", "Side by side", "Kin first: types", "Classes"]
    header += ["Scanpy's dendrogram: types", "Classes", "ARI at the true number"]
    print_table('`"auto"`: ARI / type F1 / clusters, and its tree', header, rows)


if __name__ == "__main__":
    sc.settings.verbosity = 0
    print(machine())
    main()
