"""The command line, `sc-sproga`. Scanpy is imported only once a command runs."""

import gc
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from .explore import explore
from .journal import one_line_messages

_FILE = click.Path(dir_okay=False, path_type=Path)
_INPUT = click.Path(exists=True, path_type=Path)

_BY = click.option(
    "--by",
    metavar="COLUMN",
    multiple=True,
    help="Describe the clusters by this column of obs, and say how much of each split it explains.",
)
_CONDITION = click.option(
    "--condition",
    metavar="COLUMN",
    help="Compare the clusters' shares between the samples' conditions in this column of obs.",
)
_SAMPLE = click.option(
    "--sample",
    metavar="COLUMN",
    help="The column of obs with the independent samples.  [default: the one that clearly is]",
)
_ENCODING = click.option(
    "--encoding",
    help="The encoding of every text file, such as cp1250.  [default: Unicode, or a guess]",
)


class _NamedPath(click.ParamType):
    """A path, or NAME=PATH. A file that has = in its own name is a path."""

    name = "input"

    def convert(self, value: Any, option: Any, context: Any) -> Path | tuple[str, Path]:
        name, _, path = str(value).partition("=")
        if name and path and not Path(value).exists():
            return name, _INPUT.convert(Path(path).expanduser(), option, context)
        return _INPUT.convert(value, option, context)  # type: ignore[no-any-return]


def _resolution(context: click.Context, option: click.Parameter, text: Any) -> Any:
    return text if text in (None, "auto") else click.FLOAT.convert(text, option, context)


@contextmanager
def _importing() -> Iterator[None]:
    """Import faster, by keeping the garbage collector off the libraries' long-lived objects."""
    is_first = "anndata" not in sys.modules and gc.isenabled()
    if is_first:
        gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
            gc.enable()


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sc-sproga")
def main() -> None:
    """Sparse convex clustering of single cells."""
    # Redirected output on Windows has a code page that lacks most letters.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


main.add_command(explore)


@main.command()
@click.option(
    "-o", "--output", type=_FILE, default="sproga_demo.png", show_default=True, help="The picture."
)
def demo(output: Path) -> None:
    """Cluster Scanpy's 700 PBMCs, and save a picture, a report and a page to explore."""
    from .commands import run_demo

    with one_line_messages() as journal:
        run_demo(output, journal)


@main.command()
@click.argument("source", metavar="RESULT", type=_INPUT)
@click.option("-o", "--output", type=_FILE, required=True, help="The HTML file to write.")
@click.option("--key", default="sproga", show_default=True, help="The name of the result.")
@click.option("--groupby", metavar="COLUMN", help="Any labels in obs, in place of the clusters.")
@click.option("--gene-symbols", metavar="COLUMN", help="The column of var that names genes.")
@click.option(
    "--exclude",
    metavar="NAMES|PATTERN|FILE",
    multiple=True,
    help="Genes not to show as markers, such as '^RP[LS]'.",
)
@_BY
@_CONDITION
@_SAMPLE
@click.option("--title", help="The heading.  [default: the name of the file]")
@click.option(
    "--names",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A table with the columns cluster, name and, optionally, parent, as for tl.annotate.",
)
@_ENCODING
def report(**options: Any) -> None:
    """Write the report of a stored RESULT, as one HTML file.

    --by, --condition and --sample are those of the run, unless given here.
    """
    from .commands import run_report

    with one_line_messages() as journal:
        run_report(journal, **options)


