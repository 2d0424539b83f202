"""The map of the report: which cells it shows, and where."""

from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._adata.wording import counted
from .._groups.group_levels import Lineage
from .._result.geometry import Geometry
from .._result.maps import USUAL_MAPS, best_map, coordinates
from ..core.graph.nodes import canonical_order
from ..pl._colouring import within_reach
from ..pl._embedding import axis_names
from .analysis import Analysis

# More points only cover one another.
_MOST_DRAWN = 100_000
_LEAST_OF_A_CLUSTER = 20


class Map(NamedTuple):
    cells: np.ndarray
    """Those that are drawn, shuffled so that no sample lies over the others."""
    points: np.ndarray
    axis_names: tuple[str, str]
    caption: str


def map_of(analysis: Analysis, basis: str | None) -> Map:
    """The named map, else a stored one that fits, else one that is made here and not stored."""
    grouping, stored, level = analysis.grouping, analysis.stored, analysis.levels.level
    adata, cells = grouping.adata, grouping.cells
    others = [name for name in USUAL_MAPS if name in adata.obsm]
    if stored is not None and (stored.cells == cells).all():
        geometry = level if isinstance(level, Geometry) else Geometry(stored)
        order = stored.tree.cells_in_order()
        basis = basis or best_map(geometry, must_fit=True)
    else:
        geometry, order = None, canonical_order(level.embedding)[0]
        basis = basis or next((name for name in others if _places_all(adata, name, cells)), None)
    if basis is not None:
        basis, points = coordinates(adata, basis)
        return drawn(points[cells], order, grouping.codes, basis, f"The stored layout {basis}.")
    points = (geometry or level).map
    caption = "A UMAP of the embedding that was clustered, made for this report."
    if others:
        caption += f" The stored {' and '.join(others)} did not show this run's neighbours."
    return drawn(points, order, grouping.codes, "umap", caption)


def map_of_lineage(lineage: Lineage) -> Map:
    division = lineage.division
    return drawn(division.map, np.argsort(division.positions), lineage.labels, "umap", "")


def _places_all(adata: AnnData, basis: str, cells: np.ndarray) -> bool:
    return bool(np.isfinite(coordinates(adata, basis)[1][cells]).all())


def drawn(
    points: np.ndarray, order: np.ndarray, labels: np.ndarray, basis: str, caption: str
) -> Map:
    """An even sample along an `order` of the cells that owes nothing to theirs in the object."""
    points, n_far = within_reach(points)
    shuffled = np.random.default_rng(0).permutation(order)
    by_cluster, sizes = np.argsort(labels[shuffled], kind="stable"), np.bincount(labels)
    quotas = np.maximum(np.ceil(sizes * (_MOST_DRAWN / len(labels))), _LEAST_OF_A_CLUSTER)
    places = np.arange(len(labels)) - np.repeat(sizes.cumsum() - sizes, sizes)
    cells = shuffled[np.sort(by_cluster[places < np.repeat(quotas, sizes)])]
    if len(cells) < len(labels):
        caption += (
            f" It shows {len(cells):,} of the {len(labels):,} cells, drawn so that small clusters "
            f"keep {_LEAST_OF_A_CLUSTER} each."
        )
    if n_missing := int(np.isnan(points[:, 0]).sum()):
        caption += f" It has no place for {counted(n_missing, 'cell')}."
    return Map(cells, points[cells], axis_names(basis, n_far), caption)
