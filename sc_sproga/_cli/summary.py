"""The clusters, as the command prints them."""

import numpy as np

from .._adata.groups.flags import Flags
from .._adata.groups.grouping import MOST_GROUPS
from ..get._abundance import describe_differences
from .journal import echo
from .result import Result

_MOST_CLUSTERS_LISTED = 50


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
