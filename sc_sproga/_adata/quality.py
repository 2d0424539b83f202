"""Each cell's counts, genes and mitochondrial share, from the best values that the object has."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from anndata import AnnData

from ..core.genes.blocks import Block
from ..core.genes.rows import row_totals, without_logarithms
from ..core.genes.values import Values
from . import history
from .features import mitochondrial
from .matrix.expression import Expression, first_values, holding
from .matrix.values import log_base
from .slots import loaded, table_of

COLUMNS = ("total_counts", "n_genes_by_counts", "pct_counts_mt")
"""Scanpy's names for the fields of `Quality`."""


class Quality(NamedTuple):
    """`None` stands for a measure that the values do not allow."""

    total_counts: np.ndarray | None
    n_genes: np.ndarray | None
    percent_mitochondrial: np.ndarray | None
    n_mitochondrial_genes: int

    @classmethod
    def measured(cls, adata: AnnData, values: Values) -> Self:
        """`values` describe `X`. Logarithms have lost the totals, but not the shares."""
        counts, base = counts_of(adata, values), None
        if counts is None and values.kind == "scaled":
            return cls(None, None, None, int(mitochondrial(table_of(adata, "var")).sum()))
        if counts is None:
            counts, base = adata, log_base(adata)
        is_mitochondrial = mitochondrial(table_of(counts, "var"))
        expression = Expression.of(counts, None)
        totals, n_genes, of_mitochondria = expression.per_cell(
            partial(_measure, mask=is_mitochondrial, base=base)
        ).T
        return cls(
            totals.copy() if base is None else None,
            n_genes.astype(np.int32),
            100 * of_mitochondria / np.where(totals != 0, totals, np.nan),
            int(is_mitochondrial.sum()),
        )

    def columns(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """Those that could be measured, for the cells in a mask."""
        pairs = zip(COLUMNS, self[:3], strict=True)
        return {name: values[cells] for name, values in pairs if values is not None}


def counts_of(adata: AnnData, values: Values) -> AnnData | None:
    """An object whose `X` holds the counts: `adata` itself, a layer of it, or its `raw`."""
    if values.needs_logarithms:
        return adata
    kept = history.record_of(adata, history.PREPARATION).get("values", {}).get("counts_layer")
    candidates: list[tuple[Any, Any]] = [
        (adata.layers[name], adata.var)
        for name in (kept, "counts")
        if name and name in adata.layers
    ]
    if adata.raw is not None:
        candidates.append((adata.raw.X, adata.raw.var))
    for matrix, var in candidates:
        if first_values(matrix).needs_logarithms:
            return holding(matrix, loaded(var))
    return None


def _measure(block: Block, _: np.ndarray, *, mask: np.ndarray, base: float | None) -> np.ndarray:
    block = block if base is None else without_logarithms(block, base)
    totals, n_genes = row_totals(block)
    in_mask = row_totals(block, mask)[0] if mask.any() else np.zeros_like(totals)
    return np.column_stack([totals, n_genes, in_mask])
