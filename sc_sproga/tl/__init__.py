"""Tools: cluster, cut again, refine, judge, map and name the clusters, and search over λ and γ."""

from ._annotate import annotate
from ._confidence import confidence
from ._cut import cut
from ._dendrogram import dendrogram
from ._grid import grid
from ._merge import merge
from ._split import split
from ._sproga import sproga
from ._subcluster import subcluster
from ._umap import umap

__all__ = [
    "annotate",
    "confidence",
    "cut",
    "dendrogram",
    "grid",
    "merge",
    "split",
    "sproga",
    "subcluster",
    "umap",
]
