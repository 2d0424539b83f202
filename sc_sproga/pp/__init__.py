"""Preprocessing: from counts to logarithms, the paper's choice of genes, and its filtered graph."""

from ._neighbors import neighbors
from ._prepare import prepare
from ._top_dispersion_genes import top_dispersion_genes

__all__ = ["neighbors", "prepare", "top_dispersion_genes"]
