"""What a second round gains, and what it costs: `python -m benchmarks.subtypes [SECTION]...`."""

import re
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import combinations, product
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
T_CELLS = r"^CD[48]\b|\bT\b|(toxic|ory|naive)t$|^thelper|^naivecyto"
# Model-labelled: the ribosome's genes, and others that are abundant in every blood cell.
GENES_OF_EVERY_CELL = (
    r"RP[LS](\d+[AXYL]?\d?|P\d|A)|MT-.+|EEF\w+|TMSB\w+|ACT[BG]1?|HLA-[ABC]|FT[LH]1?|"
    "MALAT1|TPT1|B2M|FAU|UBA52|NACA|PTMA|GNB2L1|PFN1|GAPDH"
)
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


def with_two_chemistries(adata: ad.AnnData, n_samples: int, scatter: float = 0.5) -> ad.AnnData:
    """The cells dealt into samples, of which half have another capture rate for each gene."""
    rng, X = np.random.default_rng(0), sparse.csr_matrix(adata.X, copy=True)
    samples = rng.permutation(adata.n_obs) % n_samples
    rates = rng.lognormal(0, scatter, adata.n_vars)[X.indices]
    is_other = np.repeat(samples % 2 == 1, np.diff(X.indptr))
    # Each chemistry loses some of the molecules of the genes that the other captures better.
    kept = np.minimum(np.where(is_other, rates, 1 / rates), 1)
    X.data = rng.binomial(X.data.astype(np.int64), kept).astype(np.float32)
    X.eliminate_zeros()
    obs = adata.obs.assign(sample=pd.Categorical(samples), chemistry=samples % 2)
    return ad.AnnData(X, obs, adata.var)


def n_divided_by_chemistry(adata: ad.AnnData) -> int:
    """How many lineages of both chemistries get a subtype of 20 cells that is 90% of one."""
    sc_sproga.pp.prepare(adata, batch_key="sample")
    sc_sproga.tl.sproga(adata, "auto", batch_key="sample")
    obs = adata.obs.assign(lineage=adata.obs["sproga"])
    sc_sproga.tl.subcluster(adata)

    def is_pure(labels: pd.Series) -> pd.Series:
        groups = obs["chemistry"].groupby(labels, observed=True)
        return ((groups.transform("mean") - 0.5).abs() > 0.4) & (groups.transform("size") >= 20)

    return int(obs["lineage"][is_pure(adata.obs["sproga"]) & ~is_pure(obs["lineage"])].nunique())


def chemistries() -> None:
    def rows() -> Iterator[list[str]]:
        for name, scatter in product(("pbmc3k", "zheng_facs10"), (0.5, 1.0)):
            studies = [with_two_chemistries(data.read(name), n, scatter) for n in (4, 24, 96)]
            yield [
                f"`{name}`, σ = {scatter}",
                *(
                    f"{n_divided_by_chemistry(adata)} / "
                    f"{scores(adata.obs['label'], adata.obs['sproga'])[0]:.2f}"
                    for adata in studies
                ),
            ]

    print_table("Lineages divided by chemistry / ARI", ["Set", "4 samples", "24", "96"], rows())


def markers() -> None:
    """The published T-cell types of each set are siblings: all together, and each pair."""
    found: dict[str, list[pd.Series]] = {"score": [], "specificity": []}
    for name in ("pbmc3k", "zheng_facs10", "zheng_sorted9", "kang_ifnb"):
        adata = sc_sproga.pp.prepare(data.read(name), copy=True)
        types = [label for label in adata.obs["label"].unique() if re.search(T_CELLS, label)]
        for siblings, rank_by in product([types, *combinations(types, 2)], found):
            table = sc_sproga.get.markers(
                adata, "label", 5, groups=siblings, reference=siblings, rank_by=rank_by
            )
            found[rank_by].append(table["gene"].str.fullmatch(GENES_OF_EVERY_CELL))
    rows = ([f'`"{by}"`', f"{pd.concat(each).mean():.0%}"] for by, each in found.items())
    title = f"The first five markers in {len(found['score'])} comparisons of T cells"
    print_table(title, ["`rank_by`", "Ribosomal and like genes"], rows)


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


SECTIONS = ("accuracy", "chemistries", "markers", "null", "speed")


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
    for section in (accuracy, chemistries, markers):
        if section.__name__ in sections:
            section()


if __name__ == "__main__":
    main()
