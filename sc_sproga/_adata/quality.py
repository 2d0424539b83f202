"""Each cell's counts, genes and mitochondrial share, for filters and flags alike."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.genes.blocks import Block
from ..core.genes.rows import row_totals, without_logarithms
from .features import gene_expression, mitochondrial
from .matrix.expression import Expression
from .matrix.values import Contents
from .slots import loaded

COLUMNS = ("total_counts", "n_genes_by_counts", "pct_counts_mt")
"""Scanpy's names for the measures."""
_SEURATS_COLUMNS = ("nCount_RNA", "nFeature_RNA", "percent.mt")
# Stored totals may have been summed in float32.
_ROUNDING = 1e-4


class Quality(NamedTuple):
    """`None` stands for a measure that neither the values nor `obs` give."""

    total_counts: np.ndarray | None = None
    n_genes: np.ndarray | None = None
    percent_mitochondrial: np.ndarray | None = None

    @classmethod
    def of(cls, adata: AnnData, contents: Contents | None, outdated: Collection[str] = ()) -> Self:
        """Measured on the genes, unless whole columns of `obs` cover more genes than are left.

        Columns also stand in for what cannot be measured. Those that are `outdated` do not count.
        """
        pairs = zip(COLUMNS, _SEURATS_COLUMNS, strict=True)
        stored = cls(*(_column(adata, [n for n in names if n not in outdated]) for names in pairs))
        measured = cls()
        if contents is not None:
            var = contents.features
            is_gene, is_mitochondrial = gene_expression(var), mitochondrial(var)
            measured = cls.measured(contents, is_gene, is_mitochondrial)
            if stored._exceeds(measured) and (
                is_gene.all()  # otherwise the columns may be higher only by the antibodies
                or stored._exceeds(cls.measured(contents, np.ones_like(is_gene), is_mitochondrial))
            ):
                stored, measured = measured, stored
        return cls(*(b if a is None else a for a, b in zip(measured, stored, strict=True)))

    @classmethod
    def measured(cls, contents: Contents, genes: np.ndarray, mitochondria: np.ndarray) -> Self:
        """On the counts, else on logarithms, which have lost the totals but not the shares."""
        source, base = contents.counts, None
        if source is None:
            source, base = contents.adata, contents.base
            if base is None:
                return cls()
        function = partial(_measure, genes=genes, mitochondria=genes & mitochondria, base=base)
        totals, n_genes, of_mitochondria = Expression.of(source, None).per_cell(function).T
        shares = 100 * of_mitochondria / np.where(totals != 0, totals, np.nan)
        return cls(
            totals.copy() if base is None else None,
            n_genes.astype(np.int32),
            shares if mitochondria.any() else None,
        )

    def columns(self) -> dict[str, np.ndarray]:
        """As in Scanpy, the mitochondrial share is 0 where no such genes are known."""
        found = dict(zip(COLUMNS, self, strict=True))
        if self.n_genes is not None and self.percent_mitochondrial is None:
            found["pct_counts_mt"] = np.where(self.n_genes > 0, 0.0, np.nan)
        return {name: values for name, values in found.items() if values is not None}

    def _exceeds(self, other: Self) -> bool:
        """Whether these measures are whole, and cover more genes than the `other`."""
        if other.n_genes is None:
            return False
        if not all(np.isfinite(own[other.n_genes > 0]).all() for own in self if own is not None):
            return False
        pairs = (self.n_genes, other.n_genes), (self.total_counts, other.total_counts)
        ratios = [a[b > 0] / b[b > 0] for a, b in pairs if a is not None and b is not None]
        is_never_lower = all((ratio > 1 - _ROUNDING).all() for ratio in ratios)
        return is_never_lower and any((ratio > 1 + _ROUNDING).any() for ratio in ratios)


def _column(adata: AnnData, names: list[str]) -> np.ndarray | None:
    """The first that holds numbers. Zeros alone say that its tool knew no such genes."""
    for name in names:
        if name in adata.obs and (column := pd.Series(loaded(adata.obs[name]))).dtype.kind in "iuf":
            values = column.to_numpy(np.float64, na_value=np.nan)
            if np.nan_to_num(values).any():
                return np.asarray(values)
    return None


def _measure(
    block: Block, _: np.ndarray, *, genes: np.ndarray, mitochondria: np.ndarray, base: float | None
) -> np.ndarray:
    block = block if base is None else without_logarithms(block, base)
    totals, n_genes = row_totals(block, genes)
    in_mask = row_totals(block, mitochondria)[0] if mitochondria.any() else np.zeros_like(totals)
    return np.column_stack([totals, n_genes, in_mask])
