"""The paper's data sets: two real ones, and its simulations."""

from ._deng import deng
from ._pbmc68k import pbmc68k
from ._simulate import simulate

__all__ = ["deng", "pbmc68k", "simulate"]
