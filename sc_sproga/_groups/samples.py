"""The column of `obs` that says which sample each cell is from, where the user has named none."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.headers import Role, role_of
from .._adata.slots import as_labels, loaded, lookup, without_unused
from .._adata.wording import listing, option
from ..core import checks
from .grouping import Grouping, is_coarser


class _Usual(str):
    __slots__ = ()


USUAL_SAMPLE: str = _Usual("sample")
"""The default of `sample`, which can be told from a `"sample"` that the user has typed."""


def sample_column(adata: AnnData, batch_columns: Sequence[str] = ()) -> str | None:
    """The column to describe clusters by. Nothing is tested on it, so any batch will do."""
    usual = [*_columns(adata, "sample"), *_columns(adata, "donor")]
    names = (name for name in batch_columns if _can_be_samples(adata, name))
    return next(iter([*usual, *names, *_columns(adata, "run")]), None)


def possible_batches(adata: AnnData) -> list[str]:
    """The complete columns of samples, donors or runs that differ, with the most values first."""
    roles: tuple[Role, ...] = "sample", "donor", "run"
    found: list[str] = []
    for name in (name for role in roles for name in _columns(adata, role)):
        is_complete = not pd.isna(loaded(adata.obs[name])).any()
        if is_complete and not any(_are_alike(adata, name, other) for other in found):
            found.append(name)
    return sorted(found, key=lambda name: -_codes(adata, name).max())


def lies_within(adata: AnnData, column: str, others: Sequence[str]) -> bool:
    """Whether each value of `column` goes with a single value of each of the `others`."""
    return all(is_coarser(_codes(adata, name), _codes(adata, column)) for name in others)


def units_of_test(adata: AnnData, condition: str, given: str | None) -> str:
    """The column of the independent units by which a `condition` is compared.

    Samples come before donors, and donors before runs. But a column is passed over if the condition
    varies within its values, or if several of them are from one donor in one condition.
    """
    if given is not None and given is not USUAL_SAMPLE:
        return given
    lookup(adata, "obs", condition, option("condition"))
    conditions = _codes(adata, condition)
    samples, donors, runs = (_columns(adata, role) for role in ("sample", "donor", "run"))

    def fitting(names: list[str]) -> list[str]:
        return [name for name in names if is_coarser(conditions, _codes(adata, name))]

    def repeated_donors(name: str) -> list[str]:
        units = _codes(adata, name)
        found = []
        for donor in donors:
            pairs = pd.factorize(_codes(adata, donor) * (conditions.max() + 1) + conditions)[0]
            if is_coarser(pairs, units) and pairs.max() < units.max():
                found.append(donor)
        return found

    for names in (samples[:1] if samples[:1] == ["sample"] else samples, donors, runs):
        if found := [name for name in fitting(names) if not repeated_donors(name)]:
            if names is runs:
                found += _between(adata, conditions, found[0])
            if any(not _are_alike(adata, found[0], name) for name in found):
                raise ValueError(_ask(condition, f"{listing(found)} could each be those"))
            if names is donors and "sample" in fitting(samples):
                checks.warn(
                    f"Several samples are from one of {found[0]!r}, so those are the units that "
                    "are compared. If the samples are independent, pass "
                    f"{option('sample', 'sample')}."
                )
            return found[0]
    if "sample" in fitting(samples):
        checks.warn(
            f"Several samples of a condition are from one of {listing(repeated_donors('sample'))}, "
            "so the p-values are too small. Make a column that joins the donor and the condition, "
            f"and pass it as {option('sample')}."
        )
    if "sample" in adata.obs:  # the design will say what is wrong with it
        return "sample"
    if donors and not fitting([*samples, *runs]):
        return donors[0]
    raise ValueError(_ask(condition, "no column of obs is clearly those"))


def _ask(condition: str, reason: str) -> str:
    return (
        f"Comparing {condition!r} needs several independent samples, and {reason}. Name the column "
        f"of donors or animals with {option('sample')}, or read each sample as an input of its own."
    )


def _columns(adata: AnnData, role: Role) -> list[str]:
    names = [name for name in adata.obs if role_of(name) == role and _can_be_samples(adata, name)]
    return sorted(names, key=lambda name: name != "sample")


def _can_be_samples(adata: AnnData, name: str) -> bool:
    return name in adata.obs and 1 < pd.Series(loaded(adata.obs[name])).nunique() <= adata.n_obs / 2


def _codes(adata: AnnData, name: str) -> np.ndarray:
    """Cells without a value are one more group."""
    return np.asarray(pd.factorize(pd.Series(loaded(adata.obs[name])), use_na_sentinel=False)[0])


def _are_alike(adata: AnnData, name: str, other: str) -> bool:
    return bool((_codes(adata, name) == _codes(adata, other)).all())


def _between(adata: AnnData, conditions: np.ndarray, runs: str) -> list[str]:
    """The columns that could be donors, whatever they are called.

    Each value of such a column holds several runs, and each condition holds several values.
    """
    fine, found = _codes(adata, runs), []
    for name in adata.obs:
        codes = _codes(adata, name)
        if is_coarser(codes, fine) and is_coarser(conditions, codes):
            n_runs = np.bincount(codes[np.unique(fine, return_index=True)[1]])
            of_values = conditions[np.unique(codes, return_index=True)[1]]
            if np.median(n_runs) > 1 and np.unique(of_values, return_counts=True)[1].min() > 1:
                found.append(name)
    return found


def labels_of(grouping: Grouping, column: str) -> pd.Categorical:
    """A column of `obs` over the cells that are in a group."""
    return without_unused(as_labels(loaded(grouping.adata.obs[column]))[grouping.cells])
