"""Rare types, and false alarms in single Gaussians: `python -m benchmarks.rare`."""

import warnings
from collections.abc import Iterator

import anndata as ad
import numpy as np
import scanpy as sc

import sc_sproga

from . import data
from .accuracy import type_f1
from .measure import machine, print_table

_MOST_CELLS, _TYPES_PER_SET, _FOUND = 4000, 3, 0.5
_GAUSSIANS = ((400, 30), (1500, 50), (2000, 2), (3000, 10), (8000, 3))


def platelets_kept(n_draws: int) -> int:
    """In how many random nine tenths of `pbmc3k`, prepared anew, they have an F1 above 0.8."""
    n_cells, kept = data.read("pbmc3k").n_obs, 0
    for seed in range(n_draws):
        cells = np.random.default_rng(seed).choice(n_cells, int(0.9 * n_cells), replace=False)
        adata = data.prepared("pbmc3k", np.sort(cells))
        sc_sproga.tl.sproga(adata, "auto")
        kept += type_f1(adata.obs["label"], adata.obs["sproga"])["Platelet"] > 0.8
    return int(kept)


def thinned(size: int) -> Iterator[list[bool]]:
    """For types thinned to `size` cells, whether the automatic cut and Leiden find them."""
    rng = np.random.default_rng(size)
    for name in data.LABELLED:
        labels = data.read(name).obs["label"]
        cells = np.sort(rng.permutation(len(labels))[:_MOST_CELLS])
        sizes = labels.iloc[cells].value_counts()
        for kind in rng.permutation(sizes.index[sizes >= 30])[:_TYPES_PER_SET]:
            members = cells[np.asarray(labels)[cells] == kind]
            adata = data.prepared(name, np.setdiff1d(cells, rng.permutation(members)[size:]))
            sc_sproga.tl.sproga(adata, "auto")
            cuts = adata.obs["sproga"], data.leiden(adata)
            yield [type_f1(adata.obs["label"], found)[kind] >= _FOUND for found in cuts]


def gaussians_split(stretch: float) -> Iterator[bool]:
    for seed, shape in ((seed, shape) for seed in range(20) for shape in _GAUSSIANS):
        X = np.random.default_rng(100 + seed).normal(size=shape).astype(np.float32)
        X[:, 0] *= stretch
        adata = sc_sproga.tl.sproga(ad.AnnData(X, obsm={"X_pca": X}), "auto", copy=True)
        yield adata.obs["sproga"].nunique() > 1


if __name__ == "__main__":
    sc.settings.verbosity = 0
    warnings.filterwarnings("ignore", "No population stands apart")
    print(machine())
    print(f"Platelets kept: {platelets_kept(20)} of 20.")
    for stretch in (1, 10):
        print(f"Gaussians split, stretched {stretch}×: {sum(gaussians_split(stretch))} of 100.")
    found = {size: np.array([*thinned(size)]) for size in (12, 25)}
    print_table(
        f"Types found with an F1 of {_FOUND}",
        ["Thinned to", "Types", '`"auto"`', "Leiden, 1"],
        ([size, len(hits), *hits.sum(axis=0)] for size, hits in found.items()),
    )
