"""What Scanpy noted of `X`: that it took logarithms, to which base, and that it scaled."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
from anndata import AnnData

from ...core.genes.values import ABOVE_ALL_LOGARITHMS, Kind, Values
from ..slots import loaded

# Scaling gives a gene the deviation 1. Clipping lowers that of rare genes, so the common are asked.
_COMMON_GENES, _DEVIATION_TOLERANCE = 0.9, 0.25


class ScanpysNotes(NamedTuple):
    """A note outlives its matrix, as after `adata.X = counts`, so it must also fit the values."""

    has_logarithms: bool
    deviations: np.ndarray | None
    """Those of the genes before `sc.pp.scale`."""

    @classmethod
    def of(cls, adata: AnnData) -> Self:
        deviations = np.asarray(loaded(adata.var["std"])) if "std" in adata.var else None
        is_numeric = deviations is not None and deviations.dtype.kind == "f"
        return cls("log1p" in adata.uns, deviations if is_numeric else None)

    def of_genes(self, genes: np.ndarray) -> Self:
        return self if self.deviations is None else self._replace(deviations=self.deviations[genes])

    def kind_of(self, values: Values, deviations: Callable[[], np.ndarray]) -> Kind | None:
        if values.lowest < 0 or not values.n_fractional:
            return None
        if self.deviations is not None:
            now = deviations()
            is_as_before = np.isclose(now, self.deviations, rtol=0.02)[now > 0].all()
            if abs(np.quantile(now, _COMMON_GENES) - 1) < _DEVIATION_TOLERANCE and not is_as_before:
                return "scaled"
        is_low = values.highest <= ABOVE_ALL_LOGARITHMS
        return "logarithms" if self.has_logarithms and is_low else None


def log_base(adata: AnnData) -> float:
    """The base of the logarithms in `X`. As in Scanpy, it is e unless another is noted."""
    noted = loaded(adata.uns.get("log1p"))
    base = noted.get("base") if isinstance(noted, Mapping) else None
    return float(np.asarray(base).item() if base is not None and np.size(base) == 1 else np.e)
