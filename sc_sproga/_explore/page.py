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

import numpy as np
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .._adata.accessors import takes_accessors
from .._adata.features import symbols_to_show
from .._adata.reporting import announced
from .._adata.slots import check_anndata, lookup
from .._adata.wording import option
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._groups.samples import sample_column
from .._io.atomic import check_writable, replacing
from .._io.feature_lists import FeatureList, select_features
from .._result.geometry import Geometry
from .._result.read import StoredResult
from .._result.schema import ReportDefaults
from . import cells, genes
from .facts import Facts, composition
from .nodes import NodeTree
from .packing import pack, pack_json

# Mail servers take 10 MB. The values of single cells get what all else leaves of this.
_MOST_CHARACTERS = 9_000_000
_MOST_VARIABLE_GENES = 2000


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
        study, by_cell = _content(stored, by, condition, sample, genes)
        html = _html(path.stem if title is None else str(title), key, study, by_cell)
    with replacing(path) as temporary:
        temporary.write_text(html, "utf-8", "backslashreplace")


def _content(
    stored: StoredResult,
    by: list[str],
    condition: str | None,
    sample: str | None,
    wanted: FeatureList | None,
) -> tuple[str, dict[str, Any] | None]:
    """`PackedStudy` of `scripts/study.js`, compressed; and `PackedCells`, if there are genes."""
    adata, geometry = stored.adata, Geometry(stored)
    tree = NodeTree.of(stored, geometry.divider)
    grouping = Grouping(adata, stored.key, tree.labels(tree.clusters, stored.cells), stored.key)
    facts = Facts(tree, grouping)
    facts.add_parents()
    facts.add_borders(geometry)
    test_notes: list[str] = []
    usual = sample or sample_column(adata, stored.batch_columns)
    columns = {c.name: c for c in cells.columns_of(stored, [usual, condition])}
    for argument, name in [*(("by", name) for name in by), ("condition", condition)]:
        if name is not None and name not in columns:
            raise ValueError(
                f"{option(argument)} names {name!r}, which cannot describe the clusters: it is "
                "empty, holds the clusters themselves, or has a value for nearly every cell. "
                "Pass another column."
            )
    if condition is not None:
        sample, test_notes = facts.add_tests(condition, sample)
    sample = sample or usual
    described_by = [columns[name] for name in by if name not in (sample, condition)]
    drawn = cells.drawn_cells(stored, tree.leaf_of_cell, len(columns))
    content: dict[str, Any] = {
        "identity": stored.identity,
        "leafOfCell": pack(tree.leaf_of_cell[drawn], "<u2"),
        "maps": list(cells.maps_of(geometry, drawn)),
        "columns": [column.packed(drawn) for column in columns.values()],
        "measures": facts.add_medians([c for c in described_by if not c.categories]),
        "compositions": [composition(tree, c) for c in described_by if c.categories],
        "testNotes": test_notes,
        "genes": None,
    }
    if unit := sample or condition:
        within = None if condition in (None, unit) else columns[str(condition)]
        content["compositions"].insert(0, composition(tree, columns[unit], within))
    content["condition"] = condition

    markers = None
    if adata.n_vars and (adata.X is not None or stored.params.layer):
        markers, order = facts.add_markers_and_flags(symbols_to_show(adata.var))
        content["genes"] = genes.by_leaf(markers, order)
    places = {node: place for place, node in enumerate(tree.nodes)}
    content["notChecked"] = facts.not_checked
    content["splits"] = [places[node] for node in tree.splits]
    content["nodes"] = [
        {"label": node.label, "size": node.size, "round": node.round, "color": node.color}
        | {"children": [places[child] for child in node.children]}
        | facts.of[node]
        for node in tree.nodes
    ]
    study = pack_json(content)
    if markers is None:
        return study, None
    shown = _genes_by_cell(stored, markers, facts, wanted)
    rows, room = np.flatnonzero(stored.cells)[drawn], _MOST_CHARACTERS - len(study)
    return study, genes.by_cell(markers.expression, shown, rows, tree.leaf_of_cell[drawn], room)


def _genes_by_cell(
    stored: StoredResult, markers: Markers, facts: Facts, wanted: FeatureList | None
) -> np.ndarray:
    """The run's genes, every marker that the page names, and those that the user has `wanted`."""
    var, scatter = markers.var, markers.sums.between_scatter
    of_run = np.flatnonzero(var.index.isin(stored.adata.var_names[stored.expression.genes]))
    is_shown = np.zeros(len(var), bool)
    is_shown[of_run[np.argsort(-scatter[of_run], kind="stable")[:_MOST_VARIABLE_GENES]]] = True
    for fields in facts.of.values():
        is_shown[fields.get("markers", []) + fields.get("againstSibling", [])] = True
    if wanted is not None:
        is_shown |= select_features("genes", wanted, var).mask
    return np.flatnonzero(is_shown)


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
