"""`pl.genes`."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.accessors import takes_accessors
from .._adata.result.colors import colors_of
from .._adata.result.read import StoredResult
from ..core import checks
from ._style import axes_for, finish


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
    """Show the best selected genes of each cluster as a heat map, in the order of the tree.

    A gene belongs to the cluster where its mean is highest, and ranks by its lead over the next.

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
    """
    checks.whole("n_genes", n_genes)
    stored = StoredResult.open(adata, key)
    names, _, outline = stored.clusters
    selected = np.flatnonzero(stored.genes.selected)
    if not len(selected) or len(names) < 2:
        raise ValueError(
            "No gene separates these clusters. Cut the tree into more clusters, or lower gamma."
        )
    means = stored.sums.group_means[outline.order][:, selected]
    ranked = np.sort(means, axis=0)
    by_lead = np.argsort(ranked[-2] - ranked[-1], kind="stable")
    homes = means.argmax(axis=0)[by_lead]
    blocks = [by_lead[homes == row][:n_genes] for row in range(len(names))]
    shown = np.concatenate(blocks)
    spread = (ranked[-1] - ranked[0])[shown]

    ax = axes_for(ax, 2.2 + 0.19 * len(shown), 1.5 + 0.22 * len(names))
    scaled = (means[:, shown] - ranked[0, shown]) / np.where(spread > 0, spread, 1)
    image = ax.imshow(scaled, cmap="Blues", aspect="auto", vmin=0, vmax=1, interpolation="nearest")
    for end in np.cumsum([len(block) for block in blocks])[:-1]:
        ax.axvline(end - 0.5, color="white", linewidth=1.5)
    ordered, palette = [names[cluster] for cluster in outline.order], colors_of(adata, key)
    rows = np.arange(len(names))
    ax.barh(rows, 0.6, 0.9, left=-1.3, color=[palette[name] for name in ordered])
    labels = stored.gene_names(gene_symbols)[selected[shown]].astype(str)
    ax.set_xticks(np.arange(len(shown)), labels, rotation=90, size=8, style="italic")
    ax.set_yticks(rows, ordered, size=8)
    ax.set(xlim=(-1.3, len(shown) - 0.5), ylim=(len(names) - 0.5, -0.5), ylabel=key)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, aspect=14, pad=0.015, ticks=[0, 1])
    bar.set_ticklabels(["lowest", "highest"], size=8)
    bar.set_label("cluster mean", size=8, labelpad=-22)
    return finish(ax, "genes", show, save)
