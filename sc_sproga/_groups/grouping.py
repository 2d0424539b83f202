"""A column of labels, with the result that it belongs to and the batches of its groups."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.batches import Batches
from .._adata.slots import as_labels, check_anndata, lookup, without_unused
from .._adata.wording import as_names, listing
from .._result.read import StoredResult
from .._result.schema import DEFAULT_KEY, is_result
from ..core import checks
from ..core.batches.twins import live_apart
from ..core.genes.presence import count_pairs, linked_groups, without_strays

# Groups are compared in pairs, so time and memory grow with the square of their number.
MOST_GROUPS = 2000


@dataclass(frozen=True)
class Grouping:
    adata: AnnData
    column: str
    labels: pd.Categorical
    """Over all cells, as text, and with every category in use."""
    key: str = DEFAULT_KEY
    """The key of the result to try first. If no result has these clusters, this one is the `run`.
    """

    @classmethod
    def checked(cls, adata: AnnData, groupby: Any, least: int = 2, key: str = DEFAULT_KEY) -> Self:
        """Check that `groupby` names a column of labels with at `least` so many groups."""
        check_anndata(adata)
        if groupby is None and DEFAULT_KEY not in adata.obs:
            raise KeyError(
                f"adata.obs has no column {DEFAULT_KEY!r}. Run sc_sproga.tl.sproga first, or name "
                "a column of labels in groupby."
            )
        column = DEFAULT_KEY if groupby is None else groupby
        values = pd.Series(lookup(adata, "obs", column, "groupby"))
        # Numbers of clusters repeat, unlike counts of molecules or genes.
        are_numbered = values.dtype.kind in "iu" and 5 * values.nunique() <= len(values)
        if values.dtype.kind in "iufcmM" and not are_numbered:
            raise TypeError(
                f"adata.obs[{column!r}] is not categorical: it holds {values.dtype}. Pass a column "
                "of labels as groupby, or convert this one with astype('category')."
            )
        labels = without_unused(as_labels(values))
        if (count := len(labels.categories)) < least:
            raise ValueError(
                f"adata.obs[{column!r}] has {'one group' if count else 'no labels'}, and there is "
                "nothing to compare. Cut the tree finer, or pass another column as groupby."
            )
        if count > MOST_GROUPS:
            raise ValueError(
                f"adata.obs[{column!r}] has {count:,} groups, and at most {MOST_GROUPS:,} can be "
                "compared. Pass a column of clusters as groupby."
            )
        return cls(adata, column, labels, key)

    def only(self, names: Collection[str]) -> Self:
        """The same grouping with only the named groups. Other cells lose their labels."""
        kept = [name for name in self.names if name in names]
        return replace(self, labels=self.labels.set_categories(kept))

    def known(self, argument: str, given: Any) -> list[str]:
        """The names in the user's `argument`, as text, or an error if one is no group's."""
        names = as_names(given)
        if (unknown := [name for name in names if name not in self.names]) or not names:
            fault = f"names {listing(unknown)}" if names else "is empty"
            raise ValueError(
                f"{argument} {fault}. Pass one or more of the groups in "
                f"adata.obs[{self.column!r}]: {listing(self.names, 20)}."
            )
        return names

    @property
    def names(self) -> list[str]:
        return list(self.labels.categories)

    @cached_property
    def cells(self) -> np.ndarray:
        """A mask of the cells that have a label."""
        return np.asarray(self.labels.codes >= 0)

    @cached_property
    def codes(self) -> np.ndarray:
        """The group number of each labelled cell."""
        return np.asarray(self.labels.codes[self.cells], np.int64)

    @cached_property
    def own_result(self) -> StoredResult | None:
        """The result that made these clusters, even if they have been copied, merged or renamed."""
        if is_result(self.adata, self.column):
            stored = StoredResult.open(self.adata, self.column)
            if not stored.is_restricted or stored.cells.any():
                return stored
        found = []
        for key in dict.fromkeys([self.key, *self.adata.uns]):
            if is_result(self.adata, key) and key in self.adata.obs:
                with suppress(KeyError, ValueError):  # a result that no longer opens says nothing
                    stored = StoredResult.open(self.adata, key)
                    if self._are_unions_of(stored) and len(stored.tree.positions):
                        found.append(replace(stored, column=self.column))
        # A result of `restrict_to` repeats the labels of its source, which comes first.
        return min(found, key=lambda stored: stored.is_restricted, default=None)

    @property
    def run(self) -> StoredResult | None:
        """The result whose layer and batches apply: `own_result`, or else that under `key`."""
        if self.own_result is None and is_result(self.adata, self.key):
            return StoredResult.open(self.adata, self.key)
        return self.own_result

    @cached_property
    def study(self) -> StoredResult | None:
        """`run` with these labels. For a run with `restrict_to`, the run on all cells."""
        if self.own_result is not None:
            return self.own_result.whole_study()
        if self.run is None:
            return None
        run = self.run.whole_study().changed(divisions=())
        return replace(run, column=self.column, restricted_levels=())

    @property
    def order(self) -> np.ndarray:
        """The group numbers in the order of their tree, or else in that of the categories."""
        if self.own_result is None or not set(self.names) <= set(self.own_result.clusters.names):
            return np.arange(len(self.names))
        names, _, outline = self.own_result.clusters
        order = pd.Index(self.names).get_indexer(np.array(names, object)[outline.order])
        return np.asarray(order[order >= 0])

    def _are_unions_of(self, stored: StoredResult) -> bool:
        if not (stored.is_restricted or stored.cells[self.cells].all()):
            return False
        if not stored.cells[self.cells].any() or len(stored.labels.categories) < 2:
            return False
        return is_coarser(self.codes, stored.labels.codes[self.cells])


def is_coarser(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Whether every group of `fine` lies in one of `coarse`."""
    owners = np.zeros(int(fine.max()) + 1, np.int64)
    owners[fine] = coarse
    return bool(fine.min() >= 0 and (owners[fine] == coarse).all())


