"""What a result keeps of the correction of its batches."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.batches.correction import Correction, Twin
from ...core.batches.twins import live_apart
from ...core.genes.presence import count_pairs
from ..batches import Batches

_MOST_NAMED = 3


def batch_record(batches: Batches, correction: Correction, labels: np.ndarray) -> dict[str, Any]:
    """Two tables, each as its columns. `labels` are the clusters of the run."""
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
            "cluster": np.array([np.bincount(labels[t.cells]).argmax() for t in twins], np.int64),
        },
    }


def _joined_in_the_end(before: np.ndarray, batches: Batches, labels: np.ndarray) -> list[Twin]:
    """Round 0: the clusters that lived apart before the correction, and now share a cluster.

    This looks at the outcome alone, so it also shows what offsets joined without any twins.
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
    """Those that hold nine in ten of `cells`."""
    counts = np.bincount(batches.codes[cells])
    largest = np.argsort(-counts, kind="stable")
    count = np.searchsorted(counts[largest].cumsum(), 0.9 * len(cells)) + 1
    named = " + ".join(batches.names[largest[: min(count, _MOST_NAMED)]])
    return named + f" + {count - _MOST_NAMED} more" * int(count > _MOST_NAMED)
