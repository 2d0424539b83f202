"""`pl.tree`."""

from collections import defaultdict

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .. import get
from .._adata.result import StoredResult
from ..core import checks
from ..core.tree.cuts import Outline
from ..core.tree.row import brackets
from ._style import FAINT, INK, axes_for, colors_of, finish

# In units of one level of the tree.
_LONGEST_BAR, _LABEL_ROOM = 2.0, 1.8


def tree(
    adata: AnnData,
    n_genes: int = 2,
    *,
    gene_symbols: str | None = None,
    key: str = "sproga",
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Draw the cluster tree down to the current cut, with sizes and the genes of each split.

    Each branch carries the genes that are higher on its side, and each split the λ at which its
    sides fuse (unless no edge joins them). White lines divide a cluster's bar into the leaves
    below the cut.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`.
    n_genes
        How many genes to name on each branch.
    gene_symbols
        A column of `var` to name genes by.
    key, ax, show, save
        As in :func:`embedding`.
    """
    checks.whole("n_genes", n_genes, 0)
    stored = StoredResult.open(adata, key)
    names, _, outline = stored.clusters
    depths = _depths(outline)
    cut = float(depths.max(initial=-1) + 1)
    width = cut + _LONGEST_BAR + _LABEL_ROOM
    ax = axes_for(ax, 0.75 * width + 0.6, 0.9 + max(0.26, 0.17 * n_genes) * len(names))

    texts = {}
    if n_genes:
        table = get.genes(adata, per_split=True, gene_symbols=gene_symbols, key=key)
        texts = _best_genes(table, n_genes)
    places, levels = brackets(outline.linkage(cut - depths), outline.order)
    last_lam = stored.record["path"]["lams"][-1]
    for number, seam in enumerate(np.argsort(outline.ranks)):
        y, x = places[-1 - number], cut - levels[-1 - number]
        ax.plot(x, y, color=INK, linewidth=1, solid_capstyle="projecting")
        lam = outline.heights[seam]
        note = "no\nedge" if lam > last_lam else f"{float(f'{lam:.2g}'):g}"
        ax.text(x[1] - 0.04, y.mean() + 0.08, note, size=6, color="dimgray", ha="right", va="top")
        for side, row in (("left", y[0]), ("right", y[-1])):
            if text := texts.get((number, side)):
                ax.text(
                    x[1] + 0.07,
                    row - 0.04,
                    text,
                    size=7,
                    style="italic",
                    va="bottom",
                    linespacing=1,
                )
    _draw_bars(ax, stored, cut)
    ax.axvline(cut, color=FAINT, linestyle="--", linewidth=0.8)
    ax.text(cut, -1.0, f" cut: {len(names)} clusters", size=8, color=INK, va="center")
    ax.set(xlim=(-0.5, width), ylim=(len(names) - 0.4, -1.3))
    ax.set_axis_off()
    return finish(ax, "tree", show, save)


def _depths(outline: Outline) -> np.ndarray:
    """How many splits lie above each. Levels are evenly spaced, since many splits share a λ."""
    depths, of_cluster = np.zeros(len(outline.ranks)), np.zeros(len(outline.order))
    for seam, left, right in outline.splits():
        depths[seam] = of_cluster[left[0]]
        of_cluster[np.append(left, right)] += 1
    return depths


def _best_genes(table: pd.DataFrame, count: int) -> dict[tuple[int, str], str]:
    """The text for each split and side."""
    genes = defaultdict(list)
    for split, side, gene in zip(table["split"], table["high_in"], table["gene"], strict=True):
        genes[split, side].append(str(gene))
    return {branch: "\n".join(names[:count]) for branch, names in genes.items()}


def _draw_bars(ax: Axes, stored: StoredResult, cut: float) -> None:
    names, labels, outline = stored.clusters
    palette, sizes, leaves = colors_of(stored.adata, stored.key), np.bincount(labels), stored.leaves
    scale = _LONGEST_BAR / sizes.max()
    for row, cluster in enumerate(outline.order):
        name, length = names[cluster], max(scale * sizes[cluster], 0.04)
        ax.barh(row, length, 0.62, left=cut + 0.06, color=palette[name])
        parts = np.sort(np.unique(leaves[labels == cluster], return_counts=True)[1])[::-1] * scale
        ends = cut + 0.06 + parts.cumsum()[:-1][parts[:-1] > 0.04]
        ax.vlines(ends, row - 0.31, row + 0.31, color="white", linewidth=0.5)
        ax.text(cut + length + 0.14, row, f"{name}  (n = {sizes[cluster]:,})", size=8, va="center")
