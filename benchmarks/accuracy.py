"""Agreement with published labels on 19 real data sets: `python -m benchmarks.accuracy`."""

from collections.abc import Iterable
from typing import NamedTuple
from unittest.mock import patch

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import sc_sproga
from sc_sproga.core import thresholds
from sc_sproga.core.path import following

from . import data
from .measure import machine, print_table, spread

MARKERS = ["MS4A1", "CD79A", "LYZ", "NKG7", "GNLY", "PPBP"]
RESOLUTIONS = (0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5)
CONTRASTS = (80, 90, 100, 108, 116, 125, 135, 150, 170)
HEAD_STARTS = np.geomspace(2, 2.6, 8, endpoint=False)
_LEAST_TYPE = 5


class Score(NamedTuple):
    ari: float
    f1: float
    n_clusters: float

    def __str__(self) -> str:
        return f"{self.ari:.2f} / {self.f1:.2f} / {self.n_clusters:.0f}"


def type_f1(truth: Iterable[object], found: Iterable[object]) -> pd.Series:
    """For each type of five cells or more, the best F1 that any cluster reaches."""
    table = pd.crosstab(np.asarray(truth), np.asarray(found))
    types, clusters = table.sum(axis=1), table.sum(axis=0).to_numpy()
    return (2 * table / np.add.outer(types.to_numpy(), clusters)).max(axis=1)[types >= _LEAST_TYPE]


def score(truth: pd.Series, found: Iterable[object]) -> Score:
    labels = np.asarray(found)
    return Score(
        adjusted_rand_score(truth, labels), type_f1(truth, labels).mean(), len(set(labels))
    )


def cut(adata: ad.AnnData, **choice: object) -> np.ndarray:
    sc_sproga.tl.cut(adata, key_added="cut", **choice)
    return adata.obs["cut"].cat.codes.to_numpy()


def scores(adata: ad.AnnData) -> list[float]:
    """ARIs: our default, Leiden's, and ours and K-means' with the true number of clusters.

    Leiden's is the mean over five seeds, since one of them can move it by 0.03.
    """
    truth, pcs = adata.obs["label"], adata.obsm["X_pca"]
    sc_sproga.tl.sproga(adata)
    kmeans = KMeans(truth.nunique(), n_init=10, random_state=0).fit_predict(pcs)
    found = adata.obs["sproga"], cut(adata, n_clusters=truth.nunique()), kmeans
    default, *given = (adjusted_rand_score(truth, labels) for labels in found)
    seeded = [adjusted_rand_score(truth, data.leiden(adata, random_state=s)) for s in range(5)]
    return [default, float(np.mean(seeded)), *given]


def platelets(adata: ad.AnnData) -> float:
    return float(type_f1(adata.obs["label"], adata.obs["sproga"])["Platelet"])


def agreement(adata: ad.AnnData) -> list[float]:
    """How far each method agrees with itself on shuffled cells."""
    order = np.random.default_rng(0).permutation(adata.n_obs)
    shuffled = adata[order].copy()
    sc_sproga.tl.sproga(shuffled)
    pairs = (
        (adata.obs["sproga"].iloc[order], shuffled.obs["sproga"]),
        (data.leiden(adata)[order], data.leiden(shuffled)),
    )
    return [adjusted_rand_score(*pair) for pair in pairs]


def by_contrast(adata: ad.AnnData) -> list[Score]:
    """The automatic cut with other values of its main constant."""
    found = []
    for contrast in CONTRASTS:
        with patch.object(thresholds, "LEAST_CONTRAST", contrast):
            found.append(score(adata.obs["label"], cut(adata, resolution="auto")))
    return found


def by_head_start(adata: ad.AnnData) -> list[list[float]]:
    """ARI and F1, automatic and at resolution 1, with the path's values of λ shifted."""
    found, truth = [], adata.obs["label"]
    for start in HEAD_STARTS:
        with patch.object(following, "_HEAD_START", start):
            run = sc_sproga.tl.sproga(adata, copy=True)
        cuts = cut(run, resolution="auto"), run.obs["sproga"]
        found.append([value for labels in cuts for value in score(truth, labels)[:2]])
    return found


def merged_leiden(adata: ad.AnnData) -> list[Score]:
    """Leiden's default, before and after `tl.merge`."""
    adata = ad.AnnData(
        adata.X,
        adata.obs[["label"]],
        obsm=adata.obsm,
        obsp=adata.obsp,
        uns={"neighbors": adata.uns["neighbors"]},
    )
    data.leiden(adata)
    sc_sproga.tl.merge(adata, "leiden")
    return [score(adata.obs["label"], adata.obs[key]) for key in ("leiden", "leiden_merged")]


def confidence_auroc(adata: ad.AnnData) -> float:
    """How well a low confidence tells the cells that lack their cluster's commonest label."""
    cut(adata, resolution="auto")
    obs = sc_sproga.tl.confidence(adata, "cut", copy=True).obs
    commonest = pd.crosstab(obs["cut"], obs["label"]).idxmax(axis=1)
    agrees = np.asarray(commonest[obs["cut"]]) == np.asarray(obs["label"])
    return float(roc_auc_score(agrees, obs["cut_confidence"]))


