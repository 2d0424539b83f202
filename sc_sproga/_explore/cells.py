"""The cells that the page draws, with their places on the maps and their columns of `obs`."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._adata.batches import MOST_NUMBERED_BATCHES
from .._adata.slots import as_labels, loaded, without_unused
from .._adata.wording import counted
from .._result.colors import colors_of
from .._result.geometry import Geometry
from .._result.hierarchy import Level
from .._result.maps import best_map, coordinates
from .._result.read import StoredResult
from ..core.graph.weights import NeighborGraph
from ..core.layout import lay_out
from ..core.neighbors.search import find_neighbors
from ..pl._colouring import within_reach
from ..pl._embedding import axis_names, n_unplaced
from .packing import in_steps, number, pack

# More points only cover one another. With very many columns there are fewer, to bound the file.
_MOST_DRAWN, _MOST_VALUES = 50_000, 1_500_000
_LEAST_OF_A_LEAF = 20
_MOST_CATEGORIES = 2000
_NO_VALUE, _NO_VALUE_COLOR = "(none)", "#bbbbbb"
# Numbers and coordinates are stored in so many steps. The code after the last marks a missing one.
_NUMBER_STEPS, _MAP_STEPS = 254, 16_382


class Column(NamedTuple):
    name: str
    values: np.ndarray
    """For each cell of the result, its number or the code of its category."""
    categories: list[str]
    """Empty for a column of numbers."""
    colors: list[str]

    def packed(self, drawn: np.ndarray) -> dict[str, Any]:
        values = self.values[drawn]
        if self.categories:
            fields = {"categories": self.categories, "colors": self.colors}
            return {"name": self.name, **fields, "codes": pack(values, "<u2")}
        # A few extreme cells must not use up the colours.
        known = self.values[np.isfinite(self.values)]
        low, high = np.quantile(known, [0.005, 0.995])
        low, high = (low, high) if low < high else (known.min(), known.max())
        steps = in_steps(values.clip(low, high), low, high, _NUMBER_STEPS)
        codes = pack(np.nan_to_num(steps, nan=_NUMBER_STEPS + 1), "u1")
        return {"name": self.name, "range": [number(low), number(high)], "codes": codes}


def columns_of(stored: StoredResult, as_labels_only: Collection[str | None]) -> Iterator[Column]:
    """The columns of `obs` that can colour a map: not barcodes, and not the result's own labels."""
    own = {stored.key + ending for ending in ("", "_parent", "_attached")}
    for name in stored.adata.obs:
        values = pd.Series(loaded(stored.adata.obs[name]))[stored.cells]
        is_asked_for = name in as_labels_only
        if values.isna().all() or (name in own and not is_asked_for) or _holds_lists(values):
            continue
        if not is_asked_for and _holds_measurements(values):
            numbers = values.to_numpy(np.float64, na_value=np.nan)
            if np.isfinite(numbers).any():
                yield Column(str(name), np.where(np.isfinite(numbers), numbers, np.nan), [], [])
        elif values.nunique() <= min(np.inf if is_asked_for else _MOST_CATEGORIES, len(values) / 2):
            labels, palette = without_unused(as_labels(values)), colors_of(stored.adata, name)
            categories = [*labels.categories, *[_NO_VALUE] * bool(labels.isna().any())]
            colors = [palette.get(category, _NO_VALUE_COLOR) for category in categories]
            codes = np.where(labels.codes < 0, len(categories) - 1, labels.codes.astype(np.int64))
            yield Column(str(name), codes, categories, colors)


def _holds_lists(values: pd.Series) -> bool:
    return values.dtype == object and not values.map(pd.api.types.is_hashable).all()


def _holds_measurements(values: pd.Series) -> bool:
    """A few whole numbers are more likely the names of batches or clusters."""
    if values.dtype.kind not in "iuf":
        return False
    return bool(values.nunique() > MOST_NUMBERED_BATCHES or (values.dropna() % 1).any())


def drawn_cells(stored: StoredResult, leaf_of_cell: np.ndarray, n_columns: int) -> np.ndarray:
    """Places among the cells of the result, shuffled so that no sample lies over the others."""
    shuffled = np.random.default_rng(0).permutation(stored.tree.cells_in_order())
    most = min(_MOST_DRAWN, _MOST_VALUES // max(n_columns, 1))
    return np.asarray(shuffled[first_of_each_leaf(leaf_of_cell[shuffled], most)])


def first_of_each_leaf(leaves: np.ndarray, count: int) -> np.ndarray:
    """A mask of about `count` cells: a few of each leaf, and an even share of all others."""
    sizes = np.bincount(leaves)
    least = np.minimum(sizes, np.clip(count // (2 * len(sizes)), 1, _LEAST_OF_A_LEAF))
    share = max(count - least.sum(), 0) / max(len(leaves) - least.sum(), 1)
    quotas = least + np.rint(share * (sizes - least))
    return np.asarray(pd.Series(leaves).groupby(leaves).cumcount().to_numpy() < quotas[leaves])


def maps_of(geometry: Geometry, drawn: np.ndarray) -> Iterator[dict[str, Any]]:
    """The map of the study, and then that of each lineage that `tl.subcluster` has divided."""
    stored = geometry.stored
    basis = best_map(geometry, must_fit=True)
    if basis is None or n_unplaced(stored, basis):
        basis, points = "umap", geometry.map
    else:
        points = coordinates(stored.adata, basis)[1][stored.cells]
    yield _packed_map("All cells", basis, points[drawn])

    rows = np.flatnonzero(stored.cells)[drawn]
    is_drawn = np.zeros(len(stored.cells), bool)
    is_drawn[rows] = True
    for division in stored.divisions:
        points = np.full((len(is_drawn), 2), np.nan)
        points[division.cells & is_drawn] = _map_of_some(division, is_drawn[division.cells])
        name = division.parent_name or " + ".join(
            stored.labels[division.cells].unique().sort_values()
        )
        yield _packed_map(name, "umap", points[rows])


def _map_of_some(level: Level, kept: np.ndarray) -> np.ndarray:
    """Only the cells in the mask `kept` are laid out, since the others would take long."""
    if kept.all():
        return level.map
    lists = find_neighbors(level.embedding[kept], *level.search).lists
    return lay_out(level.embedding[kept], NeighborGraph(lists).affinity())


def _packed_map(name: str, basis: str, points: np.ndarray) -> dict[str, Any]:
    points, n_far = within_reach(points)
    low = np.nanmin(points, axis=0)
    steps = in_steps(points, low, low + np.nanmax(points - low), _MAP_STEPS)
    note = axis_names(basis, 0)[0].removesuffix(" 1")
    return {
        "name": name,
        "note": note + f", with {counted(n_far, 'far cell')} moved to the edge" * bool(n_far),
        "points": pack(np.nan_to_num(steps, nan=_MAP_STEPS + 1), "<u2"),
    }
