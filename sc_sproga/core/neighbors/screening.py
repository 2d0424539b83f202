"""The exact search on 16-bit coordinates, which halve its work.

Rounding moves a distance by at most √width steps. So a list holds the true neighbours if its spare
candidates reach twice that much farther. The few other rows are searched again in floats.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ..checks import as_writable
from .ivf_index import IvfIndex
from .probing import probe
from .quantize import Quantizer, doubled_and_negated, squared_lengths
from .scan import Nearest, Panels, scan

_N_SAMPLED = 16
# At these places among its visits, a row's limit is tightened to its last candidate so far.
_STAGES = (0, 1, 8)


class Screening(NamedTuple):
    values: np.ndarray
    """The coordinates in the lists' panels, in whole steps."""
    lengths: np.ndarray
    step: float
    margin: float
    """In steps, how much farther the last candidate must be than the last neighbour."""
    n_neighbors: int

    @classmethod
    def of(cls, X: np.ndarray, index: IvfIndex, n_neighbors: int, n_candidates: int) -> Self | None:
        """`None` if a sample shows that many lists would be unsure."""
        members, margin = index.members, 2 * np.sqrt(X.shape[1])
        sample = members[:: -(-len(members) // _N_SAMPLED)]
        nearest = scan(Panels.of(X, sample), index.panels, n_candidates).squared_distances
        near, far = np.sqrt(nearest[:, [n_neighbors - 1, -1]]).T
        quantizer = Quantizer.finest(X, np.median(near, keepdims=True))
        if quantizer is None or np.quantile(far - near, 0.25) <= margin * quantizer.step:
            return None
        values = Panels.of(quantizer.quantize(X), members, index.sizes).values
        return cls(values, squared_lengths(values), quantizer.step, margin, n_neighbors)

    def search(self, index: IvfIndex, list_id: int, n_candidates: int) -> np.ndarray:
        """For each row of one list, candidates that hold its true neighbours."""
        visits, bounds = index.visits_from(index, list_id)
        panels = index.panels._replace(values=as_writable(self.values))
        squared_distances, found = self._search_quantized(
            panels, list_id, n_candidates, visits, bounds / self.step**2
        )
        gaps = np.sqrt(squared_distances[:, -1]) - np.sqrt(
            squared_distances[:, self.n_neighbors - 1]
        )
        if len(unsure := np.flatnonzero(gaps <= self.margin)):
            again = Panels.of(index.panels.of_list(list_id).as_matrix(), unsure)
            found[unsure] = scan(
                again, index.panels, n_candidates, visits, bounds.take(unsure, 1)
            ).rows
        return found

    def _search_quantized(
        self,
        panels: Panels,
        list_id: int,
        n_candidates: int,
        visits: np.ndarray,
        bounds: np.ndarray,
    ) -> Nearest:
        """By `probe`, with no excess: a row then reads each list whose bound is in its limit."""
        own, lengths = panels.of_list(list_id), as_writable(self.lengths)
        asking = doubled_and_negated(own.as_matrix())
        own_lengths = lengths[panels.starts[list_id] :].ravel()[: len(asking)].astype(np.float64)
        whole_bounds = np.zeros((len(visits), len(own.rows)), np.int32)
        whole_bounds[:, : len(asking)] = bounds
        keys, found = Nearest.of_none(len(asking), n_candidates, asking.dtype)
        no_excess, none_whole = np.zeros(len(lengths)), np.full(len(asking), -1.0)
        for first, stop in pairwise((*_STAGES, len(visits))):
            stage = visits[first:stop], whole_bounds[first:stop]
            limits = keys[:, -1] + own_lengths
            probe(asking, *panels, no_excess, lengths, *stage, none_whole, limits, keys, found)
        return Nearest(keys + own_lengths[:, None], found)
