"""The points of a map in the colours of their labels, with a legend."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from .._adata.slots import loaded
from ._labels import fits_on_data, name_groups
from ._style import FAINT, room_for

PANEL = 4.2
"""The side of a map, in inches."""
LEGEND_PLACES = ("auto", "on data", "right margin", "none", None, *Legend.codes)
_ROWS_IN_LEGEND = 25
# More colours than this cannot be told apart, so a legend's entries get numbers on the map.
_MOST_BY_COLOR = 20
_MOST_NAMED = 200
# In square points: a small group's cells are drawn larger, until together they cover the first
# area, or each covers the second.
_LEAST_AREA_OF_GROUP, _MOST_ENLARGED = 200, 9
# A cell is far if it lies so many widths of the map beyond all but the outer share of the cells.
_OUTER_SHARE, _MOST_WIDTHS_AWAY = 0.025, 2.0


class Colouring(NamedTuple):
    title: str
    codes: np.ndarray
    names: list[str]
    colors: list[str]
    parents: Sequence[str] = ()
    """For each name, that of its parent or an empty text. Without any parents, there are none."""

    @classmethod
    def of(cls, adata: AnnData, column: str, palette: dict[str, str]) -> Self:
        codes = pd.Categorical(loaded(adata.obs[column])).codes
        return cls(column, codes, list(palette), list(palette.values()))

    def under(self, parents: pd.Categorical) -> Self:
        """With the parent of each group, from that of each cell. A lone namesake is no parent."""
        of_groups = pd.Series(parents).groupby(self.codes).first().dropna()
        found = [str(of_groups.get(code, "")) for code in range(len(self.names))]
        found = [
            "" if parent == name and found.count(parent) == 1 else parent
            for parent, name in zip(found, self.names, strict=True)
        ]
        return self._replace(parents=found if any(found) else ())

    def place_for(self, legend_loc: str | None) -> str | None:
        if legend_loc != "auto":
            return legend_loc
        if self._fits_on_data and not self.parents:
            return "on data"
        return "right margin" if len(self._used) <= _MOST_NAMED else None

    def draw(
        self, ax: Axes, points: np.ndarray, size: float, rings: np.ndarray | None = None
    ) -> None:
        colors, (x, y) = to_rgba_array([*self.colors, FAINT])[self.codes], points.T
        rings = np.zeros(len(x), bool) if rings is None else rings
        ax.scatter(x[~rings], y[~rings], size, colors[~rings], linewidths=0, rasterized=True)
        counts = np.bincount(self.codes.astype(np.int64) + 1)[self.codes.astype(np.int64) + 1]
        enlarged = np.minimum(_LEAST_AREA_OF_GROUP / counts, _MOST_ENLARGED)
        if len(small := np.flatnonzero((enlarged > size) & (self.codes >= 0) & ~rings)):
            small = small[np.argsort(-counts[small], kind="stable")]
            on_top: dict[str, Any] = {"linewidths": 0, "rasterized": True}
            ax.scatter(x[small], y[small], enlarged[small], colors[small], **on_top)
        if rings.any():
            edges = {"edgecolors": colors[rings], "linewidths": 0.6}
            ax.scatter(x[rings], y[rings], max(size, 3), "white", rasterized=True, **edges)
        ax.set_title(self.title)

    @property
    def legend_width(self) -> float:
        """About how many inches a legend in the margin takes."""
        entries = self._entries
        return -(-len(entries) // _ROWS_IN_LEGEND) * (0.45 + room_for(text for _, text in entries))

    def add_legend(self, ax: Axes, place: str | None) -> None:
        if place in ("on data", "none", None):
            return
        in_margin = place == "right margin"
        loc: Any = "center left" if in_margin else place
        entries = self._entries
        legend = ax.legend(
            handles=[dot("none" if code is None else self.colors[code], "") for code, _ in entries],
            labels=[text for _, text in entries],  # or a name that starts with _ would be left out
            loc=loc,
            bbox_to_anchor=(1, 0.5) if in_margin else None,
            ncols=max(1, -(-len(entries) // _ROWS_IN_LEGEND)),
            frameon=False,
            fontsize=8,
            handletextpad=0,
            labelspacing=0.35,
            columnspacing=0.6,
        )
        for (code, _), text in zip(entries, legend.get_texts(), strict=True):
            if code is None:  # a parent's heading starts where the dots below it do
                text.set_fontweight("bold")
                text.set_transform(text.get_transform() + _leftwards(ax, 12))

    def name_on_data(self, ax: Axes, points: np.ndarray, place: str | None) -> None:
        if place == "on data" and self.parents:
            pairs = zip(self.parents, self.names, strict=True)
            names = [f"{parent}:\n{name}" if parent else name for parent, name in pairs]
            name_groups(ax, points, self.codes, names)
        elif place == "on data" or (place == "right margin" and self._is_named_twice):
            name_groups(ax, points, self.codes, self.names)
        elif place == "right margin" and self._is_numbered:
            name_groups(ax, points, self.codes, [str(code + 1) for code in range(len(self.names))])

    @property
    def _used(self) -> list[int]:
        return np.flatnonzero(np.bincount(self.codes[self.codes >= 0])).tolist()

    @property
    def _fits_on_data(self) -> bool:
        return fits_on_data([self.names[code] for code in self._used])

    @property
    def _is_named_twice(self) -> bool:
        """Whether the names go on the data although the parents need a legend."""
        return bool(self.parents) and self._fits_on_data and not self._is_numbered

    @property
    def _is_numbered(self) -> bool:
        are_names = not all(map(str.isdecimal, self.names))
        return are_names and _MOST_BY_COLOR < len(self._used) <= _MOST_NAMED

    @property
    def _entries(self) -> list[tuple[int | None, str]]:
        """The legend's codes and texts: groups without a parent, and then each parent's groups."""
        mark = "{}: " if self._is_numbered else ""
        families: dict[str, list[tuple[int | None, str]]] = {"": []}
        for code in self._used[:_MOST_NAMED]:
            parent = self.parents[code] if self.parents else ""
            family = families.setdefault(parent, [(None, parent)])
            family.append((code, mark.format(code + 1) + self.names[code]))
        return [entry for family in families.values() for entry in family]


def _leftwards(ax: Axes, points: float) -> ScaledTranslation:
    return ScaledTranslation(-points / 72, 0, ax.figure.dpi_scale_trans)


def within_reach(points: np.ndarray) -> tuple[np.ndarray, int]:
    """Move far points, which would squeeze all others, to the edge. Also returns their number."""
    is_placed = np.isfinite(points).all(axis=1)
    points = np.where(is_placed[:, None], points, np.nan)
    low, high = np.quantile(points[is_placed], [_OUTER_SHARE, 1 - _OUTER_SHARE], axis=0)
    reach = _MOST_WIDTHS_AWAY * (high - low).max()
    is_far = ((points < low - reach) | (points > high + reach)).any(axis=1)
    if not reach or not is_far.any():
        return points, 0
    others = points[is_placed & ~is_far]
    margin = 0.08 * np.ptp(others, axis=0).max()
    return points.clip(others.min(axis=0) - margin, others.max(axis=0) + margin), int(is_far.sum())


def point_size(n_cells: int) -> float:
    return float(np.clip(60_000 / n_cells, 0.5, 18))


def dot(color: str, label: str, *, filled: bool = True) -> Line2D:
    face = color if filled else "white"
    return Line2D([], [], linestyle="", marker="o", color=color, markerfacecolor=face, label=label)
