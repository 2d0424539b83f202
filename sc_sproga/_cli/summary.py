"""The clusters, as the command prints them."""

import numpy as np
from anndata import AnnData

from .._adata.groups.grouping import MOST_GROUPS, Grouping
from .._adata.groups.markers import Markers
from .._adata.result.read import StoredResult
from .journal import echo

_MOST_CLUSTERS_LISTED = 50


def print_summary(adata: AnnData, key: str, symbols: str | None) -> None:
    stored = StoredResult.open(adata, key)
    names, sizes = stored.clusters.names, np.bincount(stored.clusters.labels)
    n_genes = stored.genes.selected.sum()
    echo(f"{stored.input_summary}.")
    echo(f"Found {len(sizes):,} clusters, and {n_genes:,} genes that separate them.")
    if len(names) > MOST_GROUPS:
        echo(f"They are not listed, since at most {MOST_GROUPS:,} can be compared.")
        return
    markers = Markers.of(Grouping.checked(adata, key, least=1), symbols)
    echo("cluster    cells  markers")
    for cluster, name in enumerate(names[:_MOST_CLUSTERS_LISTED]):
        echo(f"{name:>7} {sizes[cluster]:>8,}  {markers.text(cluster, 5)}")