def wants_no_batches(batch_key: Any) -> bool:
    return batch_key is False or (isinstance(batch_key, list | tuple) and not batch_key)


def batches_for_markers(grouping: Grouping, batch_key: Any) -> tuple[np.ndarray, list[str]]:
    """The batch of each labelled cell, and the columns that hold the batches.

    They are those of `batch_key`, or else of the run. Without either, all cells are in batch 0.
    """
    batches, run = None, grouping.run
    columns = run.batch_columns if run else []
    if batch_key is not None and not wants_no_batches(batch_key):
        columns, _, batches = Batches.checked(grouping.adata, batch_key, grouping.cells)
    elif batch_key is None and run is not None:
        try:
            batches = run.batches_of(grouping.cells)
        except (KeyError, ValueError):
            checks.warn(
                f"The run's batches, {listing(run.batch_columns)}, are gone from adata.obs or have "
                "gaps, so markers are compared without them. Name others in batch_key, or pass "
                "batch_key=False."
            )
    if batches is None or not batches.any():
        return np.zeros_like(grouping.codes), columns
    earnest = without_strays(grouping.codes, batches)
    groups = linked_groups(count_pairs(grouping.codes, earnest, int(earnest.max()) + 1) > 0)[0]
    if groups.any():
        # The main set has the most clusters, and among equals the most cells.
        main = np.lexsort((np.bincount(groups[grouping.codes]), np.bincount(groups)))[-1]
        apart = np.array(grouping.names)[groups != main]
        checks.warn(
            f"{listing(apart)} of {grouping.column!r} share no batch with the other groups, stray "
            "cells aside. They are compared plainly, so their markers may include differences "
            "between samples."
        )
    return batches, columns


def warn_if_corrected_away(grouping: Grouping, run: StoredResult) -> None:
    """Warn if the correction of batches in `run` has removed the differences between groups.

    That happens to two groups that lie in different batches, unless the run kept them apart.
    """
    try:
        batches, clusters = run.batches_of(grouping.cells), run.labels.codes[grouping.cells]
    except (KeyError, ValueError):  # without the batches there is nothing to compare with
        return
    if batches is None:
        return
    counts = count_pairs(grouping.codes, batches, int(batches.max()) + 1)
    homes = count_pairs(grouping.codes, clusters.astype(np.int64) + 1, int(clusters.max()) + 2)
    of_batches = counts.sum(axis=0) / counts.sum()
    are_apart = np.array([live_apart(row, counts, of_batches) for row in counts])
    np.fill_diagonal(are_apart, False)
    is_nested = ((counts > 0).sum(axis=0) == 1).all() and len(counts) > 1
    homes = homes.argmax(axis=1)
    if is_nested or (are_apart & (homes[:, None] == homes)).any():
        checks.warn(
            f"Groups of {grouping.column!r} lie within the batches of {listing(run.batch_columns)}"
            ", whose differences batch_key took out. On the corrected embedding they look more "
            "alike than they are. Judge them on the uncorrected cells, with use_rep, or with "
            "batch_key=False in get.clusters."
        )
