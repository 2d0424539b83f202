"""The colours of categories, as Scanpy stores and chooses them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, cycle

import pandas as pd
from anndata import AnnData

from .. import scanpy_parts
from ..slots import loaded


def colors_of(adata: AnnData, column: str) -> dict[str, str]:
    """The colour of each category: the stored one, or the one that Scanpy would choose."""
    from matplotlib.colors import is_color_like, to_hex

    names = [str(name) for name in pd.Categorical(loaded(adata.obs[column])).categories]
    stored = loaded(adata.uns.get(f"{column}_colors", []))
    if isinstance(stored, Mapping):
        known = {str(name): color for name, color in stored.items() if is_color_like(color)}
    else:
        is_whole = len(stored) >= len(names) and all(map(is_color_like, stored))
        known = dict(zip(names, stored, strict=False)) if is_whole else {}
    usual = dict(zip(names, cycle(_palette(len(names)))))
    return {name: to_hex(known.get(name, usual[name]), keep_alpha=False) for name in names}


def unused_colors(used: Sequence[str]) -> Iterator[str]:
    """Scanpy's colours that are not among `used`, and then all of them without end."""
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
