"""A study's samples with their conditions and covariates, checked to allow a comparison."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from .._adata.batches import MOST_NUMBERED_BATCHES
from .._adata.slots import as_labels, lookup, warn_of_lookalikes, without_unused
from .._adata.wording import either, listing, option
from ..core import checks
from .samples import units_of_test

_USUAL_REFERENCE = re.compile(
    r"(healthy[ _-]?)?(control|ctrl|ctl)s?|healthy|normal|untreated|unstim(ulated)?|vehicle|dmso|"
    r"placebo|mock|sham|baseline|before|pre|wt|wild[ _-]?type",
    re.IGNORECASE,
)


class Design(NamedTuple):
    """All but `of_cells` have an entry for each sample."""

    column: str
    sample_column: str
    """The columns of `obs` with the conditions, and with the samples."""
    samples: pd.Index
    of_cells: np.ndarray
    conditions: pd.Categorical
    """The reference is its first category."""
    others: np.ndarray
    """The columns of the intercept and the covariates."""

    @classmethod
    def checked(
        cls,
        adata: AnnData,
        cells: np.ndarray,
        condition: str,
        sample: str | None,
        covariates: Sequence[str] = (),
        reference: Any = None,
    ) -> Self:
        """Over the cells in a mask."""
        sample = units_of_test(adata, condition, sample)
        samples = without_unused(as_labels(_complete(adata, cells, sample, "sample")))
        if 2 * len(samples.categories) > cells.sum():
            raise ValueError(
                f"adata.obs[{sample!r}] has nearly a value for every cell, and cells are no "
                "replicates. Pass the column of donors, animals or libraries as "
                f"{option('sample')}."
            )

        def by_sample(column: str, argument: str) -> pd.Series:
            values = _complete(adata, cells, column, argument)
            groups = values.groupby(samples.codes)
            if (counts := groups.nunique()).max() > 1:
                raise ValueError(_varies(column, argument, sample, samples.categories[counts > 1]))
            return groups.first()

        conditions = _conditions(by_sample(condition, "condition"), condition)
        names = list(conditions.categories)
        if len(names) < 2:
            raise ValueError(
                f"All samples have the same {condition!r}, {names[0]!r}, so there is nothing to "
                f"compare. Pass another column as {option('condition')}."
            )
        first = _reference(conditions, reference, condition)
        conditions = conditions.reorder_categories(sorted(names, key=lambda name: name != first))
        intercept, codes = np.ones((len(conditions), 1)), samples.codes.astype(np.int64)
        design = cls(condition, sample, samples.categories, codes, conditions, intercept)
        columns = [design._columns_of(by_sample(name, "covariates"), name) for name in covariates]
        others = np.hstack([intercept, *columns])
        if not design._separates(others):
            alone = [
                name
                for name, own in zip(covariates, columns, strict=True)
                if not design._separates(np.hstack([intercept, own]))
            ]
            raise ValueError(
                f"The covariate(s) {listing(alone or covariates)} are confounded with "
                f"{condition!r}: no samples differ in the one and not in the other. Leave them out "
                "of covariates, and read the result as the effect of both."
            )
        return design._replace(others=others)

    @property
    def effects(self) -> np.ndarray:
        """A column for each condition beside the reference, which is 1 in its samples."""
        return np.eye(len(self.conditions.categories))[self.conditions.codes, 1:]

    @property
    def sizes(self) -> pd.Series:
        """The number of samples in each condition."""
        return pd.Series(np.bincount(self.conditions.codes), self.conditions.categories)

    @property
    def n_spare(self) -> int:
        """The degrees of freedom that the conditions and the covariates leave."""
        return len(self.samples) - int(
            np.linalg.matrix_rank(np.hstack([self.effects, self.others]))
        )

    def only(self, samples: np.ndarray) -> Self | None:
        """The design of the `samples` in a mask, or `None` if they allow no comparison.

        It keeps the conditions that still have a sample, and no longer describes any cells.
        """
        conditions = self.conditions[samples].remove_unused_categories()
        if len(conditions.categories) < 2 or not (self.conditions.codes[samples] == 0).any():
            return None
        design = self._replace(
            samples=self.samples[samples], conditions=conditions, others=self.others[samples]
        )
        return design if design._separates(design.others) else None

    def _separates(self, others: np.ndarray) -> bool:
        rank = np.linalg.matrix_rank
        return bool(rank(np.hstack([self.effects, others])) == rank(others) + self.effects.shape[1])

    def _columns_of(self, values: pd.Series, name: str) -> np.ndarray:
        """One for a measurement such as age, and one for each value of labels such as the donor."""
        codes, distinct = pd.factorize(values)
        as_factor = np.asarray(np.eye(len(distinct))[codes, 1:])
        if values.dtype.kind not in "iuf" or len(distinct) <= 2:
            return as_factor
        numbers, is_float = values.to_numpy(np.float64), values.dtype.kind == "f"
        as_measurement = np.asarray(((numbers - numbers.mean()) / numbers.std())[:, None])
        is_shared = np.bincount(codes)[codes] > 1
        if (numbers % 1).any() or (is_float and is_shared.mean() <= 0.5):
            return as_measurement

        twice_in_a_condition = pd.DataFrame({0: codes, 1: self.conditions.codes}).duplicated().any()
        are_pairs = is_shared.mean() > 0.5 and not twice_in_a_condition
        are_batches = is_shared.all() and len(distinct) <= MOST_NUMBERED_BATCHES
        # Version 0.2 told users to turn 1, 2, 3, … into floats if they meant a measurement.
        counts_upwards = numbers.min() in (0, 1) and np.ptp(numbers) == len(distinct) - 1
        are_labels = (are_pairs and not counts_upwards) if is_float else (are_pairs or are_batches)
        are_labels = are_labels and self._separates(np.hstack([self.others, as_factor]))
        taken = "labels, such as the numbers of donors" if are_labels else "a measurement"
        checks.warn(
            f"The covariate {name!r} holds whole numbers, which were taken as {taken}. For labels, "
            "convert it with astype('category'). For a measurement, add 0.5 to it."
        )
        return as_factor if are_labels else as_measurement


def _conditions(values: pd.Series, column: str) -> pd.Categorical:
    """Text comes in the order that saving gives it, as "day7" before "day14"."""
    conditions = without_unused(as_labels(values))
    warn_of_lookalikes(column, conditions.categories)
    if values.dtype.kind in "iuf":
        if len(conditions.categories) > max(2, 2 * len(values) / 3):
            raise ValueError(
                f"adata.obs[{column!r}] holds measurements, with {len(conditions.categories)} "
                f"values for {len(values)} samples, and only groups of samples can be compared. "
                "Group the measurements first, as with pandas.cut."
            )
    elif not isinstance(values.dtype, pd.CategoricalDtype):
        conditions = conditions.reorder_categories(natsorted(conditions.categories))
    return conditions


def _complete(adata: AnnData, cells: np.ndarray, column: str, argument: str) -> pd.Series:
    values = pd.Series(lookup(adata, "obs", column, option(argument)))[cells].reset_index(drop=True)
    is_missing = values.isna() | values.isin(["", np.inf, -np.inf])
    if is_missing.any():
        raise ValueError(
            f"adata.obs[{column!r}] is missing for {is_missing.sum():,} cells. Fill it in, or "
            "leave out those samples."
        )
    return values


def _varies(column: str, argument: str, sample: str, where: pd.Index) -> str:
    remedy = "Pass only what describes a whole sample in covariates."
    if argument == "condition":
        remedy = either(
            "If each was measured in several conditions, make a column that joins the two, pass "
            f"it as sample, and pass covariates=[{sample!r}] for the pairing.",
            "Name a column that describes whole samples. For donors who were measured in several "
            "conditions, use sc_sproga.get.abundance with covariates.",
        )
    return f"adata.obs[{column!r}] varies within the sample(s) {listing(where, 3)}. {remedy}"


def _reference(conditions: pd.Categorical, given: Any, column: str) -> str:
    names = list(conditions.categories)
    if given is None:
        usual = [name for name in names if _USUAL_REFERENCE.fullmatch(name)]
        return str(usual[0] if len(usual) == 1 and not conditions.ordered else names[0])
    if not (found := [name for name in names if str(given) in (name, name.removesuffix(".0"))]):
        raise ValueError(
            f"reference={given!r} is no value of adata.obs[{column!r}]. "
            f"Pass one of {listing(names)}."
        )
    return str(found[0])
