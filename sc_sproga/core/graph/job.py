"""Which buckets each row looks in for its neighbours: the work that threads and workers share."""

from typing import NamedTuple

import numpy as np

from ..checks import as_writable
from .buckets import Buckets
from .scan import Panels, all_squares, scan

# The rows of a bucket choose among this many times as many buckets as each of them probes.
_CHOICE = 8


class Job(NamedTuple):
    """A search, in which each bucket is a share of the work that depends on no other."""

    buckets: Buckets
    n_candidates: int
    n_probes: int | None = None
    """How many buckets each row looks in: those with the nearest centres. `None` is exact."""
    centres: np.ndarray | None = None
    """The centres in the form of the panels, if those are quantised."""

    @property
    def n_shares(self) -> int:
        return len(self.buckets.sizes)

    @property
    def work(self) -> int:
        return int(
            self.buckets.panels.values.size
            * self.buckets.sizes.max()
            * (self.n_probes or self.n_shares)
        )

    def places(self, first: int, stop: int) -> np.ndarray:
        """The rows of the buckets `first:stop`."""
        rows = self.buckets.panels.rows[self.buckets.panels.slots(first, stop)]
        return np.asarray(rows[rows >= 0])

    def run(self, first: int, stop: int) -> np.ndarray:
        """The candidates of those rows."""
        # Workers get read-only arrays.
        panels, *others = self.buckets
        buckets = Buckets(Panels(*map(as_writable, panels)), *map(as_writable, others))
        search = self._exactly if self.n_probes is None else self._by_probing
        return np.concatenate([search(buckets, bucket) for bucket in range(first, stop)])

    def _exactly(self, buckets: Buckets, bucket: int) -> np.ndarray:
        """Nearest buckets first, so that the triangle inequality can rule out the far ones."""
        visits, distances = buckets.around(bucket, self.n_shares)
        bounds = buckets.least_squares(visits, distances, buckets.radii[bucket])
        asking = buckets.panels.bucket(bucket)
        return scan(asking, buckets.panels, self.n_candidates, visits, bounds=bounds).rows

    def _by_probing(self, buckets: Buckets, bucket: int) -> np.ndarray:
        assert self.n_probes is not None
        visits, asking = (
            buckets.around(bucket, _CHOICE * self.n_probes)[0],
            buckets.panels.bucket(bucket),
        )
        centres = buckets.centres if self.centres is None else as_writable(self.centres)
        squares, last = (
            all_squares(asking, Panels.of(centres, visits)),
            min(self.n_probes, len(visits)) - 1,
        )
        wanted = np.ascontiguousarray(
            (squares <= np.partition(squares, last, axis=1)[:, last, None]).T
        )
        wanted[0] = True  # a row's own bucket
        return scan(asking, buckets.panels, self.n_candidates, visits, wanted=wanted).rows
