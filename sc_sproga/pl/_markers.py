"""`pl.markers`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby as runs_of

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from .._adata import scanpy_parts
from .._adata.accessors import takes_accessors
from .._adata.matrix.expression import columns_of_genes
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._groups.parents import Parents
from .._io.feature_lists import FeatureList, with_files_read
from ..core import checks
from ..get._markers import without_excluded
from ._style import INK, finish, room_for

# Inches for a row or a column of dots.
_PITCH = 0.24


@takes_accessors
def markers(
    adata: AnnData,
    groupby: str | None = None,
    n_genes: int = 3,
    *,
    genes: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    exclude: FeatureList | None = None,
    gene_symbols: str | None = None,
    groups: str | int | Iterable[str | int] = "all",
    reference: str | int | Iterable[str | int] = "rest",
    encoding: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Draw each cluster's most specific markers, or your genes, with Scanpy's dot plot.

    The ranking is that of :func:`sc_sproga.get.markers` with `rank_by="specificity"`. Our own
    clusters come in the order of the tree, and subtypes beside the name of their parent. A gene
    that marks several is shown once.

    Parameters
    ----------
    adata, groupby, exclude, gene_symbols, groups, reference, encoding
        As in :func:`sc_sproga.get.markers`. With a `reference`, only it and `groups` get a row.
    n_genes
        The most genes for each cluster.
    genes
        Your own genes, in place of the best: a list, or lists by the name of a cell type.
    ax, show, save
        As in :func:`embedding`.

    Examples
    --------
    >>> sc_sproga.pl.markers(adata)
    >>> sc_sproga.pl.markers(adata, genes=["CD3D", "CD79A", "NKG7"])
    """
    checks.whole("n_genes", n_genes)
    checks.at_most_one(genes=genes, exclude=exclude)
    grouping = Grouping.checked(adata, groupby)
    ranking = Markers.of(grouping, gene_symbols, groups=groups, reference=reference)
    ranking = without_excluded(ranking, with_files_read(exclude, encoding))
    order = order_of_rows(ranking.grouping)
    if genes is None:
        columns = np.concatenate(ranking.shown(order, n_genes))
    else:
        lists = genes.values() if isinstance(genes, Mapping) else [genes]
        wanted = [gene for some in lists for gene in ([some] if isinstance(some, str) else some)]
        if not wanted:
            raise ValueError("genes is empty. Name some, or leave it out for the best markers.")
        columns = np.array(columns_of_genes(ranking.gene_names, wanted, gene_symbols))
    return finish(draw_dots(ranking, columns, order, ax), "markers", show, save)


def order_of_rows(grouping: Grouping) -> np.ndarray:
    """The groups along the tree, with siblings together."""
    parents = Parents.of(grouping)
    return grouping.order if parents is None else parents.gathered(grouping.order)


def draw_dots(
    ranking: Markers, genes: np.ndarray, order: np.ndarray, ax: Axes | None = None
) -> Axes:
    """Draw the clusters in `order`. Scanpy gets one row for each cluster, not the cells."""
    grouping = ranking.grouping
    if not len(genes):
        raise ValueError("No gene is higher in one group than in the others. Check the matrix.")
    # Numbers stand in for the names, which may repeat or hold marks that matplotlib would read.
    rows, columns = (
        [f"{kind}{i}" for i in range(len(of))] for kind, of in (("c", order), ("g", genes))
    )
    shares = ranking.sums.n_positive / np.bincount(grouping.codes)[:, None]
    colors, sizes = (
        pd.DataFrame(values, rows, columns)
        for values in (
            ranking.relative_means(genes)[order],
            shares[order][:, genes],
        )
    )
    summary = AnnData(colors, pd.DataFrame({"cluster": pd.Categorical(rows, rows)}, rows))
    size = max(1.8 + _PITCH * len(genes), 3.6), max(0.4 + _PITCH * len(order), 2.8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of Scanpy's calls to matplotlib
        plot = scanpy_parts.plots().DotPlot(
            summary,
            columns,
            "cluster",
            dot_color_df=colors,
            dot_size_df=sizes,
            vmin=0,
            vmax=1,
            ax=ax,
            figsize=size,
        )
        plot.style(cmap="Blues", dot_max=1.0, dot_min=0.0, largest_dot=140)
        plot.legend(
            colorbar_title="Mean, as a share\nof the highest",
            size_title="Cells that\nexpress it (%)",
        )
        plot.make_figure()
    dots: Axes = plot.ax_dict["mainplot_ax"]
    dots.set_xticklabels(ranking.gene_names[genes].astype(str), style="italic")
    dots.set_yticklabels([grouping.names[cluster] for cluster in order])
    if (parents := Parents.of(grouping)) is not None:
        _name_parents(dots, parents.of_groups[order], [grouping.names[group] for group in order])
    return dots


def _name_parents(dots: Axes, parents: pd.Categorical, names: list[str]) -> None:
    """Left of the rows' `names`, draw a bracket and a name for each parent."""
    size = dots.get_yticklabels()[0].get_fontsize()
    offset = -0.2 - 1.2 * room_for(names) * float(size) / 8
    beside = dots.get_yaxis_transform() + ScaledTranslation(offset, 0, dots.figure.dpi_scale_trans)  # type: ignore[arg-type]
    for _, run in runs_of(range(len(names)), parents.codes.__getitem__):
        rows = list(run)
        top, bottom, parent = rows[0], rows[-1] + 1, parents[rows[0]]
        if not pd.isna(parent) and names[top:bottom] != [parent]:
            ends = [top + 0.15, bottom - 0.15]
            dots.plot(
                [0, 0], ends, color=INK, transform=beside, clip_on=False, scalex=False, scaley=False
            )
            text = dots.text(0, (top + bottom) / 2, f"{parent} ", ha="right", va="center")
            text.set(transform=beside, fontsize=size, fontweight="bold", color=INK)
