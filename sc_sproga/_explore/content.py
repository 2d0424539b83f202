"""All that the page says of a result, in the form that `scripts/study.js` unpacks."""

from typing import Any

import numpy as np

from .._adata.features import symbols_to_show
from .._adata.slots import table_of
from .._adata.wording import option
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._groups.samples import sample_column
from .._io.feature_lists import FeatureList, select_features
from .._result.geometry import Geometry
from .._result.read import StoredResult
from . import cells, genes
from .cells import Column
from .facts import Facts, composition
from .nodes import NodeTree
from .packing import pack, pack_json

# Mail servers take 10 MB. The values of single cells get what all else leaves of this.
_MOST_CHARACTERS = 9_000_000
# A run on more genes than the first number had no variable ones, so the page picks the second.
_MOST_VARIABLE_GENES, _N_PICKED_GENES = 5000, 2000


def content_of(
    stored: StoredResult,
    by: list[str],
    condition: str | None,
    sample: str | None,
    wanted: FeatureList | None,
) -> tuple[str, dict[str, Any] | None]:
    """`PackedStudy` of `scripts/study.js`, compressed; and `PackedCells`, if there are genes."""
    adata, geometry = stored.adata, Geometry(stored)
    usual_sample = sample or sample_column(adata, stored.batch_columns)
    columns = {c.name: c for c in cells.columns_of(stored, [usual_sample, condition])}
    _check_usable(columns, by, condition)

    tree = NodeTree.of(stored, geometry.divider)
    grouping = Grouping(adata, stored.key, tree.labels(tree.clusters, stored.cells), stored.key)
    facts = Facts(tree, grouping)
    facts.add_borders(geometry)
    sample = (condition and facts.add_tests(condition, sample)) or usual_sample
    described_by = [columns[name] for name in by if name not in (sample, condition)]
    measures = facts.add_medians([column for column in described_by if not column.categories])
    compositions = [composition(tree, column) for column in described_by if column.categories]
    if (unit := sample or condition) in columns:
        within = columns[condition] if condition and condition != unit else None
        compositions.insert(0, composition(tree, columns[unit], within))
    markers, by_leaf = None, None
    if adata.n_vars and (adata.X is not None or stored.params.layer):
        markers, order = facts.add_markers_and_flags(symbols_to_show(table_of(adata, "var")))
        by_leaf = genes.by_leaf(markers, order)

    drawn = cells.drawn_cells(stored, tree.leaf_of_cell, len(columns))
    study = pack_json(
        {
            "identity": stored.identity,
            **_packed_tree(tree, facts),
            "leafOfCell": pack(tree.leaf_of_cell[drawn], "<u2"),
            "maps": list(cells.maps_of(geometry, drawn)),
            "columns": [column.packed(drawn) for column in columns.values()],
            "measures": measures,
            "compositions": compositions,
            "condition": condition,
            "testNotes": facts.test_notes,
            "notChecked": facts.not_checked,
            "genes": by_leaf,
        }
    )
    if markers is None:
        return study, None
    shown = _genes_by_cell(stored, markers, facts, wanted)
    rows, room = np.flatnonzero(stored.cells)[drawn], _MOST_CHARACTERS - len(study)
    return study, genes.by_cell(markers.expression, shown, rows, tree.leaf_of_cell[drawn], room)


def _check_usable(columns: dict[str, Column], by: list[str], condition: str | None) -> None:
    for argument, name in [*(("by", name) for name in by), ("condition", condition)]:
        if name is not None and name not in columns:
            raise ValueError(
                f"{option(argument)} names {name!r}, which cannot describe the clusters: it is "
                "empty, holds the clusters themselves, or has a value for nearly every cell. "
                "Pass another column."
            )


def _packed_tree(tree: NodeTree, facts: Facts) -> dict[str, Any]:
    places = {node: place for place, node in enumerate(tree.nodes)}
    nodes = [
        {"label": node.label, "size": node.size, "round": node.round, "color": node.color}
        | {"children": [places[child] for child in node.children]}
        | facts.of[node]
        for node in tree.nodes
    ]
    return {"nodes": nodes, "splits": [places[node] for node in tree.splits]}


def _genes_by_cell(
    stored: StoredResult, markers: Markers, facts: Facts, wanted: FeatureList | None
) -> np.ndarray:
    """The run's genes, every marker that the page names, and those that the user has `wanted`."""
    var, scatter = markers.var, markers.sums.between_scatter
    of_run = np.flatnonzero(var.index.isin(stored.adata.var_names[stored.expression.genes]))
    is_shown = np.zeros(len(var), bool)
    if len(of_run) > _MOST_VARIABLE_GENES:
        of_run = of_run[np.argsort(-scatter[of_run], kind="stable")[:_N_PICKED_GENES]]
    is_shown[of_run] = True
    for fields in facts.of.values():
        is_shown[fields.get("markers", []) + fields.get("againstSibling", [])] = True
    if wanted is not None:
        is_shown |= select_features("genes", wanted, var).mask
    return np.flatnonzero(is_shown)
