"""The evidence for each split of a stored result: separation, verdict and covariates."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._adata.batches import MOST_NUMBERED_BATCHES
from .._adata.slots import lookup, spread
from ..core.evidence.covariates import explained_by_categories, explained_by_numbers
from ..core.evidence.verdicts import Judge, Verdict
from ..core.groups import Groups
from .geometry import Geometry
from .hierarchy import Level
from .read import StoredResult

EXPLAINED_SHARE = 0.75
"""A column counts as the cause of a split if it explains this much of it."""


class Split(NamedTuple):
    """A split between two sets of the groups that some labels give the cells."""

    left: np.ndarray
    right: np.ndarray
    verdict: Verdict
    explained: dict[str, float]


Measure = Callable[[np.ndarray, np.ndarray], float]


def covariates(stored: StoredResult, by: str | Sequence[str] | None) -> dict[str, Measure]:
    """For each column of `obs` in `by`, how much it explains of a split between given cells."""
    columns = [] if by is None else [by] if isinstance(by, str) else list(by)
    return {
        column: _measure(pd.Series(lookup(stored.adata, "obs", column, "by"))[stored.cells])
        for column in columns
    }


def weigh_splits(
    geometry: Geometry,
    labels: np.ndarray,
    sides: Sequence[tuple[np.ndarray, np.ndarray]],
    measures: dict[str, Measure],
) -> Iterator[Split]:
    """The evidence for each pair of `sides`, which are sets of the groups in `labels`."""
    if not sides:
        return
    stored, groups = geometry.stored, Groups.of(labels)
    members = np.split(groups.members, groups.starts[1:-1])
    judges: dict[int, tuple[Judge, np.ndarray]] = {}
    for pair in sides:
        cells = []
        if measures or stored.divisions:
            cells = [np.concatenate([members[group] for group in side]) for side in pair]
        level = _level_between(geometry, cells)
        if id(level) not in judges:
            used, own = np.unique(labels[level.cells[stored.cells]], return_inverse=True)
            judges[id(level)] = level.judge(own), used
        judge, used = judges[id(level)]
        explained = {column: measure(*cells) for column, measure in measures.items()}
        yield Split(
            *pair, judge.verdict(*(np.searchsorted(used, side) for side in pair)), explained
        )


def _level_between(run: Geometry, sides: list[np.ndarray]) -> Level:
    """The level that set two sides apart. The sides are places among the cells of the run."""
    for level in reversed(run.stored.divisions):
        parts = spread(level.parts, level.cells[run.cells], -1)
        left, right = (parts[side] for side in sides)
        if min(left.min(), right.min()) >= 0 and not len(np.intersect1d(left, right)):
            return level
    return run


def _measure(column: pd.Series) -> Measure:
    """A function that says how much of a split the column explains, ignoring missing values."""
    codes, distinct = pd.factorize(
        column.astype(str).where(column.notna()) if column.dtype == object else column, sort=True
    )
    is_number = pd.api.types.is_numeric_dtype(column)
    numbers = column.to_numpy(np.float64, na_value=np.nan) if is_number else codes
    if is_number:
        known = numbers[codes >= 0]
        is_number = len(distinct) > MOST_NUMBERED_BATCHES or bool((known != np.rint(known)).any())

    def measure(left: np.ndarray, right: np.ndarray) -> float:
        left, right = left[codes[left] >= 0], right[codes[right] >= 0]
        if not len(left) or not len(right):
            return np.nan
        if is_number:
            return explained_by_numbers(numbers[left], numbers[right])
        return explained_by_categories(codes[left], codes[right])

    return measure
