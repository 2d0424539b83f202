"""Tools: cluster, cut the tree again, refine and name the clusters, and search over λ and γ."""

from ._annotate import annotate
from ._cut import cut
from ._dendrogram import dendrogram
from ._grid import grid
from ._split import split
from ._sproga import sproga

__all__ = ["annotate", "cut", "dendrogram", "grid", "split", "sproga"]
