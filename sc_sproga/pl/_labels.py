"""Names on a map that do not cover one another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ._style import INK, room_for, show_names_as_written

_BOX = {"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
# In inches, for a panel of about four by four: the longest name, and all names end to end.
_LONGEST, _ALL_TOGETHER = 1.6, 20.0
_STEPS = 60


def fits_on_data(names: Sequence[str]) -> bool:
    return room_for(names) <= _LONGEST and sum(room_for([name]) for name in names) <= _ALL_TOGETHER


def name_groups(ax: Axes, points: np.ndarray, codes: np.ndarray, names: Sequence[str]) -> None:
    """Write each name on its points or, with a line to them, at the nearest free place.

    Call it last: it settles the layout, so that the sizes of the texts can be measured.
    """
    labelled = points[codes >= 0]
    groups = pd.DataFrame(labelled).groupby(codes[codes >= 0]).indices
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
    for text, home, (_, rows) in zip(texts, homes, members, strict=True):
        half = np.array(text.get_window_extent().size) / 2 + figure.dpi * 0.02
        wanted = ax.transData.transform(home)
        reach = np.quantile(np.abs(ax.transData.transform(labelled[rows]) - wanted), 0.8, axis=0)
        if (reach < half).all():  # the name would hide its own group
            taken = np.append(taken, [[wanted, reach + figure.dpi * 0.02]], axis=0)
        places = np.clip(
            np.vstack([wanted, grid]), np.minimum(low + half, high - half), high - half
        )
        overlaps = np.maximum(half + taken[:, 1] - np.abs(places[:, None] - taken[:, 0]), 0)
        covered = overlaps.prod(axis=2).sum(axis=1)
        place = places[np.lexsort((np.linalg.norm(places - wanted, axis=1), covered))[0]]
        taken = np.append(taken, [[place, half]], axis=0)
        x, y = ax.transData.inverted().transform(place)
        text.set_position((x, y))
        if (np.abs(place - wanted) > 2 * half).any():
            ax.plot(
                [home[0], x], [home[1], y], color=INK, linewidth=0.4, scalex=False, scaley=False
            )


def _home(points: np.ndarray) -> np.ndarray:
    """The point nearest to the median, which itself may lie between two islands."""
    return np.asarray(points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()])
