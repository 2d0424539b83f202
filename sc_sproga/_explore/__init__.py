"""The page on which a reader divides, reads and names the clusters, as one HTML file.

`nodes` lists every cluster that the page can show, and `facts` says what each is. `cells` picks the
cells to draw, and `genes` stores their expression. `content` gathers all that, and `page` puts it
into `template.html` with the `scripts`. `scripts/study.js` describes the packed data, and
`scripts/main.js` runs the page.
"""

from .page import explore

__all__ = ["explore"]
