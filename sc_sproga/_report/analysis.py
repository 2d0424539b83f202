"""Everything that the report says of a column of labels, computed once."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._groups.flags import Flags
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._groups.samples import sample_column
from .._groups.surroundings import MOST_CELLS_FOR_STABILITY, Lineage, Surroundings
from .._io.feature_lists import FeatureList
from .._result.read import StoredResult
from ..core import checks
from ..get._abundance import Shares
from ..get._markers import without_excluded


class Family(NamedTuple):
    """A divided lineage, with its subtypes' markers against one another."""

    name: str
    lineage: Lineage
    markers: Markers

    @classmethod
    def of(
        cls, lineage: Lineage, grouping: Grouping, symbols: str | None, exclude: FeatureList | None
    ) -> Self:
        names, division = np.array(grouping.names, object), lineage.division
        markers = Markers.of(
            grouping, symbols, groups=names[lineage.subtypes], reference=names[lineage.groups]
        )
        return cls(division.name, lineage, without_excluded(markers, exclude))


class Analysis(NamedTuple):
    markers: Markers
    families: list[Family]
    surroundings: Surroundings
    stability: np.ndarray | None
    flags: Flags
    sample_column: str | None
    shares: Shares | None
    abundance: pd.DataFrame | None
    warnings: list[str]

    @classmethod
    def of(
        cls,
        grouping: Grouping,
        condition: str | None = None,
        sample: str | None = None,
        symbols: str | None = None,
        exclude: FeatureList | None = None,
    ) -> Self:
        shares, abundance, has_several = None, None, len(grouping.names) > 1
        with checks.noting_warnings() as noted:
            if condition is not None:
                shares = Shares.of(grouping, condition, sample)
                abundance = shares.table() if has_several else None
            markers = without_excluded(Markers.of(grouping, symbols), exclude)
            surroundings = Surroundings.of(grouping, None, None)
            families = [
                Family.of(lineage, grouping, symbols, exclude) for lineage in surroundings.lineages
            ]
            stability = surroundings.stability(MOST_CELLS_FOR_STABILITY) if has_several else None
            flags = Flags(markers, stability)
        sample = shares.design.sample_column if shares else sample
        sample = sample or sample_column(grouping.adata, markers.batch_columns)
        return cls(
            markers, families, surroundings, stability, flags, sample, shares, abundance, noted
        )

    @property
    def grouping(self) -> Grouping:
        return self.markers.grouping

    @property
    def stored(self) -> StoredResult | None:
        """The run on all cells, with these labels."""
        return self.grouping.study

    @property
    def has_sampled_stability(self) -> bool:
        return len(self.grouping.codes) > MOST_CELLS_FOR_STABILITY
