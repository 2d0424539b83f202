"""The batches within which groups are compared, and what those batches leave unanswered."""

from typing import Any

import numpy as np

from ...core import checks
from ...core.batches.twins import live_apart
from ...core.genes.presence import count_pairs, linked_groups, without_strays
from ..batches import Batches
from ..result.read import StoredResult
from ..wording import listing
from .grouping import Grouping


def wants_no_batches(batch_key: Any) -> bool:
    return batch_key is False or (isinstance(batch_key, list | tuple) and not batch_key)


def batches_for_markers(grouping: Grouping, batch_key: Any) -> tuple[np.ndarray, list[str]]:
    """Each labelled cell's batch by `batch_key`, else by the run's, else 0; and those columns."""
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
    batches = without_strays(grouping.codes, batches)
    groups = linked_groups(count_pairs(grouping.codes, batches, int(batches.max()) + 1) > 0)[0]
    if groups.any():
        # Most clusters first, and of equals most cells.
        main = np.lexsort((np.bincount(groups[grouping.codes]), np.bincount(groups)))[-1]
        apart = np.array(grouping.names)[groups != main]
        checks.warn(
            f"{listing(apart)} of {grouping.column!r} share no batch with the other groups, stray "
            "cells aside. They are compared plainly, so their markers may include differences "
            "between samples."
        )
    return batches, columns


def warn_if_corrected_away(grouping: Grouping, run: StoredResult) -> None:
    """For groups that are judged on the corrected embedding of `run`, and are not its clusters.

    Two groups in different batches have lost what set them apart, unless the run kept them apart.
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
