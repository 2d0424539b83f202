"""How often `get.abundance` is wrong and right: `python -m benchmarks.abundance`."""

import os
import shutil
import subprocess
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


def beside_limma(obs: pd.DataFrame) -> float:
    """The greatest difference from the p-values of limma, which R runs on the same logits."""
    adata = dealt(obs, 5, 0, halve=True)[0]
    ours = sc_sproga.get.abundance(adata, "group", "batch", "label").set_index("cluster")
    counts = pd.crosstab(adata.obs["label"], [adata.obs["group"], adata.obs["batch"]]) + 0.5
    program = (
        "y <- as.matrix(read.csv(file('stdin'), header = FALSE));"
        "fit <- limma::eBayes(limma::lmFit(y, cbind(1, rep(0:1, each = 5))));"
        "cat(format(fit$p.value[, 2], digits = 15))"
    )
    logits = np.log(counts / (counts.sum() - counts)).to_csv(header=False, index=False)
    output = subprocess.check_output(["Rscript", "-e", program], input=logits, text=True)
    return float(np.abs(ours["pval"][counts.index] - np.array(output.split(), float)).max())


if __name__ == "__main__":
    error = np.abs(huang(Path(os.environ["SC_SPROGA_DATA"])) - PUBLISHED).max()
    print(f"The five published p-values are met within {error:.1e}.")
    studies = {name: data.read(name).obs[["batch", "label"]].astype(str) for name in STUDIES}
    if shutil.which("Rscript"):
        print(f"Those of limma are met within {max(map(beside_limma, studies.values())):.1e}.")
    rows = (
        [
            f"`{name}`",
            *(rates(obs, n) if 2 * n <= obs["batch"].nunique() else "" for n in (3, 5, 10)),
        ]
        for name, obs in studies.items()
    )
    header = ["Donors of", "3 a group", "5", "10"]
    print_table("p < 0.05 with no difference / for a type that is halved", header, rows)
