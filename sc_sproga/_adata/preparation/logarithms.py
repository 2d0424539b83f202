"""Normalising each cell to the median total, and taking logarithms, as Scanpy does."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from anndata import AnnData
from scipy import sparse

from ...core.genes.blocks import Block
from ...core.genes.rows import normalised_logarithms, row_totals
from ...core.machine import memory
from ..matrix import storage
from ..matrix.expression import Expression
from ..matrix.values import FIRST_CELLS, first_rows
from ..slots import Changes, free_name
from ..wording import option


class Normalisation(NamedTuple):
    counts: Expression
    divisors: np.ndarray
    """Each cell's total over the `target`."""
    target: float
    stored: Any
    """The counts as `adata` holds them."""

    @classmethod
    def of(cls, adata: AnnData, layer: str | None, allowed: np.ndarray) -> Self:
        """Only the `allowed` features count towards a cell's total."""
        counts = Expression.of(adata, layer)
        totals = counts.per_cell(partial(_totals, mask=allowed))
        target = float(np.median(totals[totals > 0])) if totals.any() else 1.0
        stored = adata.X if layer is None else adata.layers[layer]
        return cls(counts, np.where(totals > 0, totals / target, 1), target, stored)

    def logarithms(self) -> Any:
        matrix, divisors, stored = self.counts.matrix, self.divisors, self.stored
        if storage.is_dask(matrix):
            meta = normalised_logarithms(storage.as_block(matrix._meta), np.ones(0))
            function = partial(_in_block, divisors=divisors)
            return matrix.map_blocks(function, dtype=np.float32, meta=meta)
        memory.require(
            (8 if sparse.issparse(matrix) else 4) * matrix.size,
            "Keeping the counts beside their logarithms",
            f"Drop barcodes with {option('min_counts')}, or normalise the file beforehand.",
        )
        is_csr = getattr(stored, "format", None) == "csr"
        if is_csr and np.may_share_memory(matrix.indices, stored.indices):
            # With one array of indices, editing either matrix in place would scramble the other.
            stored.indices, twin = memory.twins(stored.indices)
            matrix.indices = twin[: len(matrix.data)]
        return normalised_logarithms(matrix, divisors)


def keeping_counts(adata: AnnData) -> tuple[str, Changes]:
    """The name of the layer for the present `X`, and the change that copies `X` there if needed."""
    if "counts" in adata.layers and are_equal(adata.layers["counts"], adata.X):
        return "counts", {}
    layer = free_name("input", adata.layers) if "counts" in adata.layers else "counts"
    return layer, {("layers", layer): adata.X}


def check_varies(X: Any, *, is_normalised: bool) -> None:
    # The first cells nearly always vary, which spares a pass over the matrix.
    for rows in (X[:FIRST_CELLS], X):
        if Expression.of_matrix(rows).overall.total_scatter.any():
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
    logarithms = normalised_logarithms(storage.as_block(piece), divisors[first:stop])
    if not isinstance(logarithms, np.ndarray):  # Dask may keep the piece, whose indices these are
        logarithms.indices = logarithms.indices.copy()
    return logarithms


def are_equal(a: Any, b: Any) -> bool:
    if storage.is_dask(a) or storage.is_dask(b):  # the first cells must do, or all would be read
        a, b = first_rows(a), first_rows(b)
    return a is b or (sparse.issparse(a) == sparse.issparse(b) and not (a != b).sum())
