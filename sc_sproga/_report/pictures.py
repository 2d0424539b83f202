"""The pictures of the report, each as the text of a PNG."""

import base64
import io
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .._groups.flags import Flags
from .._groups.markers import Markers
from .._result.read import StoredResult
from ..get._abundance import Shares
from ..pl._abundance import draw_shares
from ..pl._colouring import PANEL, Colouring, point_size
from ..pl._markers import draw_dots, order_of_rows
from ..pl._style import axes_for, room_for, show_names_as_written, unframe
from ..pl._tree import draw_tree
from .layout import Map

_CSS_PIXELS_PER_INCH, _DPI = 110, 170
_MOST_PIXELS = 12_000_000
_CLUSTERS_PER_DOT_PLOT = 16
_MOST_SAMPLES_NAMED = 150


class Picture(NamedTuple):
    description: str
    png: str
    """In Base64."""
    width: int
    """On a screen that has room for it."""


def _picture(ax: Axes | None, description: str) -> Picture:
    assert ax is not None
    figure, file = ax.get_figure(root=True), io.BytesIO()
    assert figure is not None
    try:
        show_names_as_written(ax)
        dpi = min(_DPI, np.sqrt(_MOST_PIXELS / figure.get_size_inches().prod()))
        figure.savefig(
            file,
            format="png",
            dpi=dpi,
            bbox_inches="tight",
            facecolor="white",
            metadata={"Software": None},
        )
    finally:
        plt.close(figure)
    pixels = int.from_bytes(file.getvalue()[16:20])  # the width, in a PNG's header
    png = base64.b64encode(file.getvalue()).decode()
    return Picture(description, png, round(pixels / dpi * _CSS_PIXELS_PER_INCH))


def coloured_map(layout: Map, colouring: Colouring, place: str, description: str) -> Picture:
    """`colouring` is over the cells with a label."""
    colouring = colouring._replace(codes=colouring.codes[layout.cells])
    legend_loc = colouring.place_for(place)
    ax = axes_for(None, PANEL + colouring.legend_width * (legend_loc == "right margin"), PANEL)
    colouring.draw(ax, layout.points, point_size(len(layout.cells)) / 2)
    unframe(ax, *layout.axis_names)
    colouring.add_legend(ax, legend_loc)
    if place == "auto":
        colouring.name_on_data(ax, layout.points, legend_loc)
    return _picture(ax, description)


def dot_plots(markers: Markers) -> Iterator[Picture]:
    """Many clusters get several plots, each of a stretch of the tree."""
    order = order_of_rows(markers.grouping)
    for part in np.array_split(order, -(-len(order) // _CLUSTERS_PER_DOT_PLOT)):
        if len(genes := np.concatenate([np.empty(0, int), *markers.shown(part, 3)])):
            yield _picture(draw_dots(markers, genes, part), "Dot plot of the clusters' markers")


class TreePicture(NamedTuple):
    """The picture of the tree, and which marks it has, so that the text explains only those."""

    picture: Picture
    verdicts: set[str]
    has_explained: bool
    has_flags: bool


def tree(stored: StoredResult, by: Sequence[str], symbols: str | None, flags: Flags) -> TreePicture:
    ax = draw_tree(stored, 2, by, symbols, flags)
    legend = ax.get_legend()
    entries = set() if legend is None else {text.get_text() for text in legend.get_texts()}
    verdicts = entries & {"distinct", "gradient"}
    return TreePicture(
        _picture(ax, "The cluster tree"),
        verdicts,
        entries > verdicts,
        any(flags.of_groups),
    )


def abundance(found: Shares) -> Picture:
    return _picture(draw_shares(found), "Each cluster's share in each sample, by condition")


def shares(counts: np.ndarray, clusters: Colouring, samples: Sequence[str]) -> Picture:
    """`counts` are clusters × samples."""
    rows, are_named = np.arange(len(samples)), len(samples) <= _MOST_SAMPLES_NAMED
    parts = counts / counts.sum(axis=0)
    is_listed = len(clusters.names) <= 25
    height = max(
        0.8 + 0.22 * min(len(samples), _MOST_SAMPLES_NAMED), 0.8 + 0.17 * len(parts) * is_listed
    )
    width = 5.5 + room_for(samples) * are_named + clusters.legend_width * is_listed
    ax = axes_for(None, width, height)
    # One polygon for each cluster, since a rectangle for each sample would be slow for many.
    edges = np.repeat(rows, 4) + np.tile([-0.4, -0.4, 0.4, 0.4], len(rows))
    is_bar = np.tile([0, 1, 1, 0], len(rows))
    for part, end, color in zip(parts, parts.cumsum(axis=0), clusters.colors, strict=True):
        left, right = (np.repeat(bound, 4) * is_bar for bound in (end - part, end))
        ax.fill_betweenx(edges, left, right, color=color, linewidth=0)
    ax.set_yticks(rows[: len(rows) * are_named], samples if are_named else [], size=8)
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="share of the sample's cells")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right", "left"]].set_visible(False)
    clusters.add_legend(ax, "right margin" if is_listed else None)
    return _picture(ax, "Each sample's cells, by cluster")
