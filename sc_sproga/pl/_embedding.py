"""`pl.embedding`."""

from collections.abc import Sequence
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._adata.accessors import takes_accessors
from .._adata.matrix.expression import Expression, columns_of_genes, gene_names
from .._adata.slots import lookup
from .._adata.wording import counted
from .._result.colors import colors_matching, colors_of
from .._result.geometry import Geometry
from .._result.maps import USUAL_MAPS, best_map, coordinates
from .._result.read import StoredResult
from ..core import checks
from ._colouring import LEGEND_PLACES, PANEL, Colouring, dot, point_size, within_reach
from ._style import INK, finish, unframe


@takes_accessors
def embedding(
    adata: AnnData,
    basis: str | None = None,
    *,
    reference: str | None = None,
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
    """
    stored = StoredResult.open(adata, key)
    basis, points = coordinates(adata, _default_basis(stored) if basis is None else basis)
    points, n_far = within_reach(points)
    stored.slot("obs")
    if reference is not None:
        lookup(adata, "obs", reference, "reference")
    values = _gene_values(stored, genes, gene_symbols)
    checks.one_of("legend_loc", legend_loc, LEGEND_PLACES)
    clusters, others = Colouring.of(adata, key, colors_of(adata, key)), []
    if reference is not None:
        others.append(Colouring.of(adata, reference, colors_matching(adata, reference, key)))
    legends = [(clusters, clusters.place_for(legend_loc))]
    legends += [(other, "right margin" if legend_loc == "auto" else legend_loc) for other in others]
    margin = sum(colouring.legend_width for colouring, place in legends if place == "right margin")
    axes = _panels(ax, len(legends) + len(values), ncols, margin)
    size = size or point_size(int(np.isfinite(points[:, 0]).sum()))

    rings = stored.slot("obs", "_attached").to_numpy() if mark_attached else None
    clusters.draw(axes[0], points, size, rings)
    for other in others:
        other.draw(axes[1], points, size)
    if mark_attached:
        marks = [dot(INK, "fused"), dot(INK, "attached", filled=False)]
        axes[0].add_artist(
            axes[0].legend(handles=marks, frameon=False, fontsize=8, handletextpad=0)
        )
    for panel, (gene, levels) in zip(axes[len(axes) - len(values) :], values, strict=True):
        order = np.argsort(levels, kind="stable")
        x, y = points[order].T
        dots = panel.scatter(x, y, size, levels[order], linewidths=0, rasterized=True)
        panel.figure.colorbar(dots, ax=panel, shrink=0.6, aspect=25)
        panel.set_title(gene, style="italic")
    for panel in axes:
        panel.grid(False)
        unframe(panel, *axis_names(basis, n_far))
    for panel, (colouring, place) in zip(axes, legends, strict=False):
        colouring.add_legend(panel, place)
    for panel, (colouring, place) in zip(axes, legends, strict=False):
        colouring.name_on_data(panel, points, place)
    if len(axes) == 1:
        return finish(axes[0], "embedding", show, save)
    return finish(axes, "embedding", show, save)


def axis_names(basis: str, n_far: int) -> tuple[str, str]:
    usual = {"tsne": "t-SNE", "umap": "UMAP", "pca": "PC", "diffmap": "DC"}
    title = usual.get(basis.removeprefix("X_"), basis)
    title = "UMAP" if basis.endswith("_umap") else title
    note = f" ({counted(n_far, 'far cell')} moved to the edge)" * bool(n_far)
    return f"{title} 1{note}", f"{title} 2"


def _default_basis(stored: StoredResult) -> str:
    try:
        return best_map(Geometry(stored), must_fit=False) or "umap"
    except (KeyError, ValueError):  # without its tree or its graph, a result still has its labels
        return next((name for name in USUAL_MAPS if name in stored.adata.obsm), "umap")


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
    everything, unique = Expression.of(stored.adata, stored.params.get("layer")), np.unique(columns)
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
