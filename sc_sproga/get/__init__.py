"""Results as tables."""

from ._genes import genes
from ._splits import splits

__all__ = ["genes", "splits"]
