"""`pl.abundance`."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .._adata.accessors import takes_accessors
from .._groups.grouping import Grouping
from .._groups.samples import USUAL_SAMPLE
from .._result.colors import colors_of
from ..get._abundance import Shares
from ._colouring import dot
from ._style import axes_for, finish, room_for

# In rows of the plot: the band that a cluster's conditions take together.
_BAND = 0.72


@takes_accessors
def abundance(
    adata: AnnData,
    condition: str,
    sample: str | None = USUAL_SAMPLE,
    groupby: str | None = None,
    *,
    reference: Any = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Show each cluster's share of the cells, with a dot for each sample, by condition.

    A bar marks each condition's mean. :func:`sc_sproga.get.abundance` has the tests.

    Parameters
    ----------
    adata, condition, sample, groupby, reference
        As in :func:`sc_sproga.get.abundance`.
    ax, show, save
        As in :func:`embedding`.

    Examples
    --------
    >>> sc_sproga.pl.abundance(adata, "condition")
    """
    shares = Shares.of(Grouping.checked(adata, groupby), condition, sample, (), reference)
    return finish(draw_shares(shares, ax), "abundance", show, save)


def draw_shares(shares: Shares, ax: Axes | None = None) -> Axes:
    names, conditions = shares.names, shares.design.conditions
    levels, rows = list(conditions.categories), np.arange(len(names))
    palette, pitch = colors_of(shares.adata, shares.design.column), _BAND / len(levels)
    width = 5.2 + room_for(names) + room_for(levels)
    ax = axes_for(ax, width, 0.9 + len(names) * max(0.3, 0.11 * len(levels)))
    for number, level in enumerate(levels):
        own, color = shares.of_samples[conditions.codes == number], palette[level]
        middles = rows + pitch * (number + 0.5) - _BAND / 2
        # Samples are staggered a little, so that equal shares do not hide one another.
        heights = middles + np.linspace(-0.3, 0.3, len(own) + 2)[1:-1, None] * pitch
        ax.scatter(own.ravel(), heights.ravel(), 16, color, alpha=0.85, linewidths=0, zorder=3)
        means = pd.DataFrame(own).mean()  # of the samples that have the parent
        ax.vlines(means, middles - pitch / 2, middles + pitch / 2, color, linewidth=1.2)
    for row in rows[1::2]:
        ax.axhspan(row - 0.5, row + 0.5, color="gray", alpha=0.1, linewidth=0)
    ax.set_yticks(rows, names, size=8)
    ax.set_ylim(len(names) - 0.5, -0.5)
    whole = "the cells of" if shares.parents is None else "its parent's cells in"
    ax.set_xlabel(f"share of {whole} each {shares.design.sample_column}", parse_math=False)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=None))
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    legend = ax.legend(
        handles=[dot(palette[level], level) for level in levels],
        labels=levels,
        title=shares.design.column,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=8,
        handletextpad=0,
    )
    legend.get_title().set(fontsize=8, parse_math=False)
    return ax
