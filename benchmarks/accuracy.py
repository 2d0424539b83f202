"""ARI against published labels on six real data sets: `python -m benchmarks.accuracy`."""

import anndata as ad
import numpy as np
import scanpy as sc
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import sc_sproga

from . import data
from .measure import machine, print_table

MARKERS = ["MS4A1", "CD79A", "LYZ", "NKG7", "GNLY", "PPBP"]


def scores(adata: ad.AnnData) -> list[float]:
    truth, pcs = adata.obs["label"], adata.obsm["X_pca"]
    sc_sproga.tl.sproga(adata)
    sc_sproga.tl.cut(adata, n_clusters=truth.nunique(), key_added="given")
    kmeans = KMeans(truth.nunique(), n_init=10, random_state=0).fit_predict(pcs)
    found = adata.obs["sproga"], data.leiden(adata), adata.obs["given"], kmeans
    return [adjusted_rand_score(truth, labels) for labels in found]


def platelets(adata: ad.AnnData) -> float:
    """The F1 of the cluster with the most platelets."""
    truth = adata.obs["label"].str.contains("Platelet").to_numpy()
    found = (adata.obs["sproga"] == adata.obs["sproga"][truth].mode()[0]).to_numpy()
    return float(2 * (truth & found).sum() / (truth.sum() + found.sum()))


def agreement(adata: ad.AnnData) -> list[str]:
    """How far each method agrees with itself on shuffled cells."""
    order = np.random.default_rng(0).permutation(adata.n_obs)
    shuffled = adata[order].copy()
    sc_sproga.tl.sproga(shuffled)
    data.leiden(shuffled)
    pairs = [(adata.obs[key].iloc[order], shuffled.obs[key]) for key in ("sproga", "leiden")]
    return [f"{adjusted_rand_score(*pair):.3f}" for pair in pairs]


def main() -> None:
    sc.settings.verbosity = 0
    print(machine())
    sets = {name: data.prepared(name) for name in data.LABELLED}
    table = {name: scores(adata) for name, adata in sets.items()}
    table["**mean**"] = np.mean(list(table.values()), axis=0).tolist()
    print_table(
        "ARI",
        ["Data", "sproga, defaults", "Leiden, defaults", "sproga, true k", "K-means, true k"],
        ([name, *(f"{value:.3f}" for value in row)] for name, row in table.items()),
    )
    print_table(
        "ARI between two orders of the same cells",
        ["Data", "sproga", "Leiden"],
        ([name, *agreement(adata)] for name, adata in sets.items()),
    )
    selected = sets["pbmc3k"].var["sproga_selected"]
    print(
        f"\npbmc3k: platelet F1 {platelets(sets['pbmc3k']):.2f}; {selected.sum()} genes selected,"
    )
    print(f"with {', '.join(gene for gene in MARKERS if selected[gene])} among them.")


if __name__ == "__main__":
    main()
