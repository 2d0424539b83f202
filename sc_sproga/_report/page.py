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
from .._adata.features import symbols_to_show
from .._adata.reporting import announced
from .._adata.slots import check_anndata, lookup, table_of
from .._adata.wording import option, percent
from .._groups.grouping import Grouping
from .._groups.samples import labels_of
from .._io.atomic import check_writable, replacing
from .._io.feature_lists import FeatureList, with_files_read
from .._result.maps import coordinates
from .._result.read import StoredResult
from .._result.schema import DEFAULT_KEY, ReportDefaults, is_result
from ..core import checks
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
    groupby: str | None = None,
    sample: str | None = None,
    exclude: FeatureList | None = None,
    encoding: str | None = None,
) -> None:
    """Write a result as one HTML file, which loads nothing from elsewhere and has no scripts.

    It opens with what was found. The map, the clusters with their markers and flags, the
    subtypes, the conditions, each sample's quality, the tree and a paragraph for a paper's methods
    follow. `adata` is not changed.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`, or with the labels of `groupby`.
    path
        The file to write.
    key
        The `key_added` of the result.
    by
        Further columns of `obs` to describe the clusters by, and to mark in the tree. By default
        those of the command's `--by`, if that made the result.
    gene_symbols
        A column of `var` to name genes by. By default one with a usual name, such as
        `feature_name`, if `var_names` are identifiers.
    condition
        The column of `obs` with each sample's condition, to compare the clusters' shares as
        :func:`sc_sproga.get.abundance` does. By default that of the command's `--condition`.
    title
        The heading. By default the name of the file.
    basis
        The map in `obsm` to draw. By default a stored one that shows this run's neighbours, or else
        one that :func:`sc_sproga.tl.umap` would make.
    groupby
        Any column of labels in `obs`, in place of the clusters of `key`.
    sample
        The column of `obs` with the samples, as in :func:`sc_sproga.get.abundance`. By default that
        of the command's `--sample`, else by the same rule.
    exclude
        Genes not to show as markers, as in :func:`sc_sproga.get.markers`.
    encoding
        That of a file in `exclude`, where the guess is wrong.

    Examples
    --------
    >>> sc_sproga.report(adata, "report.html", condition="condition", title="Blood cells")
    """
    check_anndata(adata)
    has_run = groupby is None or key != DEFAULT_KEY or is_result(adata, key)
    stored, path = StoredResult.open(adata, key) if has_run else None, Path(path).expanduser()
    if stored is not None and groupby is None:
        stored.slot("obs")
    grouping = Grouping.checked(adata, key if groupby is None else groupby, 1, key)
    check_writable(path)
    if adata.isbacked and path.exists() and path.samefile(adata.filename):
        raise ValueError(f"{path} is the file that backs adata. Pick another name for the report.")
    remembered = (stored.record.report if stored else None) or ReportDefaults()
    if by is None:
        by = [str(name) for name in remembered.by if name in adata.obs]
    if condition is None and remembered.condition in adata.obs:
        condition = str(remembered.condition)
        condition = condition if len(labels_of(grouping, condition).categories) > 1 else None
    if sample is None and remembered.sample in adata.obs:
        sample = remembered.sample
    if sample is not None:
        lookup(adata, "obs", sample, option("sample"))
    columns = [by] if isinstance(by, str) else list(by)
    for column in columns:
        lookup(adata, "obs", column, option("by"))
    if gene_symbols is None:
        gene_symbols = symbols_to_show(table_of(adata, "var"))
    if basis is not None:
        coordinates(adata, basis)
    exclude = with_files_read(exclude, encoding)
    with announced("writing the report"), _own_style():
        analysis = Analysis.of(grouping, condition, sample, gene_symbols, exclude)
        with checks.noting_warnings() as noted:
            content = sections(analysis, columns, gene_symbols, basis)
        content |= {
            "title": path.stem if title is None else str(title),
            "warnings": warnings_of(analysis, noted),
            "findings": list(findings(analysis)),
            "methods": methods(analysis),
            "citation": CITATION,
            "log": list(log_of(analysis)),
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
    templates.filters["percent"] = percent
    with replacing(path) as temporary:
        html = templates.get_template("template.html").render(content)
        temporary.write_text(html, "utf-8", "backslashreplace")


@contextmanager
def _own_style() -> Iterator[None]:
    """The page is white, whatever style the caller has set for matplotlib."""
    with plt.style.context("default"), plt.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one warning of ours says that
        yield
