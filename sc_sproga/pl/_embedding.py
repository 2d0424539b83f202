"""`pl.embedding`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from .._adata.accessors import takes_accessors
from .._adata.matrix.expression import Expression, columns_of_genes, gene_names
from .._adata.slots import as_labels, lookup, without_unused
from .._adata.wording import counted
from .._result.colors import colors_matching, colors_of
from .._result.geometry import Geometry
from .._result.labelling import Labelling
from .._result.maps import USUAL_MAPS, best_map, coordinates
from .._result.read import StoredResult
from ..core import checks
from ._colouring import LEGEND_PLACES, PANEL, Colouring, dot, point_size, within_reach
from ._style import INK, finish, unframe

_BACKGROUND, _MOST_FACETS = "#e8e8e8", 48


@takes_accessors
def embedding(
    adata: AnnData,
    basis: str | None = None,
    *,
    reference: str | None = None,
    split_by: str | None = None,
    genes: int | str | Sequence[str] = (),
    gene_symbols: str | None = None,
    mark_attached: bool = False,
    legend_loc: str | None = "auto",
    size: float | None = None,
    ncols: int = 3,
    key: str = "sproga",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | list[Axes] | None:
    """Show the clusters on a t-SNE or UMAP, with reference labels or genes beside them.

    The cells of small clusters are drawn larger, and on top. Where clusters have parents in
    `obs[key + "_parent"]`, the legend lists them under those.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`.
    basis
        A key of `obsm`, with or without `X_`. By default a map that
        :func:`sc_sproga.tl.umap` has made of this run, else the t-SNE or UMAP that fits it best.
    reference
        A column of `obs` with labels to compare with. Each gets the colour of the cluster that
        holds most of it, unless another label has taken that.
    split_by
        A column of `obs`, such as the condition. Each of its values gets a panel on the same axes,
        with the other cells in grey.
    genes
        Genes to show, or how many of the best selected ones.
    gene_symbols
        A column of `var` to find and name genes by, in place of `var_names`.
    mark_attached
        Whether to draw as rings the cells that have their label from their neighbours.
    legend_loc
        `"on data"`, `"right margin"`, `"none"` or a place of matplotlib's, as in Scanpy. By default
        the clusters are named on the data where their names fit, and else in the margin.
    size
        The area of a point.
    ncols
        The most panels in a row.
    key
        The `key_added` of the result.
    ax
        Axes to draw on, one for each panel.
    show
        Whether to show the figure. By default `sc.settings.autoshow`.
    save
        `True` or a suffix such as `"_pbmc.png"`, to save the figure in `sc.settings.figdir`. By
        default `sc.settings.autosave`.

    Returns
    -------
    Unless the figure is shown, the axes, in a list if there are several.

    Examples
    --------
    >>> sc_sproga.pl.embedding(adata, "umap", reference="sample", genes=["CD79A"])
    >>> sc_sproga.pl.embedding(adata, split_by="condition")
    """
    stored = StoredResult.open(adata, key)
    stored.slot("obs")
    basis, points = coordinates(adata, _default_basis(stored) if basis is None else basis)
    points, n_far = within_reach(points)
    if reference is not None:
        lookup(adata, "obs", reference, "reference")
    facets = {"": points} if split_by is None else _facets(adata, split_by, points)
    values = _gene_values(stored, genes, gene_symbols)
    checks.one_of("legend_loc", legend_loc, LEGEND_PLACES)
    _warn_of_unplaced_cells(stored, basis)

    clusters = Colouring.of(adata, key, colors_of(adata, key))
    if (parents := Labelling.of(adata, key).parent_labels) is not None:
        clusters = clusters.under(parents)
    legends = [(clusters, clusters.place_for(legend_loc))]
    if reference is not None:
        others = Colouring.of(adata, reference, colors_matching(adata, reference, key))
        legends.append((others, "right margin" if legend_loc == "auto" else legend_loc))
    margin = sum(colouring.legend_width for colouring, place in legends if place == "right margin")
    ncols = min(ncols, len(facets)) if len(facets) > 1 else ncols
    axes = _panels(ax, (len(legends) + len(values)) * len(facets), ncols, margin)
    # Each colouring and each gene has a series of panels, one for each facet.
    series = [axes[first : first + len(facets)] for first in range(0, len(axes), len(facets))]
    size = size or point_size(int(np.isfinite(points[:, 0]).sum()))

    rings = stored.slot("obs", "_attached").to_numpy() if mark_attached else None
    for (colouring, _), panels in zip(legends, series, strict=False):
        for panel, shown in zip(panels, facets.values(), strict=True):
            colouring.draw(panel, shown, size, rings if colouring is clusters else None)
    if mark_attached:
        marks = [dot(INK, "fused"), dot(INK, "attached", filled=False)]
        axes[0].add_artist(
            axes[0].legend(handles=marks, frameon=False, fontsize=8, handletextpad=0)
        )
    for (gene, levels), panels in zip(values, series[len(legends) :], strict=True):
        for panel, shown in zip(panels, facets.values(), strict=True):
            _draw_gene(panel, shown, size, gene, levels)
    for panel, facet in zip(axes, cycle(facets)):
        if split_by is not None:  # all cells lie behind those of the facet, and fix the axes
            x, y = points.T
            panel.scatter(x, y, size, _BACKGROUND, linewidths=0, rasterized=True, zorder=0)
            panel.title.set_text(facet if len(series) == 1 else f"{panel.get_title()}, {facet}")
        panel.grid(False)
        unframe(panel, *axis_names(basis, n_far))
    for (colouring, place), panels in zip(legends, series, strict=False):
        colouring.add_legend(panels[min(ncols, len(panels)) - 1], place)
    for (colouring, place), panels in zip(legends, series, strict=False):
        if legend_loc == "right margin":  # the names were asked for there, and not on the data
            colouring = colouring._replace(parents=())
        for panel, shown in zip(panels, facets.values(), strict=True):
            colouring.name_on_data(panel, shown, place)
    if len(axes) == 1:
        return finish(axes[0], "embedding", show, save)
    return finish(axes, "embedding", show, save)


def _facets(adata: AnnData, column: str, points: np.ndarray) -> dict[str, np.ndarray]:
    """For each value of the column, the points with NaN for all cells that have another."""
    labels = without_unused(as_labels(lookup(adata, "obs", column, "split_by")))
    if (count := len(labels.categories)) > _MOST_FACETS:
        raise ValueError(
            f"adata.obs[{column!r}] has {count:,} values, and split_by draws at most "
            f"{_MOST_FACETS} panels. Pass a column with a few, such as the condition."
        )
    codes = dict(zip(labels.categories, range(count), strict=True))
    if labels.isna().any():
        codes[f"no {column}"] = -1
    return {
        name: np.where((labels.codes == code)[:, None], points, np.nan)
        for name, code in codes.items()
    }


def _draw_gene(ax: Axes, points: np.ndarray, size: float, gene: str, levels: np.ndarray) -> None:
    order = np.argsort(levels, kind="stable")
    scale = Normalize(levels.min(), levels.max())  # of all cells, so that facets can be compared
    x, y = points[order].T
    dots = ax.scatter(x, y, size, levels[order], norm=scale, linewidths=0, rasterized=True)
    ax.figure.colorbar(dots, ax=ax, shrink=0.6, aspect=25)
    ax.set_title(gene, style="italic")


def axis_names(basis: str, n_far: int) -> tuple[str, str]:
    usual = {"tsne": "t-SNE", "umap": "UMAP", "pca": "PC", "diffmap": "DC"}
    title = usual.get(basis.removeprefix("X_"), basis)
    title = "UMAP" if basis.endswith("_umap") else title
    note = f" ({counted(n_far, 'far cell')} moved to the edge)" * bool(n_far)
    return f"{title} 1{note}", f"{title} 2"


def n_unplaced(stored: StoredResult, basis: str) -> int:
    """How many of the result's cells have no place on a map, as on that of a restricted run."""
    has_tree = f"{stored.key}_tree" in stored.adata.obsm
    cells = stored.cells if has_tree else stored.labels.codes >= 0
    return int((~np.isfinite(coordinates(stored.adata, basis)[1][cells]).all(axis=1)).sum())


def _warn_of_unplaced_cells(stored: StoredResult, basis: str) -> None:
    if count := n_unplaced(stored, basis):
        checks.warn(
            f"adata.obsm[{basis!r}] has no place for {counted(count, 'cell')} of the result, so "
            f"they are not drawn. sc_sproga.tl.umap(adata, {stored.key!r}) makes a map of all."
        )


def _default_basis(stored: StoredResult) -> str:
    """The map that fits the run best, unless another places more of its cells."""
    names = [name for name in USUAL_MAPS if name in stored.adata.obsm]
    with suppress(KeyError, ValueError):  # without its tree or graph, a result still has labels
        names = [*filter(None, [best_map(Geometry(stored), must_fit=False)]), *names]
    for name in names:
        with suppress(ValueError):  # a map that cannot be drawn must not hide the next
            if not n_unplaced(stored, name):
                return name
    return next(iter(names), "umap")


def _gene_values(
    stored: StoredResult, genes: int | str | Sequence[str], symbols: str | None
) -> list[tuple[str, np.ndarray]]:
    names = gene_names(stored.adata, symbols)
    if isinstance(genes, int | np.integer):
        checks.whole("genes", genes, 0)
        selected, scores, _ = stored.genes
        best = np.argsort(-scores, kind="stable")[: min(genes, selected.sum())]
        columns = stored.expression.genes[best].tolist()
    else:
        wanted = [genes] if isinstance(genes, str) else list(genes)
        columns = columns_of_genes(names, wanted, symbols)
    if not columns:
        return []
    everything, unique = Expression.of(stored.adata, stored.params.layer), np.unique(columns)
    matrix = replace(everything, genes=unique).dense()
    return [(str(names[gene]), matrix[:, np.searchsorted(unique, gene)]) for gene in columns]


def _panels(ax: Axes | Sequence[Axes] | None, count: int, ncols: int, margin: float) -> list[Axes]:
    if ax is not None:
        axes = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(axes) != count:
            raise ValueError(f"This plot has {count} panels, so ax must be {count} axes, or None.")
        return axes
    ncols = min(count, ncols)
    nrows = -(-count // ncols)
    figure = plt.figure(figsize=(PANEL * ncols + margin, PANEL * nrows), layout="constrained")
    return [figure.add_subplot(nrows, ncols, place + 1) for place in range(count)]
