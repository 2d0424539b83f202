"""Everything that the report says of a result, computed once."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._adata.result.read import StoredResult
from .._groups.flags import Flags
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._groups.samples import sample_column, samples_for
from .._groups.surroundings import Surroundings
from ..core import checks
from ..get._abundance import Shares
from ..get._clusters import measure_stability

# Ten subsamples of so many cells take a few seconds.
_MOST_CELLS_FOR_STABILITY = 10_000


class Analysis(NamedTuple):
    stored: StoredResult
    markers: Markers
    surroundings: Surroundings
    stability: np.ndarray | None
    flags: Flags
    sample_column: str | None
    shares: Shares | None
    abundance: pd.DataFrame | None
    warnings: list[str]

    @classmethod
    def of(cls, stored: StoredResult, condition: str | None, symbols: str | None) -> Self:
        grouping, shares, abundance = Grouping.of_run(stored), None, None
        samples, has_several = (
            sample_column(stored.adata, stored.batch_columns),
            len(grouping.names) > 1,
        )
        with checks.noting_warnings() as noted:
            if condition is not None:
                shares = Shares.of(grouping, condition, samples_for(condition, samples))
                abundance = shares.table() if has_several else None
            markers = Markers.of(grouping, symbols)
            surroundings = Surroundings.of(grouping, None, None)
            stability = None
            if has_several:
                stability = measure_stability(surroundings, _MOST_CELLS_FOR_STABILITY)
            flags = Flags(markers, stability)
        return cls(
            stored, markers, surroundings, stability, flags, samples, shares, abundance, noted
        )

    @property
    def grouping(self) -> Grouping:
        return self.markers.grouping

    @property
    def has_sampled_stability(self) -> bool:
        return len(self.grouping.codes) > _MOST_CELLS_FOR_STABILITY
