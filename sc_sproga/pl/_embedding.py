"""`pl.embedding`."""

from collections.abc import Sequence
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._adata.accessors import takes_accessors
from .._adata.inputs.embeddings import LAYOUTS
from .._adata.matrix.expression import Expression, gene_names
from .._adata.result.colors import colors_of
from .._adata.result.read import StoredResult
from .._adata.slots import loaded, lookup
from ..core import checks
from ._style import FAINT, INK, finish, name_groups, unframe

_PANEL = 4.2
_MOST_NAMED = 60


@takes_accessors
def embedding(
    adata: AnnData,
    basis: str | None = None,
    *,
    reference: str | None = None,
    genes: int | str | Sequence[str] = (),
    gene_symbols: str | None = None,
    mark_attached: bool = False,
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
        A key of `obsm`, with or without `X_`. By default "tsne" if present, else "umap".
    reference
        A column of `obs` with labels to compare with.
    genes
        Genes to show, or how many of the best selected ones.
    gene_symbols
        A column of `var` to find and name genes by, in place of `var_names`.
    mark_attached
        Whether to draw as rings the cells that have their label from their neighbours.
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
        `True` or a suffix such as `"_pbmc.png"`, to save the figure in `sc.settings.figdir`.

    Returns
    -------
    Unless the figure is shown, the axes, in a list if there are several.
    """
    stored = StoredResult.open(adata, key)
    basis, points = _coordinates(adata, basis)
    stored.slot("obs")
    if reference is not None:
        lookup(adata, "obs", reference, "reference")
    values = _gene_values(stored, genes, gene_symbols)
    axes = _panels(ax, 1 + (reference is not None) + len(values), ncols, reference is not None)
    size = size or float(np.clip(60_000 / adata.n_obs, 0.5, 18))

    rings = (
        stored.slot("obs", "_attached").to_numpy() if mark_attached else np.zeros(adata.n_obs, bool)
    )
    names = _draw_labels(axes[0], adata, key, points, size, rings)
    if len(set(names)) <= _MOST_NAMED:
        name_groups(axes[0], points, names)
    if mark_attached:
        marks = [_dot(INK, "fused"), _dot(INK, "attached", filled=False)]
        axes[0].legend(handles=marks, frameon=False, fontsize=8, handletextpad=0)
    if reference is not None:
        _draw_labels(axes[1], adata, reference, points, size, np.zeros_like(rings))
        marks = [_dot(color, name) for name, color in colors_of(adata, reference).items()]
        axes[1].legend(
            handles=marks[:_MOST_NAMED],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            ncols=1 + min(len(marks), _MOST_NAMED - 1) // 21,
            frameon=False,
            fontsize=8,
            handletextpad=0,
        )
    for panel, (gene, levels) in zip(axes[len(axes) - len(values) :], values, strict=True):
        order = np.argsort(levels, kind="stable")
        x, y = points[order].T
        dots = panel.scatter(x, y, size, levels[order], linewidths=0, rasterized=True)
        panel.figure.colorbar(dots, ax=panel, shrink=0.6, aspect=25)
        panel.set_title(gene, style="italic")
    title = {"tsne": "t-SNE", "umap": "UMAP", "pca": "PC", "diffmap": "DC"}.get(
        basis.removeprefix("X_"), basis
    )
    for panel in axes:
        panel.grid(False)
        unframe(panel, f"{title} 1", f"{title} 2")
    if len(axes) == 1:
        return finish(axes[0], "embedding", show, save)
    return finish(axes, "embedding", show, save)


def _coordinates(adata: AnnData, basis: str | None) -> tuple[str, np.ndarray]:
    options = LAYOUTS if basis is None else (f"X_{basis}", basis, basis.removeprefix("X_"))
    for name in options:
        if name in adata.obsm:
            first = int(
                name.removeprefix("X_") == "diffmap"
            )  # its first component is the steady state
            points = checks.densified(loaded(adata.obsm[name]))[:, first : first + 2]
            if points.shape[1] < 2:
                raise ValueError(
                    f"adata.obsm[{name!r}] has too few columns for a plane. Name another basis."
                )
            return name, points
    raise KeyError(
        f"adata.obsm has neither {options[0]!r} nor {options[1]!r}. Run sc.tl.tsne or sc.tl.umap "
        "first, or name another embedding in basis."
    )


def _gene_values(
    stored: StoredResult, genes: int | str | Sequence[str], symbols: str | None
) -> list[tuple[str, np.ndarray]]:
    names = pd.Index(gene_names(stored.adata, symbols))
    if isinstance(genes, int | np.integer):
        checks.whole("genes", genes, 0)
        selected, scores, _ = stored.genes
        best = np.argsort(-scores, kind="stable")[: min(genes, selected.sum())]
        columns = stored.expression.genes[best].tolist()
    else:
        wanted = [genes] if isinstance(genes, str) else list(genes)
        if missing := [gene for gene in wanted if gene not in names]:
            source = "var_names" if symbols is None else f"var[{symbols!r}]"
            raise KeyError(
                f"genes: {missing} are not in adata.{source}. Check their spelling, or name the "
                "column of adata.var that has them in gene_symbols."
            )
        columns = [int(np.argmax(names == gene)) for gene in wanted]
    if not columns:
        return []
    everything, unique = Expression.of(stored.adata, stored.params.get("layer")), np.unique(columns)
    matrix = replace(everything, genes=unique).dense()
    return [(str(names[gene]), matrix[:, np.searchsorted(unique, gene)]) for gene in columns]


def _panels(
    ax: Axes | Sequence[Axes] | None, count: int, ncols: int, has_legend: bool
) -> list[Axes]:
    if ax is not None:
        axes = list(np.ravel(np.asarray(ax, dtype=object)))
        if len(axes) != count:
            raise ValueError(f"This plot has {count} panels, so ax must be {count} axes, or None.")
        return axes
    ncols = min(count, ncols)
    nrows = -(-count // ncols)
    figure = plt.figure(
        figsize=(_PANEL * ncols + 1.6 * has_legend, _PANEL * nrows), layout="constrained"
    )
    return [figure.add_subplot(nrows, ncols, place + 1) for place in range(count)]


def _draw_labels(
    ax: Axes, adata: AnnData, column: str, points: np.ndarray, size: float, rings: np.ndarray
) -> np.ndarray:
    """Colour the points by a column, and return its values as text."""
    labels, palette = pd.Categorical(loaded(adata.obs[column])), colors_of(adata, column)
    colors = np.array([*palette.values(), FAINT])[labels.codes]
    x, y = points.T
    ax.scatter(x[~rings], y[~rings], size, colors[~rings], linewidths=0, rasterized=True)
    if rings.any():
        ax.scatter(
            x[rings],
            y[rings],
            max(size, 3),
            "white",
            edgecolors=colors[rings],
            linewidths=0.6,
            rasterized=True,
        )
    ax.set_title(column)
    return np.array([*palette, ""])[labels.codes]


def _dot(color: str, label: str, *, filled: bool = True) -> Line2D:
    face = color if filled else "white"
    return Line2D([], [], linestyle="", marker="o", color=color, markerfacecolor=face, label=label)
