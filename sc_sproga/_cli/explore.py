"""The command `sc-sproga explore`. Scanpy is imported only once it runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .journal import echo, one_line_messages

if TYPE_CHECKING:
    from anndata import AnnData


@click.command()
@click.argument("source", metavar="RESULT", type=click.Path(exists=True, path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The HTML file to write.",
)
@click.option("--key", default="sproga", show_default=True, help="The name of the result.")
@click.option(
    "--by", metavar="COLUMN", multiple=True, help="Describe the clusters by this column of obs."
)
@click.option(
    "--condition",
    metavar="COLUMN",
    help="Show the clusters' shares by the samples' conditions in this column of obs.",
)
@click.option(
    "--genes",
    metavar="NAMES|PATTERN|FILE",
    multiple=True,
    help="Genes to show cell by cell, beside the variable genes and the markers.",
)
@click.option("--encoding", help="That of a file of --genes.  [default: Unicode, or a guess]")
@click.option("--title", help="The heading.  [default: the name of the file]")
def explore(
    source: Path,
    output: Path,
    key: str,
    by: Sequence[str],
    genes: Sequence[str],
    encoding: str | None,
    **options: Any,
) -> None:
    """Write a page on which to divide, read and name the clusters of a stored RESULT.

    The page is one HTML file, works offline, and holds the values of single cells. --by and
    --condition are those of the run, unless given here.
    """
    from .._io.atomic import check_writable
    from .._io.feature_lists import files_among, read_items
    from .._io.read import read_input
    from .outputs import check_not_input

    with one_line_messages():
        check_writable(output)
        check_not_input(output, [source, *files_among(genes)])
        wanted = read_items(genes, encoding) if genes else None
        adata = read_input(source).adata
        if key not in adata.uns or key not in adata.obs:
            raise ValueError(
                f"{source} holds no result {key!r}. Pass the output of sc-sproga cluster, and with "
                "--key any --key-added of that run."
            )
        write_page(adata, output, key=key, by=by or None, genes=wanted, **options)


def write_page(adata: "AnnData", path: Path, **options: Any) -> None:
    from .. import _explore

    _explore.explore(adata, path, **options)
    echo(f"Wrote {path}.")
