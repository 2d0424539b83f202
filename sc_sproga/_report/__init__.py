"""The report of a result, as one HTML file.

`page` fills `template.html` with the `sections`, which rest on one `analysis` of the clusters.
`findings` says what was found, and `methods` what was done. `pictures` draws what the page shows,
on the `layout` of the cells.
"""

from .page import report

__all__ = ["report"]
