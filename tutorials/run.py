"""Run the tutorials, and store their output in them: `python tutorials/run.py [NAME]...`."""

import os
from pathlib import Path

import click
import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--check", is_flag=True, help="Only run them; leave the files as they are.")
@click.option("--no-download", is_flag=True, help="Use only data that is at hand.")
def main(names: tuple[str, ...], check: bool, no_download: bool) -> None:
    if no_download:
        os.environ["SC_SPROGA_NO_DOWNLOAD"] = "1"
    if "SC_SPROGA_DATA" in os.environ:  # the notebooks run in their own folder
        os.environ["SC_SPROGA_DATA"] = str(Path(os.environ["SC_SPROGA_DATA"]).resolve())
    for name in names or NAMES:
        path = FOLDER / f"{name}.ipynb"
        notebook = nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": str(FOLDER)}}
        NotebookClient(notebook, timeout=None, record_timing=False, resources=resources).execute()
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if cell.cell_type == "code":  # bars and warnings would carry local paths and timings
                cell.outputs = [output for output in cell.outputs if not _is_transient(output)]
        if not check:
            nbformat.write(notebook, path)
        click.echo(f"Ran {name}.")


def _is_transient(output: nbformat.NotebookNode) -> bool:
    is_widget = any("widget" in kind for kind in output.get("data", {}))
    return is_widget or output.get("name") == "stderr"


if __name__ == "__main__":
    main()
