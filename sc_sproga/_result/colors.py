"""The colours of categories, as Scanpy stores and chooses them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, cycle

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata import scanpy_parts
from .._adata.slots import loaded
from .schema import Record


def colors_of(adata: AnnData, column: str) -> dict[str, str]:
    """The colour of each category: the stored one, or the one that Scanpy would choose."""
    from matplotlib.colors import is_color_like, to_hex

    names = [str(name) for name in pd.Categorical(loaded(adata.obs[column])).categories]
    stored = loaded(adata.uns.get(f"{column}_colors", []))
    if isinstance(stored, Mapping):
        known = {str(name): color for name, color in stored.items() if is_color_like(color)}
    else:
        is_whole = len(stored) >= len(names) and all(map(is_color_like, stored))
        # For more categories than it has colours, Scanpy stores grey for all.
        is_whole = is_whole and (len(stored) < 2 or len(set(map(to_hex, stored))) > 1)
        known = dict(zip(names, stored, strict=False)) if is_whole else {}
    # A subset has lost some clusters of a result, and must keep the colours of the others.
    record = Record.find(adata, column)
    whole = [str(code) for code in range(record.cut.n_clusters if record and record.cut else 0)]
    whole = whole if set(names) <= set(whole) else names
    usual = dict(zip(whole, cycle(_palette(len(whole)))))
    return {name: to_hex(known.get(name, usual[name]), keep_alpha=False) for name in names}


def colors_matching(adata: AnnData, column: str, key: str) -> dict[str, str]:
    """For each category of `column`, the colour of the cluster in `key` that is most like it."""
    from scipy.optimize import linear_sum_assignment

    labels, clusters = (pd.Categorical(loaded(adata.obs[name])) for name in (column, key))
    common = np.zeros((len(labels.categories) + 1, len(clusters.categories) + 1))
    np.add.at(common, (labels.codes, clusters.codes), 1)
    common = common[:-1, :-1]  # without the cells that lack a label
    likeness = common / np.maximum(
        common.sum(axis=1, keepdims=True) + common.sum(axis=0) - common, 1
    )
    # The cluster that holds most of a label comes before any that merely resembles it.
    likeness *= 1 + 9 * (common == common.max(axis=1, keepdims=True, initial=0))
    palette = list(colors_of(adata, key).values())
    pairs = zip(*linear_sum_assignment(likeness, maximize=True), strict=True)
    matched = {row: palette[cluster] for row, cluster in pairs if common[row, cluster]}
    spare = unused_colors(palette)
    return {
        str(name): matched.get(row) or next(spare) for row, name in enumerate(labels.categories)
    }


def told_apart(colors: Sequence[str | None]) -> list[str]:
    """`colors`, with unused ones in place of any that are missing or repeated."""
    if not any(colors):
        return [color for color, _ in zip(cycle(_palette(len(colors))), colors)]
    spare = unused_colors([color for color in colors if color])
    return [
        color if color and color not in colors[:place] else next(spare)
        for place, color in enumerate(colors)
    ]


def unused_colors(used: Sequence[str]) -> Iterator[str]:
    """Yield Scanpy's colours that are not among `used`. When those run out, repeat all colours."""
    from matplotlib.colors import to_hex

    palettes = scanpy_parts.plots().palettes
    colors = dict.fromkeys(
        map(to_hex, chain(_palette(len(used) + 1), palettes.default_20, palettes.default_102))
    )
    return chain((color for color in colors if color not in used), cycle(colors))


def _palette(count: int) -> Sequence[str]:
    import matplotlib as mpl

    palettes = scanpy_parts.plots().palettes
    choices = [
        mpl.rcParams["axes.prop_cycle"].by_key().get("color", []),
        palettes.default_20,
        palettes.default_28,
    ]
    return next((colors for colors in choices if len(colors) >= count), palettes.default_102)
