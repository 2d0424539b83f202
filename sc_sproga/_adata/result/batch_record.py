"""What a result keeps of the correction of its batches."""

from typing import Any

import numpy as np

from ...core.batches.correction import Correction
from ..batches import Batches

_MOST_NAMED = 3


def batch_record(batches: Batches, correction: Correction, labels: np.ndarray) -> dict[str, Any]:
    """Two tables, each as its columns. `labels` are the clusters of the run."""
    twins = correction.twins
    return {
        "batches": {
            "batch": batches.names,
            "n_cells": np.bincount(batches.codes),
            "moved": correction.moved,
            "linked": np.unique(correction.circles, return_inverse=True)[1],
        },
        "twins": {
            "round": np.array([twin.round for twin in twins], np.int64),
            "population": np.array([twin.population for twin in twins], np.int64),
            "n_cells": np.array([len(twin.cells) for twin in twins], np.int64),
            "batches": np.array([_main_batches(batches, twin.cells) for twin in twins], object),
            "cluster": np.array([np.bincount(labels[t.cells]).argmax() for t in twins], np.int64),
        },
    }


def _main_batches(batches: Batches, cells: np.ndarray) -> str:
    """Those that hold nine in ten of `cells`."""
    counts = np.bincount(batches.codes[cells])
    largest = np.argsort(-counts, kind="stable")
    count = np.searchsorted(counts[largest].cumsum(), 0.9 * len(cells)) + 1
    named = " + ".join(batches.names[largest[: min(count, _MOST_NAMED)]])
    return named + f" + {count - _MOST_NAMED} more" * int(count > _MOST_NAMED)
