"""The paper's data sets."""

from ._simulate import simulate

__all__ = ["simulate"]
