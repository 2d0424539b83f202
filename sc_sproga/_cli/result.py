"""A finished result: the summary that the command prints, and its tables."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from anndata import AnnData

from .. import get
from .._adata.matrix.expression import gene_names
from .._groups.grouping import MOST_GROUPS
from .._result.read import StoredResult
from ..core import checks
from ..get._abundance import describe_differences
from .journal import echo

_MOST_CLUSTERS_LISTED = 50
_MARKER_COLUMNS = ["cluster", "gene", "score", "logfoldchange", "share_inside", "share_outside"]


@dataclass
class Result:
    adata: AnnData
    key: str = "sproga"
    symbols: str | None = None
    by: Sequence[str] = ()
    condition: str | None = None
    sample: str | None = None

    @property
    def n_clusters(self) -> int:
        return int(self.adata.obs[self.key].nunique())

    @property
    def can_be_compared(self) -> bool:
        return 1 < self.n_clusters <= MOST_GROUPS

    @cached_property
    def abundance(self) -> pd.DataFrame:
        assert self.condition is not None
        return get.abundance(self.adata, self.condition, self.sample, self.key)

    def label_table(self) -> pd.DataFrame:
        obs = self.adata.obs
        columns = {"cluster": obs[self.key], "attached": obs[f"{self.key}_attached"]}
        values = {name: column.to_numpy() for name, column in columns.items()}
        return pd.DataFrame({"cell": self.adata.obs_names, **values})

    def marker_table(self) -> pd.DataFrame:
        """A lone cluster has no markers, and gets the header alone."""
        if self.n_clusters == 1:
            return pd.DataFrame(columns=_MARKER_COLUMNS)
        return get.markers(self.adata, self.key, rank_by="specificity", gene_symbols=self.symbols)

    def gene_table(self) -> pd.DataFrame:
        table = get.genes(self.adata, key=self.key)
        if self.symbols is not None:
            columns = self.adata.var_names.get_indexer(table["gene"])
            table["symbol"] = gene_names(self.adata, self.symbols)[columns]
        return table

    def split_table(self) -> pd.DataFrame:
        return get.splits(self.adata, self.by, self.key, gene_symbols=self.symbols)


def print_summary(result: Result) -> None:
    adata, key = result.adata, result.key
    n_genes = adata.var[f"{key}_selected"].sum()
    echo(f"{StoredResult.open(adata, key).input_summary}.")
    echo(f"Found {result.n_clusters:,} clusters, and {n_genes:,} genes that separate them.")
    if result.n_clusters > MOST_GROUPS:
        echo(f"They are not listed, since at most {MOST_GROUPS:,} can be compared.")
    if not result.can_be_compared:
        return
    with warnings.catch_warnings(action="ignore"), checks.noting_warnings() as noted:
        table = get.clusters(adata, key, gene_symbols=result.symbols)
    echo("cluster    cells  markers")
    for name, row in table[:_MOST_CLUSTERS_LISTED].iterrows():
        echo(f"{name:>7} {row['n_cells']:>8,}  {row['markers']}")
        for flag in filter(None, row["flags"].split("; ")):
            echo(f"{'':18}! {flag}")
    if len(rest := table[_MOST_CLUSTERS_LISTED:]):
        n_flagged = (rest["flags"] != "").sum()
        echo(f"{len(rest):,} smaller clusters are not listed, of which {n_flagged:,} carry a flag.")
    for warning in noted:  # these warnings are about the table, so they come after it
        echo(warning)
    echo(f"Checks that were not made: {table['not_checked'].iloc[0]}.")
    if result.condition is not None:
        for sentence in describe_differences(result.abundance):
            echo(sentence)
