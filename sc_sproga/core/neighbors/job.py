"""A search as the shares of work that threads or Dask workers take."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..checks import as_writable
from ..machine.progress import track
from ..machine.threads import over_shares
from .ivf_index import IvfIndex
from .probing import Probing
from .scan import Panels
from .screening import Screening

# Candidates beyond k, so that rounding cannot cost a true neighbour.
SPARE = 3


class Job(NamedTuple):
    """A search, in which each list is a share of the work that depends on no other."""

    ivf: IvfIndex
    n_candidates: int
    method: Probing | Screening | None = None
    """`None` is the exact search in floats."""

    @property
    def n_shares(self) -> int:
        return len(self.ivf.sizes)

    @property
    def work(self) -> int:
        n_visits = self.method.reach.n_visits if isinstance(self.method, Probing) else self.n_shares
        return int(self.ivf.panels.values.size * self.ivf.sizes.max() * n_visits)

    def places(self, first: int, stop: int) -> np.ndarray:
        """The rows of the lists `first:stop`."""
        rows = self.ivf.panels.rows[self.ivf.panels.slots(first, stop)]
        return np.asarray(rows[rows >= 0])

    def run(self, first: int, stop: int) -> np.ndarray:
        """The candidates of each row in the lists `first:stop`."""
        # Workers get read-only arrays.
        panels, *others = self.ivf
        ivf = IvfIndex(Panels(*map(as_writable, panels)), *map(as_writable, others))
        search = ivf.nearest_to if self.method is None else self.method.search
        return np.concatenate([search(ivf, b, self.n_candidates) for b in range(first, stop)])


Runner: TypeAlias = Callable[[Job, Callable[[int, int, np.ndarray], None]], None]
"""Runs all shares of a job, and hands on each result with its range of shares."""


def run_job(job: Job, runner: Runner | None) -> np.ndarray:
    """The candidates of each row."""
    candidates = np.empty((job.ivf.sizes.sum(), job.n_candidates), np.int32)
    with track("finding neighbours") as report:

        def take(first: int, stop: int, found: np.ndarray) -> None:
            candidates[job.places(first, stop)] = found
            report(stop / job.n_shares)

        (runner or _run_on_threads)(job, take)
    return candidates


def _run_on_threads(job: Job, take: Callable[[int, int, np.ndarray], None]) -> None:
    over_shares(
        lambda first, stop: take(first, stop, job.run(first, stop)),
        range(job.n_shares + 1),
        job.work,
    )
