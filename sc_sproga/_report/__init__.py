"""The report of a result, as one HTML file.

`page` gathers the tables and fills `template.html`. `pictures` draws what it shows, on the `layout`
of the cells, and `words` says what was done.
"""

from .page import report

__all__ = ["report"]
