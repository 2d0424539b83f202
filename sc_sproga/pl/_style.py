"""What the plots share: Scanpy's colours, and its habits of showing and saving."""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.legend import Legend

T = TypeVar("T", bound=Axes | list[Axes])

INK, FAINT = "#333333", "#999999"
_LARGEST_SIDE = 60.0


def axes_for(ax: Axes | None, width: float, height: float) -> Axes:
    """`ax`, or new axes on a figure of this size in inches."""
    if ax is None:
        size = min(width, _LARGEST_SIDE), min(height, _LARGEST_SIDE)
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.grid(False)
    return ax


def room_for(texts: Iterable[str]) -> float:
    """About how many inches the longest takes in 8 points."""
    return 0.068 * max(map(len, texts), default=0)


def from_lowest_to_highest(means: np.ndarray) -> np.ndarray:
    """Each column, scaled to run from 0 to 1."""
    spread = np.ptp(means, axis=0)
    return np.asarray((means - means.min(axis=0)) / np.where(spread > 0, spread, 1))


def unframe(ax: Axes, xlabel: str, ylabel: str) -> None:
    """For coordinates whose values mean nothing."""
    ax.set(xticks=[], yticks=[], xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)


def show_names_as_written(ax: Axes) -> None:
    """Matplotlib would read what stands between two `$` in a name as mathematics."""
    texts = [*ax.texts, ax.title, ax.xaxis.label, ax.yaxis.label]
    for legend in ax.findobj(Legend):
        texts += legend.get_texts()
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":  # a logarithmic axis writes its own numbers that way
            texts += axis.get_ticklabels()
    for text in texts:
        text.set_parse_math(False)


def finish(axes: T, name: str, show: bool | None, save: bool | str | None) -> T | None:
    """Save under `sc.settings.figdir` and show, as asked. Axes are returned unless shown."""
    panels = axes if isinstance(axes, list) else [axes]
    for panel in panels:
        show_names_as_written(panel)
    figure = panels[0].get_figure(root=True)
    assert figure is not None
    if sc.settings.autosave if save is None else save:
        suffix = save if isinstance(save, str) else ""
        if Path(f"_{suffix}").suffix[1:] not in figure.canvas.get_supported_filetypes():
            suffix += f"{sc.settings.plot_suffix}.{sc.settings.file_format_figs}"
        Path(sc.settings.figdir).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(sc.settings.figdir) / f"sproga_{name}{suffix}", bbox_inches="tight")
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return axes
