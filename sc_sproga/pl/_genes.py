"""`pl.genes`."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from .._adata.accessors import takes_accessors
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._result.colors import colors_of
from .._result.read import StoredResult
from ..core import checks
from ._style import axes_for, finish, room_for


@takes_accessors
def genes(
    adata: AnnData,
    n_genes: int = 3,
    *,
    gene_symbols: str | None = None,
    key: str = "sproga",
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Show the best markers of each cluster as a heat map, in the order of the tree.

    The ranking is that of :func:`sc_sproga.get.markers` with `rank_by="specificity"`.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`.
    n_genes
        The most genes for each cluster.
    gene_symbols
        A column of `var` to name genes by.
    key, ax, show, save
        As in :func:`embedding`.

    Examples
    --------
    >>> sc_sproga.pl.genes(adata, 3)
    """
    checks.whole("n_genes", n_genes)
    StoredResult.open(adata, key)
    grouping = Grouping.checked(adata, key, least=1)
    markers, order = Markers.of(grouping, gene_symbols), grouping.order
    blocks = markers.shown(order, n_genes)
    shown = np.concatenate(blocks)
    if not len(shown):
        raise ValueError("No gene separates these clusters. Cut the tree into more clusters.")
    names, palette = [grouping.names[cluster] for cluster in order], colors_of(adata, key)
    labels = markers.gene_names[shown].astype(str)

    width = 1.9 + room_for(names) + 0.16 * len(shown)
    ax = axes_for(ax, width, max(0.6 + room_for(labels) + 0.2 * len(names), 2.4))
    scaled = markers.relative_means(shown)[order]
    image = ax.imshow(scaled, cmap="Blues", aspect="auto", vmin=0, vmax=1, interpolation="nearest")
    for end in np.cumsum([len(block) for block in blocks])[:-1]:
        ax.axvline(end - 0.5, color="white", linewidth=1.5)
    rows = np.arange(len(names))
    ax.barh(rows, 0.6, 0.9, left=-1.3, color=[palette[name] for name in names])
    ax.set_xticks(np.arange(len(shown)), labels, rotation=90, size=8, style="italic")
    ax.set_yticks(rows, names, size=8)
    ax.set(xlim=(-1.3, len(shown) - 0.5), ylim=(len(names) - 0.5, -0.5), ylabel=key)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    # In inches from the upper right corner, so that the bar keeps its size on a large plot.
    corner = ax.figure.dpi_scale_trans + ScaledTranslation(1, 1, ax.transAxes)  # type: ignore[arg-type]
    bar_axes = ax.inset_axes((0.15, -1.3, 0.12, 0.95), transform=corner)
    bar = ax.figure.colorbar(image, cax=bar_axes, ticks=[0, 1])
    bar.set_ticklabels(["none", "highest"], size=8)
    bar_axes.set_title("cluster mean", size=8, loc="left", pad=9)
    return finish(ax, "genes", show, save)
