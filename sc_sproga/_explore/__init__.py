"""The page on which a reader divides, reads and names the clusters, as one HTML file.

`nodes` lists every cluster that the page can show, and `facts` says what each is. `cells` picks the
cells to draw, and `genes` stores their expression. `page` packs all that, with the `scripts`, into
`template.html`. `scripts/study.js` describes the packed data, and `scripts/main.js` runs the page.
"""

from .page import explore

__all__ = ["explore"]
