"""Download the Deng mouse embryo data into Scanpy's data folder."""

import click
import scanpy as sc

import sc_sproga


@click.command(help=__doc__)
@click.option("--source", help="A local copy of GSE45719_RAW.tar, or the URL of a mirror.")
@click.option("--folder", default="data", show_default=True, help="Where to cache the data.")
def main(source: str | None, folder: str) -> None:
    sc.settings.datasetdir = folder
    try:
        click.echo(sc_sproga.datasets.deng(source))
    except OSError as error:
        raise click.ClickException(str(error)) from error


if __name__ == "__main__":
    main()
