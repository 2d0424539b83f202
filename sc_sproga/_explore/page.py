"""`explore`."""

import json
from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.slots import check_anndata, lookup
from .._adata.wording import option
from .._io.atomic import check_writable, replacing
from .._io.feature_lists import FeatureList, with_files_read
from .._result.read import StoredResult
from .._result.schema import ReportDefaults
from .content import content_of


@takes_accessors
def explore(
    adata: AnnData,
    path: str | PathLike[str],
    *,
    key: str = "sproga",
    by: str | Sequence[str] | None = None,
    condition: str | None = None,
    genes: FeatureList | None = None,
    title: str | None = None,
    encoding: str | None = None,
) -> None:
    """Write one HTML page on which a reader divides, reads and names the clusters.

    The page needs no server, and loads nothing from elsewhere. Its reader downloads a table of
    names, which :func:`sc_sproga.tl.annotate` takes. The page holds the values of single cells,
    in genes and in the columns of `obs`, so share it as you would share the data. `adata` is not
    changed. See :doc:`explore`.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`. Without a map of that run, one is made.
    path
        The file to write.
    key
        The `key_added` of the result.
    by
        Columns of `obs` to describe each cluster by, beside its samples. By default those of the
        command's `--by`, if that made the result.
    condition
        The column of `obs` with each sample's condition. The clusters' shares are then shown by
        condition, and those of the stored clusters are tested as in
        :func:`sc_sproga.get.abundance`. By default that of the command's `--condition`.
    genes
        Genes to show cell by cell, beside the variable genes and the markers: names, patterns or a
        file, as in :func:`sc_sproga.pp.prepare`. All other genes show by cluster.
    title
        The heading. By default the name of the file.
    encoding
        That of a file in `genes`, where the guess is wrong.

    Examples
    --------
    >>> sc_sproga.explore(adata, "explore.html", condition="condition", genes=["CD4", "CD8A"])
    """
    check_anndata(adata)
    stored, path = StoredResult.open(adata, key), Path(path).expanduser()
    stored.slot("obs")
    check_writable(path)
    if adata.isbacked and path.exists() and path.samefile(adata.filename):
        raise ValueError(f"{path} is the file that backs adata. Pick another name for the page.")
    remembered = stored.record.report or ReportDefaults()
    if by is None:
        by = [str(name) for name in remembered.by if name in adata.obs]
    if condition is None and remembered.condition in adata.obs:
        condition = remembered.condition
    sample = remembered.sample if remembered.sample in adata.obs else None
    by = [by] if isinstance(by, str) else list(by)
    for column in by:
        lookup(adata, "obs", column, option("by"))
    if condition is not None:
        lookup(adata, "obs", condition, option("condition"))

    with announced("writing the page"):
        study, by_cell = content_of(stored, by, condition, sample, with_files_read(genes, encoding))
        html = _html(path.stem if title is None else str(title), key, study, by_cell)
    with replacing(path) as temporary:
        temporary.write_text(html, "utf-8", "backslashreplace")


def _html(title: str, key: str, study: str, by_cell: dict[str, Any] | None) -> str:
    """An import map gives each script its name, so the modules need no bundler."""
    folder = files(__package__) / "scripts"
    modules = {
        f"explore/{script.name}": "data:text/javascript;base64,"
        + b64encode(script.read_bytes()).decode()
        for script in sorted(folder.iterdir(), key=lambda script: script.name)
        if script.name.endswith(".js")
    }
    scripts = {"imports": json.dumps({"imports": modules}), "start": 'import "explore/main.js";'}
    templates = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined
    )
    return templates.get_template("template.html").render(
        scripts,
        hashes=[b64encode(sha256(text.encode()).digest()).decode() for text in scripts.values()],
        title=title,
        key=key,
        study=study,
        by_cell=json.dumps(by_cell, separators=(",", ":")),
        version=version("sc-sproga"),
    )
