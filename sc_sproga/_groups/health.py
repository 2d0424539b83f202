"""The quality of the cells in each group and each sample, and which of them look damaged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .._adata.features import LEAST_GENES, gene_expression
from .._adata.matrix.values import Contents, describe
from .._adata.quality import Quality
from ..core.evidence.artefacts import gene_limit, mitochondrial_limit
from .grouping import Grouping

MEDIANS = ("median_counts", "median_genes", "median_pct_mito")


@dataclass(frozen=True)
class Health:
    """The quality of the cells that have a label."""

    grouping: Grouping
    measures: pd.DataFrame
    """A column for each of `MEDIANS`, which is missing where the values do not allow it."""
    contents: Contents | None
    """What `X` holds, if there is an `X`."""
    n_genes: int
    has_genes: bool
    """Whether the features are genes, and not a cytometer's markers or an embedding."""

    @classmethod
    def of(cls, grouping: Grouping) -> Self:
        adata = grouping.adata
        contents = None if adata.X is None else describe(adata)
        n_genes, has_counts = adata.n_vars, False
        if contents is not None:
            n_genes = int(gene_expression(contents.features).sum())
            has_counts = contents.of_counts is not None and contents.of_counts.kind != "linear"
        has_genes = has_counts or max(n_genes, adata.n_vars) >= LEAST_GENES
        found = Quality.of(adata, contents) if has_genes else Quality()
        measures = pd.DataFrame(
            {
                name: np.nan if column is None else column[grouping.cells].astype(np.float64)
                for name, column in zip(MEDIANS, found, strict=True)
            },
            range(len(grouping.codes)),
        )
        return cls(grouping, measures, contents, n_genes, has_genes)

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
