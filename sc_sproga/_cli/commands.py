"""What the commands do."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from anndata import AnnData

from .. import pl, tl
from .._adata.groups.grouping import Grouping
from .._adata.groups.markers import Markers
from .._adata.matrix.expression import gene_names
from .._adata.slots import check_destination, lookup
from .._io.annotations import symbol_column
from .._io.atomic import check_writable
from .._io.read import read_input
from .._io.reading import Options
from ..core.clustering import Request
from .outputs import Outputs, save_figure
from .preparing import keep_cells, prepare_values, set_aside_namesakes

_MOST_CLUSTERS_LISTED = 50


def run_demo(output: Path) -> None:
    check_writable(output)
    plt.switch_backend("agg")
    adata = sc.datasets.pbmc68k_reduced()
    click.echo(f"Clustering {adata.n_obs} PBMCs. The first run compiles for about half a minute.")
    tl.sproga(adata, "auto")
    _print_summary(adata, "sproga", None)
    click.echo(
        "These are the populations that the data sets apart. For subtypes, go finer with "
        "tl.split or tl.cut."
    )
    pl.embedding(adata, "umap", reference="bulk_labels", show=False)
    save_figure(output)


def run_cluster(
    *,
    source: Path,
    normalize: bool | None,
    min_counts: float | None,
    min_genes: int | None,
    gene_symbols: str | None,
    by: Sequence[str],
    **arguments: Any,
) -> None:
    """The other `arguments` are the fields of `Outputs` and `Options`, and those of `tl.sproga`."""
    outputs = Outputs(*(arguments.pop(name) for name in Outputs._fields))
    flags = {name: arguments.pop(name) for name in Options._fields}
    key = arguments["key_added"]
    Request.checked(arguments["resolution"], arguments["n_clusters"], None, None)
    check_destination(None, key)
    outputs.check(source)
    if by and not (outputs.splits or outputs.plots):
        raise ValueError(
            "--by adds to the table of splits and the tree. Pass --splits or --plots too."
        )

    adata, kind, notes, n_empty = read_input(source, **flags)
    _say(notes)
    n_read = adata.n_obs
    adata, notes = keep_cells(adata, n_empty, min_counts, min_genes)
    _say(notes)
    click.echo(f"Read {adata.n_obs:,} cells and {adata.n_vars:,} genes from {source} ({kind}).")
    if outputs.output.resolve() == source.resolve() and (
        adata.n_obs < n_read or flags["feature_type"]
    ):
        raise ValueError(
            f"Writing over {source} would lose what was left out. Pick another name for -o."
        )
    for column in by:
        lookup(adata, "obs", column, "--by")
    symbols = _symbol_column(adata, gene_symbols)
    click.echo(prepare_values(adata, normalize))
    _say(list(set_aside_namesakes(adata, key)))
    outputs.check_space(adata)

    tl.sproga(adata, **arguments)
    if adata.uns[key]["tree"]["n_distinct"] == 1:
        raise ValueError(
            "All cells are the same in what was clustered: a stored embedding, the genes marked "
            "highly_variable, or the genes that the penalty left. Name another with --use-rep, or "
            "remove that annotation."
        )
    _print_summary(adata, key, symbols)
    outputs.write(adata, key, symbols, by)


def _say(notes: list[str]) -> None:
    for note in dict.fromkeys(notes):
        click.echo(note)


def _symbol_column(adata: AnnData, given: str | None) -> str | None:
    """The column of `var` to name genes by: the one given, or a usual one that adds something."""
    if given is not None:
        lookup(adata, "var", given, "--gene-symbols")
        return given
    found = symbol_column(adata.var)
    if found is None or (gene_names(adata, found) == adata.var_names).mean() > 0.5:
        return None
    click.echo(f"Naming genes by var[{found!r}]. --gene-symbols picks another column.")
    return str(found)


def _print_summary(adata: AnnData, key: str, symbols: str | None) -> None:
    grouping = Grouping.checked(adata, key, least=1)
    markers, sizes = Markers.of(grouping, symbols), np.bincount(grouping.codes)
    n_selected = adata.var[f"{key}_selected"].sum()
    click.echo(f"{adata.uns[key]['input']['summary']}.")
    click.echo(f"Found {len(sizes):,} clusters, and {n_selected:,} genes that separate them.")
    click.echo("cluster    cells  markers")
    for cluster, name in enumerate(grouping.names[:_MOST_CLUSTERS_LISTED]):
        click.echo(f"{name:>7} {sizes[cluster]:>8,}  {markers.text(cluster, 5)}")
