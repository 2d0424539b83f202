"""A finished result, with what the command was asked to show of it, and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from anndata import AnnData

from .. import get
from .._adata.groups.grouping import Grouping
from .._adata.groups.markers import DEFAULT_N_MARKERS, Markers
from .._adata.matrix.expression import gene_names
from .._adata.result.read import StoredResult


@dataclass
class Result:
    adata: AnnData
    key: str = "sproga"
    symbols: str | None = None
    by: Sequence[str] = ()
    condition: str | None = None
    sample: str | None = None

    @cached_property
    def stored(self) -> StoredResult:
        return StoredResult.open(self.adata, self.key)

    @cached_property
    def markers(self) -> Markers:
        return Markers.of(Grouping.checked(self.adata, self.key, least=1), self.symbols)

    @cached_property
    def abundance(self) -> pd.DataFrame:
        assert self.condition is not None
        assert self.sample is not None
        return get.abundance(self.adata, self.condition, self.sample, self.key)

    def label_table(self) -> pd.DataFrame:
        columns = {
            "cluster": self.stored.slot("obs"),
            "attached": self.stored.slot("obs", "_attached"),
        }
        values = {name: column.to_numpy() for name, column in columns.items()}
        return pd.DataFrame({"cell": self.adata.obs_names, **values})

    def marker_table(self) -> pd.DataFrame:
        """A lone cluster has no markers, and gets the header alone."""
        return self.markers.table(DEFAULT_N_MARKERS * (len(self.markers.grouping.names) > 1))

    def gene_table(self) -> pd.DataFrame:
        table = get.genes(self.adata, key=self.key)
        if self.symbols is not None:
            columns = self.adata.var_names.get_indexer(table["gene"])
            table["symbol"] = gene_names(self.adata, self.symbols)[columns]
        return table

    def split_table(self) -> pd.DataFrame:
        return get.splits(self.adata, self.by, self.key, gene_symbols=self.symbols)
