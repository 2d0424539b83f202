"""What the plots share: Scanpy's colours, and its habits of showing and saving."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

T = TypeVar("T", bound=Axes | list[Axes])

INK, FAINT = "#333333", "#999999"
_LARGEST_SIDE = 60.0


def colors_of(adata: AnnData, column: str) -> dict[str, str]:
    """The colour of each category: the stored one, or the one that Scanpy would choose."""
    names = [str(name) for name in pd.Categorical(adata.obs[column]).categories]
    palettes: list[Sequence[str]] = [
        adata.uns.get(f"{column}_colors", []),
        plt.rcParams["axes.prop_cycle"].by_key().get("color", []),
        sc.pl.palettes.default_20,
        sc.pl.palettes.default_28,
        list(sc.pl.palettes.default_102) * (1 + len(names) // 102),
    ]
    palette = next(colors for colors in palettes if len(colors) >= len(names))
    return dict(zip(names, map(to_hex, palette), strict=False))


def axes_for(ax: Axes | None, width: float, height: float) -> Axes:
    """`ax`, or new axes on a figure of this size in inches."""
    if ax is None:
        size = min(width, _LARGEST_SIDE), min(height, _LARGEST_SIDE)
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.grid(False)
    return ax


def unframe(ax: Axes, xlabel: str, ylabel: str) -> None:
    """For coordinates whose values mean nothing."""
    ax.set(xticks=[], yticks=[], xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)


def name_groups(ax: Axes, points: np.ndarray, names: np.ndarray) -> None:
    """Write each name on its points."""
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
    for name, (x, y) in pd.DataFrame(points).groupby(names).median().iterrows():
        ax.text(x, y, str(name), ha="center", va="center", size=8, weight="bold", bbox=box)


def finish(axes: T, name: str, show: bool | None, save: bool | str | None) -> T | None:
    """Save under `sc.settings.figdir` and show, as asked. Axes are returned unless shown."""
    figure = (axes[0] if isinstance(axes, list) else axes).get_figure(root=True)
    assert figure is not None
    if save:
        suffix = save if isinstance(save, str) else ""
        if Path(f"_{suffix}").suffix[1:] not in figure.canvas.get_supported_filetypes():
            suffix += f"{sc.settings.plot_suffix}.{sc.settings.file_format_figs}"
        Path(sc.settings.figdir).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(sc.settings.figdir) / f"sproga_{name}{suffix}", bbox_inches="tight")
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return axes
