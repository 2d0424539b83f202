"""What the plots share: Scanpy's colours, and its habits of showing and saving."""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import matplotlib.pyplot as plt
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.legend import Legend
from matplotlib.text import Text

from ..core import checks

T = TypeVar("T", bound=Axes | list[Axes])

INK, FAINT = "#333333", "#999999"
_LARGEST_SIDE = 60.0


def axes_for(ax: Axes | None, width: float, height: float) -> Axes:
    """`ax`, or new axes on a figure of this size in inches."""
    if ax is None:
        size = min(width, _LARGEST_SIDE), min(height, _LARGEST_SIDE)
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.grid(False)
    return ax


def room_for(texts: Iterable[str]) -> float:
    """About how many inches the longest text takes in 8 points."""
    return 0.068 * max(map(len, texts), default=0)


def unframe(ax: Axes, xlabel: str, ylabel: str) -> None:
    """Remove the ticks, for coordinates whose values mean nothing."""
    ax.set(xticks=[], yticks=[], xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)


def show_names_as_written(ax: Axes) -> None:
    """Matplotlib would read what stands between two `$` in a name as mathematics.

    It would also draw boxes for letters that its font lacks, as in Chinese.
    """
    texts = [*ax.texts, ax.title, ax.xaxis.label, ax.yaxis.label]
    for legend in ax.findobj(Legend):
        texts += legend.get_texts()
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":  # a logarithmic axis writes its own numbers that way
            texts += axis.get_ticklabels()
    for text in texts:
        text.set_parse_math(False)
    _add_fonts([text for text in texts if not text.get_text().isascii()])


def _add_fonts(texts: list[Text]) -> None:
    """Let the texts fall back on installed fonts that have their letters."""
    if not texts:
        return
    letters = {letter for text in texts for letter in text.get_text() if letter.isprintable()}
    missing = letters - _letters_in(findfont(texts[0].get_fontproperties()), letters)
    families: list[str] = []
    for font in sorted(fontManager.ttflist, key=lambda font: (font.name, font.fname)):
        is_plain = font.style == "normal" and not font.name.startswith("Last")  # Resort: boxes
        if missing and is_plain and (found := _letters_in(font.fname, missing)):
            missing, families = missing - found, [*families, font.name]
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        checks.warn(
            "No installed font has all the letters of the names, so pictures show boxes for some. "
            "Install one that has them, such as Noto Sans CJK, and delete matplotlib's list of "
            "fonts in matplotlib.get_cachedir()."
        )


def _letters_in(path: str, letters: set[str]) -> set[str]:
    try:
        font = get_font(path)
    except (OSError, RuntimeError):  # it has been removed, or is damaged
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def finish(axes: T, name: str, show: bool | None, save: bool | str | None) -> T | None:
    """Save under `sc.settings.figdir` and show, as asked. Axes are returned unless shown."""
    panels = axes if isinstance(axes, list) else [axes]
    for panel in panels:
        show_names_as_written(panel)
    figure = panels[0].get_figure(root=True)
    assert figure is not None
    if sc.settings.autosave if save is None else save:
        suffix = save if isinstance(save, str) else ""
        if Path(f"_{suffix}").suffix[1:] not in figure.canvas.get_supported_filetypes():
            suffix += f"{sc.settings.plot_suffix}.{sc.settings.file_format_figs}"
        Path(sc.settings.figdir).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(sc.settings.figdir) / f"sproga_{name}{suffix}", bbox_inches="tight")
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return axes
