"""What kb and alevin-fry keep beside a matrix, or pack into it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

Lines = Callable[[Path], list[str]]


def kb_symbols(genes: Path, length: int, lines_of: Lines) -> list[str] | None:
    """kb keeps symbols in a list of their own, with an empty line for a gene without one."""
    path = genes.with_name(genes.name.replace(".genes.txt", ".genes.names.txt"))
    if path == genes or not path.is_file():
        return None
    symbols = lines_of(path)
    if len(symbols) < length or any(symbols[length:]):
        raise ValueError(f"{path.name} does not have a line for each of the {length:,} genes")
    return symbols[:length]


def with_kb_samples(
    obs: pd.DataFrame, barcodes: Path, is_used: np.ndarray, lines_of: Lines, notes: list[str]
) -> pd.DataFrame:
    """Add `obs['sample']` from kb's prefix for each barcode, and its names one folder up."""
    path = barcodes.with_name(barcodes.name.replace("barcodes.txt", "barcodes.prefix.txt"))
    if path == barcodes or not path.is_file():
        return obs
    prefixes = np.array([line for line in lines_of(path) if line], object)
    if len(prefixes) != len(is_used):
        raise ValueError(
            f"{path.name} does not have a line for each of the {len(is_used):,} barcodes"
        )
    lists = [
        path.resolve().parent.parent / name for name in ("matrix.sample.barcodes", "matrix.cells")
    ]
    names = dict(zip(*map(lines_of, lists), strict=False)) if all(map(Path.is_file, lists)) else {}
    samples = [names.get(prefix) or prefix for prefix in prefixes[is_used]]
    notes.append(f"{path.name} tells {len(set(samples)):,} samples apart; obs['sample'] has them.")
    obs = obs.assign(sample=pd.Categorical(samples), barcode=obs.index)
    return obs.set_axis(
        [f"{sample}_{name}" for sample, name in zip(samples, obs.index, strict=True)]
    )


def without_usa_columns(
    X: sparse.csr_matrix, var: pd.DataFrame, notes: list[str]
) -> tuple[sparse.csr_matrix, pd.DataFrame]:
    """In its USA mode alevin-fry lists all genes as spliced, then unspliced, then ambiguous."""
    names, count = list(var["gene_ids"]), len(var) // 3
    if not count or names[count:] != [name + end for end in ("-U", "-A") for name in names[:count]]:
        return X, var
    notes.append(
        "Each gene is there three times, as in alevin-fry's USA mode. Took its spliced plus "
        "ambiguous counts, and left out the unspliced."
    )
    return X[:, :count] + X[:, 2 * count :], var.iloc[:count]
