"""Tools: cluster, cut the tree again, and search over λ and γ."""

from ._cut import cut
from ._grid import grid
from ._sproga import sproga

__all__ = ["cut", "grid", "sproga"]
