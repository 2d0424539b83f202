"""Download the 68k PBMCs and their labels into Scanpy's data folder."""

import click
import scanpy as sc

import sc_sproga


@click.command(help=__doc__)
@click.option("--source", help="A local copy of the 10x archive, or the URL of a mirror.")
@click.option("--labels", help="Likewise for 68k_pbmc_barcodes_annotation.tsv.")
@click.option("--folder", default="data", show_default=True, help="Where to cache the data.")
def main(source: str | None, labels: str | None, folder: str) -> None:
    sc.settings.datasetdir = folder
    try:
        click.echo(sc_sproga.datasets.pbmc68k(source, labels))
    except OSError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
