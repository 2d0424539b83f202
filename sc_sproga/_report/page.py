"""`report`."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from math import isfinite
from os import PathLike
from pathlib import Path

import matplotlib.pyplot as plt
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .._adata.accessors import takes_accessors
from .._adata.reporting import announced
from .._adata.result.maps import coordinates
from .._adata.result.read import StoredResult
from .._adata.slots import check_anndata, lookup
from .._adata.wording import option
from .._io.atomic import check_writable, replacing
from .analysis import Analysis
from .findings import findings, log_of, warnings_of
from .methods import CITATION, methods
from .sections import sections


@takes_accessors
def report(
    adata: AnnData,
    path: str | PathLike[str],
    *,
    key: str = "sproga",
    by: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    condition: str | None = None,
    title: str | None = None,
    basis: str | None = None,
) -> None:
    """Write a result as one HTML file, which loads nothing from elsewhere and has no scripts.

    It opens with what was found. The map, the clusters with their markers and flags, the
    conditions, each sample's quality, the tree and a paragraph for a paper's methods follow.
    `adata` is not changed.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`. The
        samples are those of `obs["sample"]`, else of `batch_key`, else of a column such as "batch".
    path
        The file to write.
    key
        The `key_added` of the result.
    by
        Further columns of `obs` to describe the clusters by, and to mark in the tree. By default
        those of the command's `--by`, if that made the result.
    gene_symbols
        A column of `var` to name genes by.
    condition
        The column of `obs` with each sample's condition, to compare the clusters' shares as
        :func:`sc_sproga.get.abundance` does. By default that of the command's `--condition`.
    title
        The heading. By default the name of the file.
    basis
        The map in `obsm` to draw. By default a stored one that shows this run's neighbours, or else
        one that :func:`sc_sproga.tl.umap` would make.

    Examples
    --------
    >>> sc_sproga.report(adata, "report.html", condition="condition", title="Blood cells")
    """
    check_anndata(adata)
    stored, path = StoredResult.open(adata, key), Path(path).expanduser()
    check_writable(path)
    if adata.isbacked and path.exists() and path.samefile(adata.filename):
        raise ValueError(f"{path} is the file that backs adata. Pick another name for the report.")
    remembered = stored.record.get("report", {})
    if by is None:
        by = [str(name) for name in remembered.get("by", ()) if name in adata.obs]
    if condition is None and remembered.get("condition") in adata.obs:
        condition = str(remembered["condition"])
    columns = [by] if isinstance(by, str) else list(by)
    for column in columns:
        lookup(adata, "obs", column, option("by"))
    if basis is not None:
        coordinates(adata, basis)
    with announced("writing the report"), _own_style():
        analysis = Analysis.of(stored, condition, gene_symbols)
        content = sections(analysis, columns, gene_symbols, basis) | {
            "title": path.stem if title is None else str(title),
            "warnings": warnings_of(analysis),
            "findings": list(findings(analysis)),
            "methods": methods(analysis),
            "citation": CITATION,
            "log": list(log_of(stored)),
            "version": version("sc-sproga"),
        }
    templates = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.tests["known"] = isfinite
    with replacing(path) as temporary:
        html = templates.get_template("template.html").render(content)
        temporary.write_text(html, "utf-8", "backslashreplace")


@contextmanager
def _own_style() -> Iterator[None]:
    """The page is white, whatever style the caller has set for matplotlib."""
    with plt.style.context("default"), plt.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have such names in full
        yield
