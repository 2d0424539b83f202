"""A finished result: the summary that the command prints, and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get
from .._adata.matrix.expression import gene_names
from .._adata.result.read import StoredResult
from .._groups.flags import Flags
from .._groups.grouping import MOST_GROUPS, Grouping
from .._groups.markers import DEFAULT_N_MARKERS, Markers
from ..get._abundance import describe_differences
from .journal import echo

_MOST_CLUSTERS_LISTED = 50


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


def print_summary(result: Result) -> None:
    stored = result.stored
    names, sizes = stored.clusters.names, np.bincount(stored.clusters.labels)
    n_genes = stored.genes.selected.sum()
    echo(f"{stored.input_summary}.")
    echo(f"Found {len(sizes):,} clusters, and {n_genes:,} genes that separate them.")
    if len(names) > MOST_GROUPS:
        echo(f"They are not listed, since at most {MOST_GROUPS:,} can be compared.")
        return
    markers = result.markers
    flags = Flags(markers)
    echo("cluster    cells  markers")
    for cluster, name in enumerate(names[:_MOST_CLUSTERS_LISTED]):
        echo(f"{name:>7} {sizes[cluster]:>8,}  {markers.text(cluster, 5)}")
        for flag in flags.of_groups[cluster]:
            echo(f"{'':18}! {flag}")
    if (n_more := len(names) - _MOST_CLUSTERS_LISTED) > 0:
        n_flagged = sum(map(bool, flags.of_groups[_MOST_CLUSTERS_LISTED:]))
        echo(f"{n_more:,} smaller clusters are not listed, of which {n_flagged:,} carry a flag.")
    if damage := flags.damage_text:
        echo(f"{damage} --max-mito and --min-genes leave them out.")
    echo(f"Checks that were not made: {flags.not_made_text}.")
    if result.condition is not None and len(names) > 1:
        for sentence in describe_differences(result.abundance):
            echo(sentence)
