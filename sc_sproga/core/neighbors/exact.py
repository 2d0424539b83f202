"""The exact search: each row reads every list of the index that could hold a neighbour."""

import numpy as np

from ..machine.threads import bounds_every, over_shares
from .ivf_index import IvfIndex
from .job import SPARE, Job, Runner, run_job
from .scan import Panels, scan
from .screening import Screening

# With fewer rows or columns, the exact search is over too soon to gain from quantising.
_LEAST_SCREENED_ROWS, _LEAST_SCREENED_WIDTH = 50_000, 16
_LEAST_SCREENED_CANDIDATES = 16
# As for 10,000 cells on 50 PCs. An index would save hundredths of a second, and compile for two.
_MOST_WORK_WITHOUT_INDEX, _USUAL_WIDTH = 5 * 10**9, 50
_ROWS_PER_SHARE = 256


def exact_candidates(
    X: np.ndarray, order: np.ndarray, count: int, runner: Runner | None
) -> np.ndarray:
    """Rows × candidates, among which are each row's `count` nearest."""
    if len(X) ** 2 * max(X.shape[1], _USUAL_WIDTH) <= _MOST_WORK_WITHOUT_INDEX:
        return _by_brute_force(X, order, count + SPARE)
    return run_job(_exact_job(X, order, count), runner)


def _by_brute_force(X: np.ndarray, order: np.ndarray, count: int) -> np.ndarray:
    everyone, candidates = Panels.of(X, order), np.empty((len(X), count), np.int32)

    def search(first: int, stop: int) -> None:
        rows = order[first:stop]
        candidates[rows] = scan(Panels.of(X, rows), everyone, count).rows

    over_shares(search, bounds_every(_ROWS_PER_SHARE, len(X)), len(X) * X.size)
    return candidates


def _exact_job(X: np.ndarray, order: np.ndarray, count: int) -> Job:
    # Quantised coordinates round more, and need more spare candidates: two for every three
    # neighbours.
    n_candidates = max(_LEAST_SCREENED_CANDIDATES, 5 * count // 3)
    is_large = (
        len(X) >= max(_LEAST_SCREENED_ROWS, n_candidates) and X.shape[1] >= _LEAST_SCREENED_WIDTH
    )
    index = IvfIndex.of(X, order, 0, are_large=is_large)
    screening = Screening.of(X, index, count, n_candidates) if is_large else None
    return Job(index, count + SPARE if screening is None else n_candidates, screening)
