"""What a second round gains, and what it costs: `python -m benchmarks.subtypes [SECTION]...`."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import anndata as ad
import click
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import sc_sproga

from . import data
from .accuracy import score
from .measure import machine, megabytes, print_table, ratio, seconds, succeeded

SETS = (
    "zheng_facs10", "zheng_sorted9", "pbmc3k", "pbmc4k", "pbmc_3chem", "cbmc_citeseq", "kang_ifnb",
    "baron_human", "endocrinogenesis", "young_kidney", "merfish_poa", "deng", "mixology_10x_5cl",
)  # fmt: skip
MOST_CELLS, LEAST_DIVIDED = 5000, 100


def scores(truth: pd.Series, labels: pd.Series) -> tuple[float, float]:
    return score(truth, np.asarray(labels, str))[:2]


def pair(values: np.ndarray) -> str:
    return f"{values[0]:.3f} / {values[1]:.3f}"


def as_scanpy_users_do(adata: ad.AnnData, resolution: float, *, by_batch: bool) -> pd.Series:
    """Variable genes, PCs, Harmony and Leiden on each cluster of the first round."""
    labels = adata.obs["sproga"].astype(str)
    for name, size in labels.value_counts().items():
        if size >= LEAST_DIVIDED:
            part = adata[labels == name]
            part = ad.AnnData(part.X.copy(), part.obs.copy())
            sc.pp.filter_genes(part, min_cells=3)
            sc.pp.highly_variable_genes(part, n_top_genes=min(2000, part.n_vars))
            sc.pp.pca(part, n_comps=30)
            if by_batch and part.obs["batch"].nunique() > 1:
                part.obs["batch"] = part.obs["batch"].astype(str)
                part.obsm["X_pca"] = data.harmony(part)
            sc.pp.neighbors(part, use_rep="X_pca")
            found = data.leiden(part, resolution=resolution)
            labels[part.obs_names] = [f"{name},{number}" for number in found]
    return labels


def accuracy() -> None:
    """A set that has batches is clustered with them."""
    found = []

    def rows() -> Iterator[list[str]]:
        for name in SETS:
            adata = data.read(name)
            cells = np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:MOST_CELLS])
            adata, by_batch = adata[cells].copy(), "batch" in adata.obs
            batch_key = "batch" if by_batch else None
            adata.obs_names_make_unique()
            truth = adata.obs.get("label_fine", adata.obs["label"])
            sc_sproga.pp.prepare(adata, batch_key=batch_key)
            sc_sproga.tl.sproga(adata, "auto", batch_key=batch_key)
            sc_sproga.tl.subcluster(adata, key_added="second")
            rounds = [adata.obs["sproga"], adata.obs["second"]]
            rounds += [as_scanpy_users_do(adata, r, by_batch=by_batch) for r in (0.1, 0.3, 1)]
            found.append([scores(truth, labels) for labels in rounds])
            yield [f"`{name}`", *map(pair, found[-1])]
        yield ["**Mean**", *map(pair, np.mean(found, axis=0))]

    header = ["Set", "First round", "`tl.subcluster`", "Scanpy's route at 0.1", "0.3", "1"]
    print_table("ARI / type F1", header, rows())


def without_structure(seed: int) -> ad.AnnData:
    """Counts of one type, whose cells differ in their depth alone."""
    rng = np.random.default_rng(seed)
    n_cells, n_genes = rng.choice([150, 400, 1200, 3000]), rng.choice([1000, 4000])
    depths = rng.lognormal(rng.choice([7, 8, 9]), rng.choice([0.2, 0.5, 0.8]), (n_cells, 1))
    shares = rng.lognormal(0, 1.5, n_genes)
    rates = depths * shares / shares.sum() * rng.gamma(10, 0.1, (n_cells, n_genes))
    return ad.AnnData(sparse.csr_matrix(rng.poisson(rates).astype(np.float32)))


def is_divided(adata: ad.AnnData) -> bool:
    sc_sproga.pp.prepare(adata)
    sc_sproga.tl.sproga(adata, n_clusters=1)
    sc_sproga.tl.subcluster(adata)
    return bool(adata.obs["sproga"].nunique() > 1)


def speed(cache: Path) -> None:
    adata = ad.read_h5ad(data.mixed_counts(68_579, cache))
    sc_sproga.pp.prepare(adata)
    clustered = sc_sproga.tl.sproga(adata, "auto", copy=True)
    sc_sproga.tl.subcluster(clustered, key_added="warm")
    calls = partial(sc_sproga.tl.sproga, adata, "auto"), partial(sc_sproga.tl.subcluster, clustered)
    first, second = zip(*([succeeded(call) for call in calls] for _ in range(3)), strict=True)
    rows = [
        [name, seconds(runs), megabytes(runs), ratio(runs, first)]
        for name, runs in (("`tl.sproga`", first), ("`tl.subcluster`", second))
    ]
    print_table("68,579 cells", ["Call", "Time", "Added memory", "Over the first run"], rows)


SECTIONS = ("accuracy", "null", "speed")


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("--cache", type=click.Path(path_type=Path), default="data")
def main(sections: tuple[str, ...], cache: Path) -> None:
    warnings.simplefilter("ignore")
    sc.settings.verbosity = 0
    print(machine())
    sections = sections or SECTIONS
    if "speed" in sections:  # first, since Scanpy's threads do not survive a fork
        speed(cache)
    if "null" in sections:
        count = sum(is_divided(without_structure(seed)) for seed in range(60))
        print(f"\nOf 60 sets with no structure beyond depth, {count} were divided.")
    if "accuracy" in sections:
        accuracy()


if __name__ == "__main__":
    main()
