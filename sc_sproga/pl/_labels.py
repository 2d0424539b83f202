"""Names on a map that cover neither one another nor a small cluster."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ._style import INK, room_for, show_names_as_written

_BOX = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
# In inches, for a panel of about four by four: the longest name, and all names end to end.
_LONGEST, _ALL_TOGETHER = 1.6, 20.0
_STEPS = 60
# A name may hide this share of a cluster's cells.
_MOST_HIDDEN = 0.25


def fits_on_data(names: Sequence[str]) -> bool:
    return room_for(names) <= _LONGEST and sum(room_for([name]) for name in names) <= _ALL_TOGETHER


def name_groups(ax: Axes, points: np.ndarray, codes: np.ndarray, names: Sequence[str]) -> None:
    """Write each group's name on its points, or at the nearest free place with a line to them.

    Call this last: it settles the figure's layout, so that the texts can be measured.
    """
    is_drawn = (codes >= 0) & np.isfinite(points).all(axis=1)
    if not is_drawn.any():
        return
    labelled, codes = points[is_drawn], codes[is_drawn]
    groups = pd.DataFrame(labelled).groupby(codes).indices
    members = sorted(groups.items(), key=lambda group: -len(group[1]))
    homes = [_home(labelled[rows]) for _, rows in members]
    size = 8 if len(homes) <= 40 else 6.5
    texts = [
        ax.text(x, y, names[code], ha="center", va="center", size=size, weight="bold", bbox=_BOX)
        for (code, _), (x, y) in zip(members, homes, strict=True)
    ]
    figure = ax.get_figure(root=True)
    assert figure is not None
    for text in texts:
        text.set_in_layout(False)
    for panel in figure.axes:
        show_names_as_written(panel)
    figure.draw_without_rendering()

    low, high = ax.get_window_extent().get_points()
    grid = np.stack(np.meshgrid(*np.linspace(low, high, 2 * _STEPS).T), axis=-1).reshape(-1, 2)
    taken = np.empty((0, 2, 2))  # the middle and the half size of each text so far
    hidden_by = _share_hidden(ax.transData.transform(labelled), codes, low, high)
    for text, home in zip(texts, homes, strict=True):
        half = np.array(text.get_window_extent().size) / 2 + figure.dpi * 0.02
        wanted = ax.transData.transform(home)
        places = np.clip(
            np.vstack([wanted, grid]), np.minimum(low + half, high - half), high - half
        )
        overlaps = np.maximum(half + taken[:, 1] - np.abs(places[:, None] - taken[:, 0]), 0)
        covered = overlaps.prod(axis=2).sum(axis=1)
        hidden = np.maximum(hidden_by(places - half, places + half), _MOST_HIDDEN)
        place = places[np.lexsort((np.linalg.norm(places - wanted, axis=1), hidden, covered))[0]]
        taken = np.append(taken, [[place, half]], axis=0)
        x, y = ax.transData.inverted().transform(place)
        text.set_position((x, y))
        if (np.abs(place - wanted) > 2 * half).any():
            ax.plot(
                [home[0], x], [home[1], y], color=INK, linewidth=0.4, scalex=False, scaley=False
            )


def _share_hidden(
    pixels: np.ndarray, codes: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function from boxes' corners to the sum of the groups' shares that each box hides."""
    edges = np.linspace(low, high, 4 * _STEPS).T
    image = np.histogramdd(pixels, list(edges), weights=1 / np.bincount(codes)[codes])[0]
    below = np.pad(image.cumsum(axis=0).cumsum(axis=1), (1, 0))

    def hidden_by(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        last = len(below) - 1
        x0, y0 = (np.clip(np.searchsorted(edges[k], lower[:, k]) - 1, 0, last) for k in (0, 1))
        x1, y1 = (np.clip(np.searchsorted(edges[k], upper[:, k]), 0, last) for k in (0, 1))
        return np.asarray(below[x1, y1] - below[x0, y1] - below[x1, y0] + below[x0, y0])

    return hidden_by


def _home(points: np.ndarray) -> np.ndarray:
    """The point nearest to the median, which itself may lie between two islands."""
    return np.asarray(points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()])
