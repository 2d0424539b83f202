"""What a result keeps of the correction of its batches."""

from typing import Any

import numpy as np
import pandas as pd

from .._adata.batches import Batches
from .._adata.wording import listing
from ..core import checks
from ..core.batches.correction import Correction, Twin
from ..core.batches.twins import live_apart
from ..core.genes.presence import count_pairs
from .read import StoredResult
from .schema import Table

_MOST_NAMED = 3
# A twin is in the cluster that holds most of its cells at these quantiles of the tree's order.
_VOTERS = np.linspace(0, 1, 51)
# A batch is missing from a cluster if five or more of its cells are expected there, and under a
# tenth of those are found.
_STRAY_SHARE, _LEAST_EXPECTED = 0.1, 5
# A cluster or two may well belong to one patient.
_GOOD_PART, _LEAST_UNMIXED = 0.25, 4


def batch_record(
    batches: Batches, correction: Correction, labels: np.ndarray, positions: np.ndarray
) -> dict[str, Any]:
    """Fields of the `Record`. `labels` and `positions` are the cells' clusters and tree places."""
    twins = [*_joined_in_the_end(correction.before, batches, labels), *correction.twins]
    return {
        "batches": {
            "batch": batches.names,
            "n_cells": np.bincount(batches.codes),
            "moved": correction.moved,
            "linked": pd.factorize(correction.linked)[0],
        },
        "twins": {
            "round": np.array([twin.round for twin in twins], np.int64),
            "population": np.array([twin.population for twin in twins], np.int64),
            "n_cells": np.array([len(twin.cells) for twin in twins], np.int64),
            "batches": np.array([_main_batches(batches, twin.cells) for twin in twins], object),
        },
        "twin_positions": np.array(
            [np.quantile(positions[twin.cells], _VOTERS, method="nearest") for twin in twins],
            np.int64,
        ).reshape(len(twins), len(_VOTERS)),
    }


def twins_in_clusters(result: StoredResult) -> Table:
    """The table of twins, with the present cluster of each, or −1 where that is not known."""
    record, (names, labels, _) = result.record, result.clusters
    if "round" not in record.twins:
        return record.twins
    found = np.full(len(record.twins["round"]), -1)
    if record.twin_positions is not None:
        cluster_at = np.full(record.tree.n_cells, -1)
        cluster_at[result.tree.positions] = labels
        for row, votes in enumerate(cluster_at[record.twin_positions]):
            found[row] = np.bincount(votes[votes >= 0]).argmax() if (votes >= 0).any() else -1
    clusters = np.array([*names, "-1"], object)[found]
    are_numbers = all(name.isdecimal() for name in names)
    return {**record.twins, "cluster": clusters.astype(np.int64) if are_numbers else clusters}


def warn_of_unmixed_clusters(batches: Batches, correction: Correction, labels: np.ndarray) -> None:
    """Warn if many clusters lack a good part of the batches, such as those of one technology."""
    # These cases have warnings of their own.
    if correction.is_lone.any() or len(set(correction.linked)) > 1:
        return
    counts = count_pairs(labels, batches.codes, len(batches.names))
    of_study = counts.sum(axis=0) / counts.sum()
    expected = counts.sum(axis=1, keepdims=True) * of_study
    is_missing = (counts < _STRAY_SHARE * expected) & (expected >= _LEAST_EXPECTED)
    # One sorted sample may well be missing from a cluster in which all other batches meet.
    missing, is_of_one = is_missing @ of_study, (~is_missing).sum(axis=1) == 1
    unmixed = np.flatnonzero(missing >= np.where(is_of_one, _GOOD_PART, 2 * _GOOD_PART))
    if len(unmixed) >= max(_LEAST_UNMIXED, _GOOD_PART * len(counts)):
        checks.warn(
            f"After the correction, {len(unmixed)} of {len(counts)} clusters still lack the cells "
            f"of some batches: {listing(unmixed)}. If the batches should hold the same types, they "
            "differ in more than a shift: integrate them with Harmony or scVI."
        )


def _joined_in_the_end(before: np.ndarray, batches: Batches, labels: np.ndarray) -> list[Twin]:
    """The twins of round 0: clusters of different batches that the correction has joined.

    This compares the clusters before and after, so it also finds those that were never matched as
    twins, and were joined by their batches' offsets alone.
    """
    cells = np.flatnonzero(before >= 0)
    former, n_clusters = before[cells].astype(np.int64), int(labels.max()) + 1
    by_batch = count_pairs(former, batches.codes[cells], len(batches.names))
    homes = count_pairs(former, labels[cells], n_clusters).argmax(axis=1)
    of_batches, twins = by_batch.sum(axis=0) / len(cells), []
    for cluster in np.flatnonzero(np.bincount(homes) > 1):
        members = np.flatnonzero(homes == cluster)
        twins += [
            Twin(0, int(cluster), cells[former == member])
            for member in members
            if live_apart(by_batch[member], by_batch[members[members != member]], of_batches).any()
        ]
    return twins


def _main_batches(batches: Batches, cells: np.ndarray) -> str:
    """Name the largest batches, as many as hold nine in ten of `cells`."""
    counts = np.bincount(batches.codes[cells])
    largest = np.argsort(-counts, kind="stable")
    count = np.searchsorted(counts[largest].cumsum(), 0.9 * len(cells)) + 1
    named = " + ".join(batches.names[largest[: min(count, _MOST_NAMED)]])
    return named + f" + {count - _MOST_NAMED} more" * int(count > _MOST_NAMED)
