"""`report`."""

import warnings
from collections.abc import Sequence
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .._adata.accessors import takes_accessors
from .._adata.groups.grouping import Grouping
from .._adata.groups.markers import Markers
from .._adata.groups.surroundings import Surroundings
from .._adata.labels import as_labels, without_unused
from .._adata.reporting import announced
from .._adata.result.colors import colors_of, told_apart
from .._adata.result.read import StoredResult
from .._adata.slots import check_anndata, loaded, lookup
from .._io.atomic import check_writable, replacing
from ..core import checks
from ..core.genes.presence import count_pairs
from ..get._clusters import describe_clusters, spread_over
from ..pl._colouring import Colouring
from . import pictures, words
from .layout import map_of

_SAMPLE_COLUMNS = ("sample", "batch", "sample_id", "donor", "donor_id", "orig.ident")
_MOST_SAMPLES_IN_TABLE = 60
_N_MARKERS = 6


@takes_accessors
def report(
    adata: AnnData,
    path: str | PathLike[str],
    *,
    key: str = "sproga",
    by: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
) -> None:
    """Write a result as one HTML file, which loads nothing from elsewhere and has no scripts.

    It says what was done, and shows the map, the clusters with their markers, the tree, the
    clusters' shares in each sample, and a paragraph for a paper's methods. `adata` is not changed.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`. Without a t-SNE or UMAP, one is made. The
        samples are those of `obs["sample"]`, else of `batch_key`, else of a column such as "batch".
    path
        The file to write.
    key
        The `key_added` of the result.
    by
        Further columns of `obs` to describe the clusters by, and to mark in the tree.
    gene_symbols
        A column of `var` to name genes by.
    """
    check_anndata(adata)
    stored, path = StoredResult.open(adata, key), Path(path).expanduser()
    check_writable(path)
    if adata.isbacked and path.exists() and path.samefile(adata.filename):
        raise ValueError(f"{path} is the file that backs adata. Pick another name for the report.")
    columns = [] if by is None else [by] if isinstance(by, str) else list(by)
    with announced("writing the report"), plt.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have such names in full
        content = _content(stored, columns, gene_symbols)
    templates = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with replacing(path) as temporary:
        html = templates.get_template("template.html").render(content, title=path.stem)
        temporary.write_text(html, "utf-8", "backslashreplace")


def _content(stored: StoredResult, by: list[str], symbols: str | None) -> dict[str, Any]:
    adata, key = stored.adata, stored.key
    labels = stored.labels.copy()
    labels[~stored.cells] = np.nan
    grouping = Grouping(adata, key, without_unused(labels))
    sample_column = _sample_column(stored)
    by = list(dict.fromkeys([*filter(None, [sample_column]), *by]))
    spreads = {name: spread_over(grouping, lookup(adata, "obs", name, "by")) for name in by}
    with checks.noting_warnings() as noted:
        markers = Markers.of(grouping, symbols)
        surroundings = Surroundings.of(grouping, None, None)
    layout, palette = map_of(surroundings), colors_of(adata, key)
    clusters = Colouring(
        "Clusters", grouping.codes, grouping.names, [palette[n] for n in grouping.names]
    )

    content: dict[str, Any] = {
        "n_cells": len(grouping.codes),
        "n_clusters": len(grouping.names),
        "history": words.history(stored),
        "warnings": list(dict.fromkeys(map(str, [*stored.record.get("warnings", ()), *noted]))),
        "maps": [pictures.coloured_map(layout, clusters, "auto", "The cells, by cluster")],
        "map_caption": layout.caption,
        "methods": words.methods(stored, markers),
        "citation": words.CITATION,
        "version": version("sc-sproga"),
        "clusters": None,
        "samples": None,
    }
    if len(grouping.names) > 1:
        table = describe_clusters(markers, surroundings, _N_MARKERS).reset_index()
        content["clusters"] = {
            "rows": table.assign(color=clusters.colors).to_dict("records"),
            "spreads": spreads,
            "dot_plots": list(pictures.dot_plots(markers)),
            "tree": pictures.tree(markers, key, by, symbols),
        }
    if sample_column is not None:
        samples = _samples(adata, sample_column, grouping.cells)
        place = "right margin" if len(samples.names) <= _MOST_SAMPLES_IN_TABLE else "none"
        content["maps"].append(
            pictures.coloured_map(layout, samples, place, "The cells, by sample")
        )
        counts = count_pairs(grouping.codes, samples.codes, len(samples.names))
        content["samples"] = {
            "names": samples.names,
            "sizes": counts.sum(axis=0),
            "picture": pictures.shares(counts, clusters, samples.names),
            "shares": zip(grouping.names, counts / counts.sum(axis=0), strict=True)
            if len(samples.names) <= _MOST_SAMPLES_IN_TABLE
            else None,
        }
    return content


def _sample_column(stored: StoredResult) -> str | None:
    obs = stored.adata.obs
    for name in (_SAMPLE_COLUMNS[0], *stored.batch_columns, *_SAMPLE_COLUMNS):
        if name in obs and 1 < pd.Series(loaded(obs[name])).nunique() <= len(obs) / 2:
            return name
    return None


def _samples(adata: AnnData, column: str, cells: np.ndarray) -> Colouring:
    labels = without_unused(as_labels(loaded(adata.obs[column]))[cells])
    names = [*labels.categories, "(none)"][: len(labels.categories) + labels.isna().any()]
    codes = np.where(labels.codes < 0, len(names) - 1, labels.codes.astype(np.int64))
    return Colouring(column, codes, names, told_apart([None] * len(names)))
