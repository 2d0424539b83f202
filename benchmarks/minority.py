"""The other types, when one type has 60,000 cells: `python -m benchmarks.minority [CELLS]`."""

import sys
from unittest.mock import patch

import anndata as ad
import numpy as np
import scanpy as sc

import sc_sproga
from sc_sproga._adata.matrix import components

from . import data
from .accuracy import type_f1
from .measure import machine, print_table

MAJORITIES = {
    "pbmc3k": ["Naive CD4 T", "Memory CD4 T"],
    "baron_human": ["beta"],
    "zheng_facs10": ["CD19+ B"],
}


def f1_of_others(counts: ad.AnnData, majority: list[str]) -> str:
    """The mean type F1 of `"auto"` from counts, over the types outside the majority."""
    adata = counts.copy()
    sc_sproga.pp.prepare(adata)
    sc_sproga.tl.sproga(adata, "auto")
    return f"{type_f1(adata.obs['label'], adata.obs['sproga']).drop(majority).mean():.2f}"


def row(name: str, n_cells: int) -> list[str]:
    majority = MAJORITIES[name]
    counts = data.outnumbered(name, majority, n_cells)
    with patch.object(components, "MOST_CELLS_UNSAMPLED", np.inf):
        plain = f1_of_others(counts, majority)
    published = f1_of_others(data.read(name), majority)
    return [f"`{name}`", ", ".join(majority), published, f1_of_others(counts, majority), plain]


if __name__ == "__main__":
    sc.settings.verbosity, n_cells = 0, int(sys.argv[1]) if len(sys.argv) > 1 else 60_000
    print(machine())
    print_table(
        f"Mean F1 of the other types, among {n_cells:,} made cells",
        ["Data", "Majority", "As published", "Outnumbered", "The same with a plain PCA"],
        (row(name, n_cells) for name in MAJORITIES),
    )
