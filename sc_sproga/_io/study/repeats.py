"""Refusing a study in which two inputs hold the same cells, as a raw and a filtered matrix do."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.matrix.storage import as_block
from ...core.genes.rows import row_totals

# Droplets with fewer genes can have the same barcode and the same counts by chance.
_LEAST_GENES = 10
# Tools put a sample's name or number around the bases of a barcode.
_BASES = r"([ACGT]{8,}(?:[_+-][ACGT]{8,})*)"
_CELLS_AT_ONCE = 2**14


def refuse_repeated_cells(
    adata: AnnData, barcodes: pd.Series, inputs: np.ndarray, titles: Sequence[str]
) -> None:
    """Barcodes recur between samples, so a cell is the same only if its values are too.

    `inputs` has the number of each cell's input.
    """
    names = barcodes.astype(str).reset_index(drop=True)
    names = names.str.extract(_BASES, expand=False).fillna(names)
    candidates = np.flatnonzero(names.duplicated(keep=False))
    if not len(candidates):
        return
    weights = np.sin(np.arange(1.0, adata.n_vars + 1))  # different rows get different sums
    sums, n_genes = [], []
    for rows in np.array_split(candidates, -(-len(candidates) // _CELLS_AT_ONCE)):
        block = as_block(adata.X[rows])
        sums.append(np.asarray(block @ weights, np.float32))
        n_genes.append(row_totals(block)[1])
    cells = pd.DataFrame(
        {"barcode": names[candidates], "sum": np.concatenate(sums), "input": inputs[candidates]}
    )
    cells = cells[np.concatenate(n_genes) >= min(_LEAST_GENES, adata.n_vars)].drop_duplicates()
    cells["first"] = cells.groupby(["barcode", "sum"])["input"].transform("min")
    pairs = cells[cells["first"] < cells["input"]].groupby(["first", "input"]).size()
    if len(pairs) and pairs.max() > 1:
        first, second = pairs.idxmax()
        raise ValueError(
            f"{titles[first]} and {titles[second]} hold the same cells: {pairs.max():,} have the "
            "same barcode and values in both, as in a run's raw and filtered matrices. Name the "
            "file to read, and leave out the other."
        )
