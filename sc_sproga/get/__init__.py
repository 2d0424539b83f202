"""Results as tables."""

from ._genes import genes

__all__ = ["genes"]
