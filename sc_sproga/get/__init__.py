"""Results as tables."""

from ._clusters import clusters
from ._genes import genes
from ._markers import markers
from ._splits import splits

__all__ = ["clusters", "genes", "markers", "splits"]
