"""The points of a map in the colours of their labels, with a legend."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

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
# A cell is far if it lies so many widths of the map beyond all but the outer share of the cells.
_OUTER_SHARE, _MOST_WIDTHS_AWAY = 0.025, 2.0


class Colouring(NamedTuple):
    title: str
    codes: np.ndarray
    names: list[str]
    colors: list[str]

    @classmethod
    def of(cls, adata: AnnData, column: str, palette: dict[str, str]) -> Self:
        codes = pd.Categorical(loaded(adata.obs[column])).codes
        return cls(column, codes, list(palette), list(palette.values()))

    def place_for(self, legend_loc: str | None) -> str | None:
        if legend_loc != "auto":
            return legend_loc
        names = [self.names[code] for code in self._used]
        if fits_on_data(names):
            return "on data"
        return "right margin" if len(names) <= _MOST_NAMED else None

    def draw(
        self, ax: Axes, points: np.ndarray, size: float, rings: np.ndarray | None = None
    ) -> None:
        colors, (x, y) = to_rgba_array([*self.colors, FAINT])[self.codes], points.T
        rings = np.zeros(len(x), bool) if rings is None else rings
        ax.scatter(x[~rings], y[~rings], size, colors[~rings], linewidths=0, rasterized=True)
        if rings.any():
            edges = {"edgecolors": colors[rings], "linewidths": 0.6}
            ax.scatter(x[rings], y[rings], max(size, 3), "white", rasterized=True, **edges)
        ax.set_title(self.title)

    @property
    def legend_width(self) -> float:
        """About how many inches a legend in the margin takes."""
        entries = self._entries
        return -(-len(entries) // _ROWS_IN_LEGEND) * (0.45 + room_for(entries.values()))

    def add_legend(self, ax: Axes, place: str | None) -> None:
        if place in ("on data", "none", None):
            return
        in_margin = place == "right margin"
        loc: Any = "center left" if in_margin else place
        ax.legend(
            handles=[dot(self.colors[code], entry) for code, entry in self._entries.items()],
            labels=list(self._entries.values()),  # or a name that starts with _ would be left out
            loc=loc,
            bbox_to_anchor=(1, 0.5) if in_margin else None,
            ncols=max(1, -(-len(self._entries) // _ROWS_IN_LEGEND)),
            frameon=False,
            fontsize=8,
            handletextpad=0,
            labelspacing=0.35,
            columnspacing=0.6,
        )

    def name_on_data(self, ax: Axes, points: np.ndarray, place: str | None) -> None:
        if place == "on data":
            name_groups(ax, points, self.codes, self.names)
        elif place == "right margin" and self._is_numbered:
            name_groups(ax, points, self.codes, [str(code + 1) for code in range(len(self.names))])

    @property
    def _used(self) -> list[int]:
        return np.flatnonzero(np.bincount(self.codes[self.codes >= 0])).tolist()

    @property
    def _is_numbered(self) -> bool:
        are_names = not all(map(str.isdecimal, self.names))
        return are_names and _MOST_BY_COLOR < len(self._used) <= _MOST_NAMED

    @property
    def _entries(self) -> dict[int, str]:
        mark = "{}: " if self._is_numbered else ""
        return {code: mark.format(code + 1) + self.names[code] for code in self._used[:_MOST_NAMED]}


def within_reach(points: np.ndarray) -> tuple[np.ndarray, int]:
    """The points, with the few that would squeeze all others drawn in; and how many those are."""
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