@main.command()
@click.argument("source", metavar="INPUT", type=_NamedPath())
@click.argument("more_sources", metavar="[INPUT]...", nargs=-1, type=_NamedPath())
@click.option("-o", "--output", type=_FILE, required=True, help="The .h5ad file to write.")
@click.option("--report", type=_FILE, help="Also write a report, as one HTML file.")
@click.option("--markers", type=_FILE, help="Also write a CSV of each cluster's markers.")
@click.option("--labels", type=_FILE, help="Also write a CSV of each cell's cluster.")
@click.option("--genes", type=_FILE, help="Also write a CSV of the selected genes.")
@click.option(
    "--plots",
    type=click.Path(file_okay=False, path_type=Path),
    help="Also write PNGs to this folder.",
)
@click.option("--umap", is_flag=True, help="Also store a map of the cells, as obsm['X_umap'].")
@click.option("--splits", type=_FILE, help="Also write a CSV of the evidence for each split.")
@click.option("--abundance", type=_FILE, help="Also write a CSV of the tests of --condition.")
@_BY
@_CONDITION
@_SAMPLE
@click.option(
    "-r",
    "--resolution",
    metavar="auto|NUMBER",
    callback=_resolution,
    help="auto finds the distinct populations; a higher number gives more clusters.  [default: 1]",
)
@click.option("-k", "--n-clusters", type=int, help="The exact number of clusters.")
@click.option(
    "--subcluster", is_flag=True, help="Also divide each cluster where subtypes stand apart."
)
@click.option(
    "--batch-key",
    metavar="COLUMN",
    multiple=True,
    help="Take out the offsets between the batches in this column of obs, such as sample.",
)
@click.option(
    "--metadata",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A table of samples or of cells, to join to obs.",
)
@click.option(
    "--join-on",
    metavar="COLUMN",
    multiple=True,
    help="The column of --metadata that holds the samples or cells.  [default: by its header]",
)
@click.option(
    "--exclude",
    metavar="NAMES|PATTERN|FILE",
    multiple=True,
    help="Features that must not shape the clusters, such as 'MT-*,RPL*' or '^TR[AB]V'.",
)
@click.option(
    "--features",
    metavar="NAMES|PATTERN|FILE",
    multiple=True,
    help="The features to cluster on.  [default: the 2,000 most variable]",
)
@click.option(
    "--keep-receptors",
    is_flag=True,
    help="Let the variable segments of B- and T-cell receptors shape the clusters.",
)
@click.option("--n-genes", type=int, help="How many genes to select.  [default: by BIC]")
@click.option("--n-neighbors", type=int, help="The size of a neighbourhood.  [default: 15]")
@click.option("--min-cluster-size", type=int, help="Smaller groups join their neighbours.")
@click.option("--use-rep", help="An embedding stored in INPUT, or X for the joint problem.")
@click.option("--key-added", default="sproga", show_default=True, help="The name of the result.")
@click.option(
    "--normalize/--no-normalize",
    default=None,
    help="Whether to normalise and take logarithms.  [default: for counts, TPM and RPKM]",
)
@click.option(
    "--genes-in-rows/--cells-in-rows",
    default=None,
    help="What the rows of a table or Matrix Market file are.  [default: by their names]",
)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of a table.")
@click.option("--genome", help="Which genome to take from a 10x HDF5 file with several.")
@click.option(
    "--feature-type", help="Which features to take, such as Antibody or Peaks.  [default: genes]"
)
@click.option(
    "--min-counts", type=click.FloatRange(0), help="Leave out barcodes with fewer counts."
)
@click.option("--min-genes", type=click.IntRange(0), help="Leave out barcodes with fewer genes.")
@click.option(
    "--max-mito",
    type=click.FloatRange(0, 100),
    metavar="PERCENT",
    help="Leave out barcodes with a higher share of mitochondrial counts.",
)
@click.option(
    "--gene-symbols",
    metavar="COLUMN",
    help="The column of var that names genes.  [default: a usual one]",
)
@_ENCODING
def cluster(**options: Any) -> None:
    """Cluster the cells of one INPUT, or of several as one study.

    An INPUT is .h5ad, Zarr, loom, 10x HDF5, a Matrix Market file or its folder, or delimited text,
    gzipped or not. NAME=PATH gives a sample its name. Together they may hold up to 200 million
    cells, 10 million genes and 200 billion values, as far as memory allows.
    """
    with _importing():
        from .commands import run_cluster

    with one_line_messages() as journal:
        run_cluster(journal, **options)
