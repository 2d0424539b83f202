"""The quality of the cells in each group and each sample, and which of them look damaged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.features import mitochondrial
from .._adata.matrix.expression import first_values, is_scaled
from .._adata.quality import COLUMNS, Quality, counts_of
from .._adata.slots import loaded, table_of
from ..core.evidence.artefacts import gene_limit, mitochondrial_limit
from ..core.genes.values import Values
from .grouping import Grouping

MEDIANS = ("median_counts", "median_genes", "median_pct_mito")
_SEURATS_COLUMNS = ("nCount_RNA", "nFeature_RNA", "percent.mt")
# Cytometers measure fewer markers than this, and embeddings have fewer dimensions.
_LEAST_GENES = 100


@dataclass(frozen=True)
class Health:
    """Over the cells that are in a group."""

    grouping: Grouping
    measures: pd.DataFrame
    """A column for each of `MEDIANS`, which is missing where the values do not allow it."""
    values: Values | None
    """Of `X`, if there is one."""
    counts: AnnData | None
    """An object whose `X` holds the counts."""
    has_genes: bool
    """Whether the features are genes, and not a cytometer's markers or an embedding."""

    @classmethod
    def of(cls, grouping: Grouping) -> Self:
        """The user's columns come first, since they may be of more genes than are left."""
        adata, values, counts = grouping.adata, None, None
        found = [_own_column(adata, names) for names in zip(COLUMNS, _SEURATS_COLUMNS, strict=True)]
        if adata.X is not None:
            values = first_values(adata.X)._replace(noted="scaled" if is_scaled(adata) else None)
            counts = counts_of(adata, values)
        n_features = max(adata.n_vars, 0 if counts is None else counts.n_vars)
        has_counts = counts is not None and first_values(counts.X).kind != "linear"
        has_genes = has_counts or n_features >= _LEAST_GENES
        if not has_genes:
            found, counts = [None] * 3, None
        elif values is not None:
            has_mitochondria = mitochondrial(
                table_of(adata if counts is None else counts, "var")
            ).any()
            can_be_measured = [counts is not None, True, has_mitochondria]
            if any(can and own is None for can, own in zip(can_be_measured, found, strict=True)):
                measured = Quality.measured(adata, values)[:3]
                found = [
                    other if own is None and can else own  # type: ignore[misc]
                    for own, other, can in zip(found, measured, can_be_measured, strict=True)
                ]
        measures = pd.DataFrame(
            {
                name: np.nan if column is None else column[grouping.cells].astype(np.float64)
                for name, column in zip(MEDIANS, found, strict=True)
            },
            range(len(grouping.codes)),
        )
        return cls(grouping, measures, values, counts, has_genes)

    def has(self, measure: str) -> bool:
        return bool(self.measures[measure].notna().any())

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The fewest genes, and the highest mitochondrial percentage, of a sound cell."""
        _, genes, mito = (self.measures[name].to_numpy() for name in MEDIANS)
        return (
            gene_limit(genes) if self.has("median_genes") else -np.inf,
            mitochondrial_limit(mito) if self.has("median_pct_mito") else np.inf,
        )

    @cached_property
    def is_damaged(self) -> np.ndarray:
        fewest, highest = self.limits
        _, genes, mito = (self.measures[name].to_numpy() for name in MEDIANS)
        return np.asarray((genes < fewest) | (mito > highest))

    def by(self, codes: np.ndarray) -> pd.DataFrame:
        """The medians, and the share of damaged cells, for each number in `codes` from 0 on."""
        is_known = self.has("median_genes") or self.has("median_pct_mito")
        table = self.measures.groupby(codes).median()
        table["share_damaged"] = (
            pd.Series(self.is_damaged).groupby(codes).mean() if is_known else np.nan
        )
        return table[table.index >= 0]


def _own_column(adata: AnnData, names: tuple[str, ...]) -> np.ndarray | None:
    """Scanpy writes zeros as the mitochondrial share where it knows no such genes."""
    for name in names:
        if name in adata.obs and (column := pd.Series(loaded(adata.obs[name]))).dtype.kind in "iuf":
            values = column.to_numpy(np.float64, na_value=np.nan)
            if np.nan_to_num(values).any():
                return np.asarray(values)
    return None
