"""Normalising each cell to the median total, and taking logarithms, as Scanpy does."""

from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ...core.genes.blocks import Block
from ...core.genes.rows import normalised_logarithms, row_totals
from ...core.genes.values import Values
from ...core.machine import memory
from ..matrix import storage
from ..matrix.expression import Expression, holding
from ..slots import Changes, free_name, loaded
from ..wording import option

_FIRST_CELLS = 100


def normalise(
    adata: AnnData, values: Values, allowed: np.ndarray, totals: np.ndarray | None
) -> tuple[Changes, dict[str, Any]]:
    """The new `X` with its counts in a layer, and the record.

    Only the `allowed` features count towards a cell's total. `totals` are those of all, if known.
    """
    if values.lowest < 0:
        raise ValueError(f"Negative values cannot be normalised. Leave out {option('normalize')}.")
    expression = Expression.of(adata, None)
    if totals is None or not allowed.all():
        totals = expression.per_cell(partial(_totals, mask=allowed))
    typical = float(np.median(totals[totals > 0])) if totals.any() else 1.0
    divisors, matrix = np.where(totals > 0, totals / typical, 1), expression.matrix
    if storage.is_dask(matrix):
        meta = normalised_logarithms(storage.as_block(matrix._meta), np.ones(0))
        X = matrix.map_blocks(partial(_in_block, divisors=divisors), dtype=np.float32, meta=meta)
    else:
        memory.require(
            (8 if sparse.issparse(matrix) else 4) * matrix.size,
            "Keeping the counts beside their logarithms",
            f"Drop barcodes with {option('min_counts')}, or normalise the file beforehand.",
        )
        X = normalised_logarithms(matrix, divisors)
    changes: Changes = {("X", ""): X, ("uns", "log1p"): {"base": None}}
    layer = "counts"
    if layer not in adata.layers or not _are_equal(adata.layers[layer], adata.X):
        layer = free_name("input", adata.layers) if layer in adata.layers else layer
        changes = {("layers", layer): adata.X} | changes
    return changes, {"counts_layer": layer, "target_sum": typical}


def check_varies(X: Any, *, is_normalised: bool) -> None:
    # The first cells nearly always settle it, and spare a pass over the matrix.
    for rows in (X[:_FIRST_CELLS], X):
        if Expression.of(holding(rows), None).overall.total_scatter.any():
            return
    reason = " after normalising, since all cells have their genes in the same proportions"
    raise ValueError(
        f"The matrix is constant{reason * is_normalised}: every cell is the same, so there is "
        f"nothing to cluster. It has {X.shape[0]:,} cells and {X.shape[1]:,} genes; check that it "
        "is the right file, and read the right way round."
    )


def _totals(block: Block, _: np.ndarray, *, mask: np.ndarray) -> np.ndarray:
    return row_totals(block, mask)[0]


def _in_block(piece: Any, block_info: Any = None, *, divisors: np.ndarray) -> Block:
    first, stop = block_info[0]["array-location"][0]
    return normalised_logarithms(storage.as_block(piece), divisors[first:stop])


def _are_equal(a: Any, b: Any) -> bool:
    if storage.is_dask(a) or storage.is_dask(b):  # the first cells must do, or all would be read
        a, b = (storage.as_block(loaded(matrix[:_FIRST_CELLS])) for matrix in (a, b))
    return a is b or (sparse.issparse(a) == sparse.issparse(b) and not (a != b).sum())
