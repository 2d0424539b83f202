"""How often `get.abundance` is wrong and right: `python -m benchmarks.abundance`."""

import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import sc_sproga
from sc_sproga.core.evidence.abundance import compare_shares

from . import data
from .measure import print_table

# For MC, TC, NK, BC and DC, young against old and adjusted for sex, in Phipson et al. 2022.
PUBLISHED = [0.01517944, 0.07607623, 0.22812958, 0.40026618, 0.80786033]
STUDIES = ("onek1k_40", "stephenson_pbmc", "zhang_synovium", "nassar_cytof")
N_DEALS = 200
USUAL_SCATTER = 0.3


def huang(folder: Path) -> np.ndarray:
    """Its counts are no whole numbers, so they cannot be given as cells."""
    table = pd.read_csv(folder / "studies" / "huang_pbmc_counts.csv")
    is_old, is_male = (table[name] == value for name, value in (("Age", "old"), ("Sex", "male")))
    return compare_shares(
        table[["MC", "TC", "NK", "BC", "DC"]].to_numpy(),
        is_old.to_numpy(float)[:, None],
        np.column_stack([np.ones(len(table)), is_male]),
    ).pvals[0]


def dealt(obs: pd.DataFrame, size: int, seed: int, *, halve: bool) -> tuple[ad.AnnData, str]:
    """Donors in two groups at random, and a type, which is halved in one if asked."""
    rng = np.random.default_rng(seed)
    donors = rng.permutation(obs["batch"].unique())[: 2 * size]
    obs = obs[obs["batch"].isin(donors)]
    obs = obs.assign(group=np.where(obs["batch"].isin(donors[:size]), "a", "b"))
    shares = obs["label"].value_counts(normalize=True).sort_index()
    name = rng.choice(shares.index[shares >= 0.02])
    is_dropped = (obs["group"] == "b") & (obs["label"] == name) & (rng.random(len(obs)) < 0.5)
    return ad.AnnData(obs=obs[~(is_dropped & halve)].copy()), name


def rates(obs: pd.DataFrame, size: int) -> str:
    wrong, found = [], []
    for seed in range(N_DEALS):
        for halve in (False, True):
            adata, name = dealt(obs, size, seed, halve=halve)
            table = sc_sproga.get.abundance(adata, "group", "batch", "label").set_index("cluster")
            if halve:
                found.append(table.loc[name, "pval"] < 0.05)
            else:
                wrong += list(table["pval"] < 0.05)
    return f"{np.mean(wrong):.1%} / {np.mean(found):.0%}"


def share_found(
    share: float,
    sizes: tuple[int, int],
    n_samples: int,
    fold: float = 1,
    scatter: float = USUAL_SCATTER,
    n_draws: int = 400,
) -> float:
    """How often a type among twenty gets p < 0.05. Shares scatter log-normally between samples."""
    rng, others = np.random.default_rng(0), np.geomspace(1, 0.1, 20)
    shares = np.tile([share, *(1 - share) * others / others.sum()], (2 * n_samples, 1))
    shares[n_samples:, 0] *= fold
    effects, n_found = np.repeat([[0.0], [1.0]], n_samples, axis=0), 0
    for _ in range(n_draws):
        rates = shares * rng.lognormal(0, [scatter, *[USUAL_SCATTER] * 20], shares.shape)
        counts = rng.multinomial(np.repeat(sizes, n_samples), rates / rates.sum(axis=1)[:, None])
        n_found += compare_shares(counts, effects, np.ones_like(effects)).pvals[0, 0] < 0.05
    return n_found / n_draws


def made_designs() -> Iterator[list[str]]:
    counts = (2, 3, 4, 6)
    sizes = ((800, 800), (3000, 3000), (5000, 1250), (5000, 500), (10_000, 250))
    unchanged = product((0.0002, 0.0005, 0.001, 0.003, 0.01), sizes, counts)
    yield [
        "No change: the worst of shares from 0.02% to 1%, cells from 1:1 to 40:1, 2 to 6 samples",
        f"{max(share_found(*design) for design in unchanged):.1%}",
    ]
    erratic = (share_found(0.05, sizes[1], n, scatter=s) for n in counts for s in (1, 1.5, 2))
    yield ["No change: the worst for one erratic type, with σ from 1 to 2", f"{max(erratic):.1%}"]
    yield [
        "A fivefold rise of a type of 0.05%, in 4 against 4 samples of 3,000 cells",
        f"{share_found(0.0005, sizes[1], 4, fold=5, n_draws=2000):.1%}",
    ]


def scattered(
    sizes: tuple[int, int],
    scatters: tuple[float, float],
    n_types: int = 10,
    fold: float = 1,
    *,
    is_one_type: bool = False,
    n_draws: int = 1000,
) -> float:
    """How often the middle type gets p < 0.05, in controls and patients of 3,000 cells each.

    The patients' scatter holds for all types, or with `is_one_type` for the middle one alone.
    """
    rng, tested = np.random.default_rng(0), n_types // 2
    effects = np.repeat([[0.0], [1.0]], sizes, axis=0)
    is_wider = (effects > 0) & ((np.arange(n_types) == tested) | (not is_one_type))
    shares = np.tile(np.geomspace(1, 0.1, n_types), (len(effects), 1))
    shares[sizes[0] :, tested] *= fold
    n_found = 0
    for _ in range(n_draws):
        rates = shares * rng.lognormal(0, np.where(is_wider, scatters[1], scatters[0]))
        counts = rng.multinomial(3000, rates / rates.sum(axis=1)[:, None])
        n_found += compare_shares(counts, effects, np.ones_like(effects)).pvals[0, tested] < 0.05
    return n_found / n_draws


def unequal_scatter() -> Iterator[list[str]]:
    for sizes, scatters, fold, is_one_type in (
        ((12, 4), (0.2, 0.6), 1, False),
        ((12, 3), (0.2, 0.8), 1, False),
        ((12, 3), (0.2, 0.4), 1, False),
        ((4, 4), (0.2, 0.8), 1, False),
        ((12, 4), (0.2, 0.8), 1, True),
        ((4, 4), (0.3, 0.3), 0.5, False),
        ((12, 4), (0.3, 0.3), 0.5, False),
        ((6, 3), (0.3, 0.3), 0.5, False),
    ):
        samples = " against ".join(f"{n} at {s}" for n, s in zip(sizes, scatters, strict=True))
        found = (scattered(sizes, scatters, n, fold, is_one_type=is_one_type) for n in (3, 5, 15))
        change = "none" if fold == 1 else "halved"
        yield [samples + ", in one type" * is_one_type, change, *(f"{rate:.0%}" for rate in found)]


if __name__ == "__main__":
    error = np.abs(huang(Path(os.environ["SC_SPROGA_DATA"])) / PUBLISHED - 1).max()
    print(f"The five published p-values are met within a share of {error:.1e}.")
    header = ["Samples, and their log-normal σ", "Change", "Of 3 types", "5", "15"]
    print_table("p < 0.05 where conditions scatter", header, unequal_scatter())
    print_table("Made samples", ["Design", "p < 0.05"], made_designs())
    studies = {name: data.read(name).obs[["batch", "label"]].astype(str) for name in STUDIES}
    rows = (
        [
            f"`{name}`",
            *(rates(obs, n) if 2 * n <= obs["batch"].nunique() else "" for n in (3, 5, 10)),
        ]
        for name, obs in studies.items()
    )
    header = ["Donors of", "3 a group", "5", "10"]
    print_table("p < 0.05 with no difference / for a type that is halved", header, rows)
