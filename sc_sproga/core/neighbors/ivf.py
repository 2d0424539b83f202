"""The approximate search in an inverted-file (IVF) index, as wide as a sample shows is needed."""

import numpy as np

from ..machine.progress import track
from .exact import exact_candidates
from .ivf_index import IvfIndex
from .job import SPARE, Job, Runner, run_job
from .probing import Probing, excesses
from .quantize import Quantizer
from .recall import Sample

# A search is planned for the first recall, and is widened if it measures below the second.
_PLANNED_RECALL, _LEAST_RECALL = 0.956, 0.945
# On more rows the search is most of a run, and these last points of recall would add half to it.
_MANY_ROWS, _RECALL_GIVEN_UP = 2_000_000, 0.03
_KMEANS_ROUNDS = 3
# Rare groups are too few to show in a sample, so every row reads this many lists whole.
_LEAST_PROBES = 12
_MOST_ATTEMPTS = 4


def approximate_candidates(
    X: np.ndarray, order: np.ndarray, count: int, runner: Runner | None
) -> tuple[np.ndarray, float, np.ndarray]:
    """The candidates, their recall, and the rows list after list.

    One sample plans the search, and another measures it.
    """
    with track("sorting cells") as report:
        index = IvfIndex.of(X, order, _KMEANS_ROUNDS, report)
    planning, checking = (Sample.of(X, order, draw, count, index.panels) for draw in (0, 1))
    given_up = _RECALL_GIVEN_UP if len(X) > _MANY_ROWS else 0.0
    planned, least = _PLANNED_RECALL - given_up, _LEAST_RECALL - given_up
    excess, quantizer = (
        excesses(index),
        Quantizer.finest(X, np.sqrt(planning.squared_distances[:, -1])),
    )
    for attempt in range(_MOST_ATTEMPTS):
        # Each further attempt may miss half as much.
        n_whole, aim = _LEAST_PROBES * 2**attempt, 1 - (1 - planned) / 2**attempt
        reach = planning.reach_needed(X, index, excess, n_whole, aim)
        probing, index = Probing.of(X, index, excess, reach, quantizer)
        candidates = run_job(Job(index, count + SPARE, probing), runner)
        recall = checking.recall(X, candidates[checking.rows])
        if recall >= least and candidates[:, count - 1].min() >= 0:
            return candidates, recall, index.members
    return exact_candidates(X, order, count, runner), 1.0, index.members
