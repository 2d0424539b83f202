"""A search as the shares of work that threads or Dask workers take."""

from typing import NamedTuple

import numpy as np

from ..checks import as_writable
from .buckets import Buckets
from .probing import Probing
from .scan import Panels
from .screening import Screening


class Job(NamedTuple):
    """A search, in which each bucket is a share of the work that depends on no other."""

    buckets: Buckets
    n_candidates: int
    method: Probing | Screening | None = None
    """`None` is the exact search in floats."""

    @property
    def n_shares(self) -> int:
        return len(self.buckets.sizes)

    @property
    def work(self) -> int:
        n_visits = self.method.reach.n_visits if isinstance(self.method, Probing) else self.n_shares
        return int(self.buckets.panels.values.size * self.buckets.sizes.max() * n_visits)

    def places(self, first: int, stop: int) -> np.ndarray:
        """The rows of the buckets `first:stop`."""
        rows = self.buckets.panels.rows[self.buckets.panels.slots(first, stop)]
        return np.asarray(rows[rows >= 0])

    def run(self, first: int, stop: int) -> np.ndarray:
        """The candidates of those rows."""
        # Workers get read-only arrays.
        panels, *others = self.buckets
        buckets = Buckets(Panels(*map(as_writable, panels)), *map(as_writable, others))
        search = buckets.nearest_to if self.method is None else self.method.search
        return np.concatenate([search(buckets, b, self.n_candidates) for b in range(first, stop)])
