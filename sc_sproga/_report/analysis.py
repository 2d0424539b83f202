"""Everything that the report says of a column of labels, computed once."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from .._groups.flags import Flags
from .._groups.group_levels import MOST_CELLS_FOR_STABILITY, GroupLevels, Lineage
from .._groups.grouping import Grouping
from .._groups.markers import Markers
from .._groups.parents import Parents
from .._groups.samples import sample_column
from .._io.feature_lists import FeatureList
from .._result.read import StoredResult
from ..core import checks
from ..get._abundance import Shares
from ..get._markers import without_excluded


class Family(NamedTuple):
    """The clusters under one parent, with their markers against one another."""

    name: str
    groups: np.ndarray
    subtypes: np.ndarray
    """Those of the `groups` that have no cell outside the family."""
    markers: Markers
    lineage: Lineage | None
    """The level that divided the parent, if it was clustered again."""


def _families(
    levels: GroupLevels,
    parents: Parents | None,
    symbols: str | None,
    exclude: FeatureList | None,
) -> list[Family]:
    """Each lineage that was clustered again, and each other parent; the outer ones first."""
    grouping = levels.grouping
    found: list[tuple[str, np.ndarray, np.ndarray, Lineage | None]] = [
        (each.division.name, each.groups, each.subtypes, each) for each in levels.lineages
    ]
    for name, groups in parents.families.items() if parents else ():
        if not any(np.array_equal(groups, each.groups) for each in levels.lineages):
            found.append((name, groups, groups, None))
    found.sort(key=lambda family: (family[1][0], -len(family[1])))
    names, families = np.array(grouping.names, object), []
    for name, groups, subtypes, lineage in found:
        markers = Markers.of(grouping, symbols, groups=names[subtypes], reference=names[groups])
        families.append(Family(name, groups, subtypes, without_excluded(markers, exclude), lineage))
    return families


class Comparison(NamedTuple):
    """A test of shares between the conditions."""

    noun: str
    """What its rows are: "lineage", "cluster" or "subtype"."""
    shares: Shares
    table: pd.DataFrame


def _comparisons(shares: Shares, parents: Parents | None) -> list[Comparison]:
    """With two levels: the lineages, the clusters among all cells, and within their lineages."""
    tested = {"cluster": shares}
    if parents is not None and parents.families:
        tested = {
            "lineage": shares.of_parents(parents),
            **tested,
            "subtype": shares.within(parents),
        }
    return [Comparison(noun, s, s.table()) for noun, s in tested.items() if len(s.names) > 1]


class Analysis(NamedTuple):
    markers: Markers
    parents: Parents | None
    families: list[Family]
    levels: GroupLevels
    stability: np.ndarray | None
    flags: Flags
    sample_column: str | None
    shares: Shares | None
    comparisons: list[Comparison]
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
        shares, comparisons = None, []
        parents, has_several = Parents.of(grouping), len(grouping.names) > 1
        with checks.noting_warnings() as noted:
            if condition is not None:
                shares = Shares.of(grouping, condition, sample)
                comparisons = _comparisons(shares, parents)
            markers = without_excluded(Markers.of(grouping, symbols), exclude)
            levels = GroupLevels.of(grouping, None, None)
            families = _families(levels, parents, symbols, exclude)
            stability = levels.stability(MOST_CELLS_FOR_STABILITY) if has_several else None
            flags = Flags(markers, stability)
        sample = shares.design.sample_column if shares else sample
        sample = sample or sample_column(grouping.adata, markers.batch_columns)
        return cls(
            markers,
            parents,
            families,
            levels,
            stability,
            flags,
            sample,
            shares,
            comparisons,
            noted,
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
