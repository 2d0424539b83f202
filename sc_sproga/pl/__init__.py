"""Plots of the clusters, their tree and genes, and of how they were found.

Each takes `ax`, `show` and `save` as Scanpy's plots do, and leaves `adata` unchanged.
"""

from ._abundance import abundance
from ._convergence import convergence
from ._embedding import embedding
from ._genes import genes
from ._grid import grid
from ._markers import markers
from ._path import path
from ._tree import tree

__all__ = ["abundance", "convergence", "embedding", "genes", "grid", "markers", "path", "tree"]
