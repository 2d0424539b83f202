"""Results as tables."""

from ._abundance import abundance
from ._clusters import clusters
from ._genes import genes
from ._markers import markers
from ._splits import splits

__all__ = ["abundance", "clusters", "genes", "markers", "splits"]