def on_subsample(adata: ad.AnnData, seed: int) -> list[Score]:
    """The automatic cut and Leiden at 0.2 and 1, on nine in ten of the cells and the same PCs."""
    X = adata.obsm["X_pca"]
    cells = np.random.default_rng(seed).random(len(X)) < 0.9
    some = ad.AnnData(X[cells], obsm={"X_pca": X[cells]})
    sc.pp.neighbors(some, use_rep="X_pca")
    sc_sproga.tl.sproga(some, "auto")
    found = some.obs["sproga"], data.leiden(some, resolution=0.2), data.leiden(some)
    return [score(adata.obs["label"][cells], labels) for labels in found]


def left_out(table: np.ndarray) -> np.ndarray:
    """From sets × settings × 3, each set's scores at the setting that is best on the others."""
    merits = table[:, :, :2].sum(axis=2)
    return table[np.arange(len(table)), (merits.sum(axis=0) - merits).argmax(axis=1)]


def main() -> None:
    sc.settings.verbosity = 0
    print(machine())
    sets = {name: data.prepared(name) for name in (*data.LABELLED, *data.ONE_CELL_LINE)}
    labelled = [sets[name] for name in data.LABELLED]
    _, _, true_k, kmeans = np.mean([scores(adata) for adata in labelled], axis=0)
    leiden = np.array(
        [
            [score(adata.obs["label"], data.leiden(adata, resolution=r)) for r in RESOLUTIONS]
            for adata in labelled
        ]
    )
    fixed = leiden[:, :, 0].mean(axis=0).argmax()
    columns = {
        '`"auto"`': [
            score(adata.obs["label"], cut(adata, resolution="auto")) for adata in labelled
        ],
        "Resolution 1": [score(adata.obs["label"], adata.obs["sproga"]) for adata in labelled],
        "Leiden, 1": leiden[:, RESOLUTIONS.index(1.0)],
        f"Leiden, {RESOLUTIONS[fixed]}": leiden[:, fixed],
        "Leiden, tuned on labels": leiden[np.arange(len(leiden)), leiden[:, :, 0].argmax(axis=1)],
    }
    rows = [
        [
            f"`{name}`",
            sets[name].obs["label"].nunique(),
            *(Score(*column[i]) for column in columns.values()),
        ]
        for i, name in enumerate(data.LABELLED)
    ]
    means = ["**{:.3f} / {:.3f}**".format(*np.mean(column, axis=0)) for column in columns.values()]
    print_table(
        "ARI / type F1 / clusters", ["Data", "Types", *columns], [*rows, ["**Mean**", "", *means]]
    )

    best_f1 = leiden[:, :, 1].mean(axis=0)
    print(
        f"\nLeiden's best fixed resolution for F1: {RESOLUTIONS[best_f1.argmax()]}, with "
        f"{best_f1.max():.3f}."
    )
    held_out = left_out(np.array([by_contrast(adata) for adata in labelled])).mean(axis=0)
    print("Auto, with the contrast chosen on the other sets: {:.3f} / {:.3f}.".format(*held_out))
    shifted = np.mean([by_head_start(adata) for adata in labelled], axis=0).T
    print("With λ shifted, auto and resolution 1:", *(spread(means) for means in shifted), sep="  ")
    drawn = np.mean(
        [[on_subsample(adata, seed) for seed in range(4)] for adata in labelled], axis=0
    )
    for name, runs in zip(("auto", "Leiden 0.2", "Leiden 1"), drawn.swapaxes(0, 1), strict=True):
        print(f"On subsamples, {name}: {spread(runs[:, 0])} / {spread(runs[:, 1])}.")
    before, after = np.mean([merged_leiden(adata) for adata in labelled], axis=0)
    print(
        "Leiden, then tl.merge: {:.3f} / {:.3f}, {:.3f} / {:.3f}.".format(*before[:2], *after[:2])
    )
    print(f"Mean AUROC of tl.confidence: {np.mean([*map(confidence_auroc, labelled)]):.3f}.")
    print(f"ARI with the true number of clusters: ours {true_k:.3f}, K-means {kmeans:.3f}.")
    for name in data.ONE_CELL_LINE:
        sc_sproga.tl.sproga(adata := sets[name])
        found = cut(adata, resolution="auto"), adata.obs["sproga"], data.leiden(adata)
        print(
            f"{name}: auto, resolution 1 and Leiden give {[len(set(labels)) for labels in found]}."
        )
    pbmc = sets["pbmc3k"]
    print(
        "pbmc3k, auto:", type_f1(pbmc.obs["label"], cut(pbmc, resolution="auto")).round(2).to_dict()
    )
    lowest = np.min([agreement(sets[name]) for name in data.FIRST_SIX], axis=0)
    print("Lowest ARI between two orders of the cells: ours {:.3f}, Leiden {:.3f}.".format(*lowest))


if __name__ == "__main__":
    main()
