"""The command line, `sc-sproga`. Scanpy is imported only once a command runs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

_FILE = click.Path(dir_okay=False, path_type=Path)


@contextmanager
def _one_line_messages() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        click.echo(f"Warning: {' '.join(str(message).split())}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("ignore", FutureWarning)  # of other libraries, and not about the data
        try:
            yield
        except (ValueError, KeyError, TypeError, OSError, MemoryError) as error:
            message = error.args[0] if isinstance(error, KeyError) else str(error)
            raise click.ClickException(
                " ".join(str(message).split()) or "Out of memory."
            ) from error


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sc-sproga")
def main() -> None:
    """Sparse convex clustering of single cells."""


@main.command()
@click.option(
    "-o", "--output", type=_FILE, default="sproga_demo.png", show_default=True, help="The picture."
)
def demo(output: Path) -> None:
    """Cluster the 700 PBMCs that come with Scanpy, and save a picture."""
    from .commands import run_demo

    with _one_line_messages():
        run_demo(output)


@main.command()
@click.argument("source", metavar="INPUT", type=click.Path(exists=True, path_type=Path))
@click.option("-o", "--output", type=_FILE, required=True, help="The .h5ad file to write.")
@click.option("--labels", type=_FILE, help="Also write a CSV of each cell's cluster.")
@click.option("--genes", type=_FILE, help="Also write a CSV of the selected genes.")
@click.option(
    "--plots",
    type=click.Path(file_okay=False, path_type=Path),
    help="Also write PNGs to this folder.",
)
@click.option("-r", "--resolution", type=float, help="Higher gives more clusters.  [default: 1]")
@click.option("-k", "--n-clusters", type=int, help="The exact number of clusters.")
@click.option("--n-genes", type=int, help="How many genes to select.  [default: by BIC]")
@click.option("--n-neighbors", type=int, help="The size of a neighbourhood.  [default: 15]")
@click.option("--min-cluster-size", type=int, help="Smaller groups join their neighbours.")
@click.option("--use-rep", help="An embedding stored in INPUT, or X for the joint problem.")
@click.option("--key-added", default="sproga", show_default=True, help="The name of the result.")
@click.option(
    "--normalize/--no-normalize",
    default=None,
    help="Whether to normalise and take logarithms.  [default: only raw counts]",
)
@click.option(
    "--genes-in-rows/--cells-in-rows",
    default=None,
    help="What the rows of a table are.  [default: cells, unless the names say otherwise]",
)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of a table.")
@click.option("--genome", help="Which genome to take from a 10x HDF5 file with several.")
def cluster(**options: Any) -> None:
    """Cluster the cells in INPUT.

    INPUT is .h5ad, Zarr, 10x HDF5, a 10x Matrix Market folder, or delimited text, gzipped or not.
    It may hold up to 200 million cells, 10 million genes and 200 billion values, as far as memory
    allows.
    """
    from .commands import run_cluster

    with _one_line_messages():
        run_cluster(**options)
