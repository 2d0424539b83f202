"""`pl.tree`."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.text import Text

from .._adata.accessors import takes_accessors
from .._adata.slots import without_unused
from .._groups.flags import Flags
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._groups.sides import markers_for_splits
from .._result.colors import colors_of
from .._result.evidence import EXPLAINED_SHARE, Split, covariates, weigh_splits
from .._result.geometry import Geometry
from .._result.labelling import Labelling
from .._result.read import StoredResult
from ..core import checks
from ..core.cuts.pruning import Outline
from ..core.evidence.verdicts import Verdict
from ..core.tree.row import brackets
from ._crowding import TextThinner
from ._style import FAINT, INK, axes_for, finish, room_for

# In units of one level of the tree.
_LONGEST_BAR, _LABEL_ROOM, _ARC_ROOM = 2.0, 1.8, 0.9
_MARK_COLOR, _MARK_SHAPES = "#d55e00", "Do^sv*"
_ARC_COLOR = "#0072b2"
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

    The top of the tree follows the likeness of the populations. Within a population a split is a
    fusion, and carries its λ. Each branch carries its most specific genes, as far as there is room.
    A split is solid where its sides are distinct, and dashed where it cuts through a gradient: the
    verdict of :func:`sc_sproga.get.splits`. "No edge" marks sides without any contact, and arcs
    join clusters that touch. White lines divide a cluster's bar into the leaves below the cut. A
    cluster's flags, as in :func:`sc_sproga.get.clusters`, follow its name, and any parents
    stand on the right. The splits between subtypes are those of the tree that found them, and have
    no λ.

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
    if groupby is not None:
        stored = Grouping.checked(adata, groupby, 1, key).study or stored
    flags = None
    if adata.X is not None and len(stored.clusters.names) <= _MOST_CLUSTERS_JUDGED:
        flags = Flags(_markers(stored, gene_symbols))
    return finish(draw_tree(stored, n_genes, by, gene_symbols, flags, ax), "tree", show, save)


def _markers(stored: StoredResult, gene_symbols: str | None) -> Markers:
    return markers_for_splits(stored, without_unused(stored.labels), gene_symbols)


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
    genes = []
    if n_genes and splits:
        markers = flags.markers if flags else _markers(stored, gene_symbols)
        genes = _gene_texts(markers, names, splits, n_genes)

    depths = _depths(outline)
    cut = float(depths.max(initial=-1) + 1)
    touches = [
        (split.left[i], split.right[j], conductance)
        for split in evidence
        for i, j, conductance in split.verdict.touching
    ]
    bars_start = cut + 0.06 + _ARC_ROOM * bool(touches)
    symbols = [line for pair in genes for text in pair for line in text.split("\n")]
    level = max(0.75, room_for(symbols) + 0.15)  # in inches
    labels_room = max((room_for(names) + room_for(doubts) - 0.3) / level, 0)
    labels_end = bars_start + _LONGEST_BAR + _LABEL_ROOM + labels_room
    parents = _parents([names[cluster] for cluster in outline.order], stored)
    width = labels_end + 1.2 * room_for(parents) / level
    ax = axes_for(ax, level * width + 0.6, 1.5 + max(0.26, 0.17 * n_genes) * len(names))
    places, levels = brackets(outline.linkage(cut - depths), outline.order)
    lams, gene_texts, notes = stored.tree.lams_at(outline.heights), [], []
    for number, (seam, _, _) in enumerate(splits):
        y, x = places[-1 - number], cut - levels[-1 - number]
        verdict = evidence[number].verdict if evidence else None
        style = _DASHES if verdict and not verdict.is_distinct else "-"
        ax.plot(x, y, color=INK, linewidth=1, linestyle=style, solid_capstyle="projecting")
        if note := _note(lams[seam], verdict):
            corner = x[1] - 0.08, y.mean() + 0.08
            notes.append(ax.text(*corner, note, size=6, color="dimgray", ha="right", va="top"))
        gene_texts += [
            ax.text(
                x[1] + 0.07, row - 0.04, text, size=7, style="italic", va="bottom", linespacing=1.1
            )
            for text, row in zip(genes[number] if genes else (), (y[0], y[-1]), strict=False)
        ]
    if evidence:
        corners = np.column_stack([cut - levels[::-1, 1], places[::-1].mean(axis=1)])
        _mark_and_explain(ax, evidence, corners)
    _draw_touches(ax, touches, np.argsort(outline.order), cut)
    labels = _draw_bars(ax, stored, bars_start, doubts)
    labels += _draw_parents(ax, parents, labels_end)
    ax.axvline(cut, color=FAINT, linestyle="--", linewidth=0.8)
    heading = f" {'cut: ' * (stored.column == stored.key)}{len(names)} clusters"
    labels.append(ax.text(cut, -1.0, heading, size=8, color=INK, va="center"))
    ax.add_artist(TextThinner([*labels, *gene_texts, *notes]))
    keys = {
        "Splits without a number follow likeness, and have no λ": np.isnan(lams).any(),
        "Numbers: the λ at which the sides fuse": not np.isnan(lams).all(),
        "Arcs: clusters that touch": bool(touches),
    }
    caption = "\n".join(line for line, is_drawn in keys.items() if is_drawn)
    ax.set_title(caption, loc="left", size=7, color="dimgray")
    ax.set(xlim=(-0.5, width), ylim=(len(names) - 0.4, -1.3))
    ax.set_axis_off()
    return ax


def _note(lam: float, verdict: Verdict | None) -> str:
    if not np.isnan(lam):
        return f"{float(f'{lam:.2g}'):g}"
    return "no\nedge" if verdict and verdict.conductance == 0 else ""


def _draw_touches(
    ax: Axes, touches: list[tuple[int, int, float]], rows: np.ndarray, start: float
) -> None:
    """An arc for each pair of clusters, which is wider the more edges run between them."""
    angles, arcs = np.linspace(0, np.pi, 25), []
    for a, b, _ in touches:
        radius = abs(rows[a] - rows[b]) / 2
        reach = _ARC_ROOM * radius / (radius + 1)
        middle = (rows[a] + rows[b]) / 2
        arcs.append(np.c_[start + reach * np.sin(angles), middle + radius * np.cos(angles)])
    widths = [min(7 * np.sqrt(conductance), 3) for _, _, conductance in touches]
    ax.add_collection(LineCollection(arcs, colors=_ARC_COLOR, linewidths=widths, alpha=0.6))


def _parents(names: list[str], stored: StoredResult) -> list[str]:
    """The parent of each cluster, or an empty text where a cluster is its own."""
    parents = Labelling.of(stored.adata, stored.column or stored.key).parents
    counts = Counter(parents.values())
    found = (parents.get(name, name) for name in names)
    return [
        parent if parent != name or counts[parent] > 1 else ""
        for name, parent in zip(names, found, strict=True)
    ]


def _draw_parents(ax: Axes, parents: list[str], x: float) -> list[Text]:
    """A line and a name beside each run of rows with one parent, which need not be a subtree."""
    texts = []
    for parent, run in itertools.groupby(range(len(parents)), parents.__getitem__):
        rows = list(run)
        if parent:
            ax.vlines(x, rows[0] - 0.35, rows[-1] + 0.35, color=INK, linewidth=1.2)
            middle = (rows[0] + rows[-1]) / 2
            texts.append(ax.text(x + 0.08, middle, parent, size=8, weight="bold", va="center"))
    return texts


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
    markers: Markers, names: list[str], splits: list[tuple[int, np.ndarray, np.ndarray]], count: int
) -> list[list[str]]:
    """For each split, the best genes of either side, one in a line."""
    groups = pd.Index(markers.grouping.names).get_indexer(names)
    return [
        [
            "\n".join(map(str, markers.gene_names[genes]))
            for genes in markers.best_of_sides(groups[left], groups[right], count)
        ]
        for _, left, right in splits
    ]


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


def _draw_bars(ax: Axes, stored: StoredResult, start: float, doubts: list[str]) -> list[Text]:
    """Returns the texts beside the bars: the names, and then the flags."""
    names, labels, outline = stored.clusters
    palette, sizes, leaves = (
        colors_of(stored.adata, stored.column or stored.key),
        np.bincount(labels),
        stored.tree.runs(stored.tree.n_leaves),
    )
    scale, texts, marks = _LONGEST_BAR / sizes.max(), list[Text](), list[Text]()
    for row, cluster in enumerate(outline.order):
        name, length = names[cluster], max(scale * sizes[cluster], 0.04)
        ax.barh(row, length, 0.62, left=start, color=palette[name])
        parts = np.sort(np.unique(leaves[labels == cluster], return_counts=True)[1])[::-1] * scale
        ends = start + parts.cumsum()[:-1][parts[:-1] > 0.04]
        ax.vlines(ends, row - 0.31, row + 0.31, color="white", linewidth=0.5)
        label = ax.text(
            start + length + 0.08, row, f"{name}  (n = {sizes[cluster]:,})", size=8, va="center"
        )
        texts.append(label)
        if doubts and doubts[cluster]:
            beside: dict[str, Any] = {"xycoords": label, "textcoords": "offset points"}
            text = f"! {doubts[cluster]}"
            marks.append(
                ax.annotate(
                    text, (1, 0.5), (5, 0), size=8, color=_MARK_COLOR, va="center", **beside
                )
            )
    return texts + marks
