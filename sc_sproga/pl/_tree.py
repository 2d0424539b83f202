"""`pl.tree`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._adata.accessors import takes_accessors
from .._groups.flags import Flags
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._result.colors import colors_of
from .._result.evidence import EXPLAINED_SHARE, Split, covariates, weigh_splits
from .._result.geometry import Geometry
from .._result.read import StoredResult
from ..core import checks
from ..core.cuts.pruning import Outline
from ..core.tree.row import brackets
from ._style import FAINT, INK, axes_for, finish, room_for

# In units of one level of the tree.
_LONGEST_BAR, _LABEL_ROOM = 2.0, 1.8
_MARK_COLOR, _MARK_SHAPES = "#d55e00", "Do^sv*"
_DASHES = (0, (2.5, 1.8))
# With more clusters than this, only `by` is worth the time of judging every split.
_MOST_CLUSTERS_JUDGED = 200


@takes_accessors
def tree(
    adata: AnnData,
    n_genes: int = 2,
    *,
    by: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    key: str = "sproga",
    groupby: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: bool | str | None = None,
) -> Axes | None:
    """Draw the cluster tree down to the current cut, with sizes and the genes of each split.

    Each branch carries the genes that are higher on its side, and each split the λ at which its
    sides fuse (unless no edge joins them). White lines divide a cluster's bar into the leaves
    below the cut. A split is solid where its sides are distinct, and dashed where it cuts through a
    gradient: the verdict of :func:`sc_sproga.get.splits`. A cluster's flags, as in
    :func:`sc_sproga.get.clusters`, follow its name. The splits between subtypes are those of the
    tree that found them, and have no λ.

    Parameters
    ----------
    adata
        With a result of :func:`sc_sproga.tl.sproga`.
    n_genes
        How many genes to name on each branch.
    by
        Columns of `obs`, such as the batch. A split is marked where one of them explains at least
        three quarters of it.
    gene_symbols
        A column of `var` to name genes by.
    groupby
        Any column of labels, in place of the clusters. Each group stands where its median cell does
        in the tree.
    key, ax, show, save
        As in :func:`embedding`.

    Examples
    --------
    >>> sc_sproga.pl.tree(adata, by="sample")
    """
    checks.whole("n_genes", n_genes, 0)
    stored = StoredResult.open(adata, key)
    grouping, flags = None, None
    if groupby is not None:
        grouping = Grouping.checked(adata, groupby, 1, key)
        stored = grouping.study or stored
    if len(stored.clusters.names) <= _MOST_CLUSTERS_JUDGED:
        flags = _flags(grouping or Grouping.checked(adata, key, 1, key))
    return finish(draw_tree(stored, n_genes, by, gene_symbols, flags, ax), "tree", show, save)


def _flags(grouping: Grouping) -> Flags | None:
    if grouping.adata.X is None:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of markers, which this plot does not show
        return Flags(Markers.of(grouping, batch_key=False))


def draw_tree(
    stored: StoredResult,
    n_genes: int,
    by: str | Sequence[str] | None,
    gene_symbols: str | None,
    flags: Flags | None,
    ax: Axes | None = None,
) -> Axes:
    names, _, outline = stored.clusters
    doubts = [", ".join(flag.kind for flag in flags.of(name)) for name in names] if flags else []
    splits = list(outline.splits())
    evidence = _evidence(stored, [split[1:] for split in splits], by)
    texts = _gene_texts(stored, splits, n_genes, gene_symbols) if n_genes else {}

    depths = _depths(outline)
    cut = float(depths.max(initial=-1) + 1)
    width = (
        cut + _LONGEST_BAR + _LABEL_ROOM + max((room_for(names) + room_for(doubts)) / 0.75 - 0.4, 0)
    )
    ax = axes_for(ax, 0.75 * width + 0.6, 1.2 + max(0.26, 0.17 * n_genes) * len(names))
    places, levels = brackets(outline.linkage(cut - depths), outline.order)
    last_lam = stored.record.path.lams[-1]
    for number, (seam, _, _) in enumerate(splits):
        y, x = places[-1 - number], cut - levels[-1 - number]
        is_dashed = bool(evidence) and not evidence[number].verdict.is_distinct
        ax.plot(
            x,
            y,
            color=INK,
            linewidth=1,
            linestyle=_DASHES if is_dashed else "-",
            solid_capstyle="projecting",
        )
        lam = outline.heights[seam]
        note = "no\nedge" if lam > last_lam else f"{float(f'{lam:.2g}'):g}" * (not np.isnan(lam))
        ax.text(x[1] - 0.08, y.mean() + 0.08, note, size=6, color="dimgray", ha="right", va="top")
        for text, row in zip(texts.get(number, ()), (y[0], y[-1]), strict=False):
            ax.text(
                x[1] + 0.07, row - 0.04, text, size=7, style="italic", va="bottom", linespacing=1
            )
    if evidence:
        corners = np.column_stack([cut - levels[::-1, 1], places[::-1].mean(axis=1)])
        _mark_and_explain(ax, evidence, corners)
    _draw_bars(ax, stored, cut, doubts)
    ax.axvline(cut, color=FAINT, linestyle="--", linewidth=0.8)
    ax.text(
        cut,
        -1.0,
        f" {'cut: ' * (stored.column == stored.key)}{len(names)} clusters",
        size=8,
        color=INK,
        va="center",
    )
    ax.set(xlim=(-0.5, width), ylim=(len(names) - 0.4, -1.3))
    ax.set_axis_off()
    return ax


def _depths(outline: Outline) -> np.ndarray:
    """How many splits lie above each. Levels are evenly spaced, since many splits share a λ."""
    depths, of_cluster = np.zeros(len(outline.ranks)), np.zeros(len(outline.order))
    for seam, left, right in outline.splits():
        depths[seam] = of_cluster[left[0]]
        of_cluster[np.append(left, right)] += 1
    return depths


def _evidence(
    stored: StoredResult, sides: list[tuple[np.ndarray, np.ndarray]], by: str | Sequence[str] | None
) -> list[Split]:
    measures = covariates(stored, by)
    if not measures and len(sides) >= _MOST_CLUSTERS_JUDGED:
        return []
    try:
        return list(weigh_splits(Geometry(stored), stored.clusters.labels, sides, measures))
    except (KeyError, MemoryError):  # the embedding is gone or too large, but the tree is there
        if measures:
            raise
        return []


def _gene_texts(
    stored: StoredResult,
    splits: list[tuple[int, np.ndarray, np.ndarray]],
    count: int,
    symbols: str | None,
) -> dict[int, list[str]]:
    """For each split, the best selected genes of either side."""
    names, selected = stored.gene_names(symbols), np.flatnonzero(stored.genes.selected)
    return {
        number: [
            "\n".join(map(str, names[genes]))
            for genes in stored.sums.compare(left, right).best_by_side(selected, count)
        ]
        for number, (_, left, right) in enumerate(splits)
    }


def _mark_and_explain(ax: Axes, evidence: list[Split], corners: np.ndarray) -> None:
    """Mark each split with the column that explains it best, and add the legend."""
    styles: dict[str, Any] = {"distinct": "-", "gradient": _DASHES}
    verdicts = {split.verdict.word for split in evidence}
    handles = [
        Line2D([], [], color=INK, linewidth=1, linestyle=style, label=word)
        for word, style in styles.items()
        if word in verdicts
    ]
    shares = np.nan_to_num([list(split.explained.values()) for split in evidence])
    for place, column in enumerate(evidence[0].explained):
        is_marked = (shares[:, place] >= EXPLAINED_SHARE) & (shares.argmax(axis=1) == place)
        x, y = corners[is_marked].T
        shape, label = _MARK_SHAPES[place % len(_MARK_SHAPES)], f"explained by {column}"
        if is_marked.any():
            handles += ax.plot(x, y, shape, color=_MARK_COLOR, markersize=5, label=label, zorder=3)
    ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(0, 0), ncols=4, frameon=False, fontsize=8
    )


def _draw_bars(ax: Axes, stored: StoredResult, cut: float, doubts: list[str]) -> None:
    names, labels, outline = stored.clusters
    palette, sizes, leaves = (
        colors_of(stored.adata, stored.column or stored.key),
        np.bincount(labels),
        stored.tree.runs(stored.tree.n_leaves),
    )
    scale = _LONGEST_BAR / sizes.max()
    for row, cluster in enumerate(outline.order):
        name, length = names[cluster], max(scale * sizes[cluster], 0.04)
        ax.barh(row, length, 0.62, left=cut + 0.06, color=palette[name])
        parts = np.sort(np.unique(leaves[labels == cluster], return_counts=True)[1])[::-1] * scale
        ends = cut + 0.06 + parts.cumsum()[:-1][parts[:-1] > 0.04]
        ax.vlines(ends, row - 0.31, row + 0.31, color="white", linewidth=0.5)
        label = ax.text(
            cut + length + 0.14, row, f"{name}  (n = {sizes[cluster]:,})", size=8, va="center"
        )
        if doubts and doubts[cluster]:
            beside: dict[str, Any] = {"xycoords": label, "textcoords": "offset points"}
            text = f"! {doubts[cluster]}"
            ax.annotate(text, (1, 0.5), (5, 0), size=8, color=_MARK_COLOR, va="center", **beside)
