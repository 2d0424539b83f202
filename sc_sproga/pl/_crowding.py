"""Texts that give way to one another when a panel is too small for all of them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text


class TextThinner(Artist):
    """Before each drawing, shortens texts line by line until none covers an earlier one.

    Only then is the size of the panel known, since a layout or the user may still change it.
    """

    def __init__(self, texts: Sequence[Text]) -> None:
        super().__init__()
        self._texts = [(text, text.get_text()) for text in texts]
        self.set_zorder(0)
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        taken = np.empty((0, 4))
        for text, whole in self._texts:
            lines = whole.split("\n")
            # Only lists of genes, which are in italics, make sense without their last lines.
            counts = range(len(lines), 0, -1) if text.get_fontstyle() == "italic" else [len(lines)]
            for count in counts:
                text.set_text("\n".join(lines[:count]))
                box = text.get_window_extent(renderer).extents
                if not ((box[:2] <= taken[:, 2:]) & (box[2:] >= taken[:, :2])).all(axis=1).any():
                    taken = np.vstack([taken, box])
                    break
            else:
                text.set_text("")
