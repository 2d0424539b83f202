"""int16 quantisation: coordinates as 16-bit whole numbers, two to an int32.

Such coordinates halve the work of a search. Their sums do not round either, so a search can rank
the rows b for a row a by ‖b‖² − 2a·b, which saves a subtraction in each step.
"""

from typing import NamedTuple, Self

import numpy as np

from ..machine.threads import map_blocks
from ..machine.vectors import WIDE_LANES as PANEL

# With this many steps to the farthest neighbour, rounding moves a distance by under 0.3%.
_STEPS_TO_NEIGHBORS = 150


class Quantizer(NamedTuple):
    origin: np.ndarray
    step: float

    @classmethod
    def finest(cls, X: np.ndarray, reaches: np.ndarray) -> Self | None:
        """The finest steps at which doubled coordinates fit int16, and squared distances int32.

        `None` if those are too coarse for `reaches`: some rows' distances to their last neighbour.
        """
        extremes = map_blocks(lambda rows: [X[rows].min(axis=0), X[rows].max(axis=0)], *X.shape)
        bounds = np.concatenate(extremes, dtype=np.float64)
        lowest, highest = bounds.min(axis=0), bounds.max(axis=0)
        spans, reaches = highest - lowest, reaches[reaches > 0]
        size = max(spans.max() / 32_000, np.linalg.norm(spans) / (45_000 - np.sqrt(len(spans))))
        if not len(reaches) or _STEPS_TO_NEIGHBORS * size > np.quantile(reaches, 0.01):
            return None
        return cls((lowest + highest) / 2, float(size))

    def quantize(self, X: np.ndarray) -> np.ndarray:
        pairs = np.zeros((len(X), X.shape[1] + X.shape[1] % 2), np.int16)

        def of_rows(rows: slice) -> None:
            pairs[rows, : X.shape[1]] = np.rint((X[rows] - self.origin) / self.step)

        map_blocks(of_rows, *X.shape)
        return pairs.view(np.int32)


def doubled_and_negated(rows: np.ndarray) -> np.ndarray:
    return (rows.view(np.int16) * np.int16(-2)).view(np.int32)


def squared_lengths(panels: np.ndarray) -> np.ndarray:
    """Panels × slots."""
    halves = panels.view(np.int16).reshape(len(panels), -1, 2 * PANEL)

    def of_panels(some: slice) -> np.ndarray:
        sums = np.einsum("pks,pks->ps", halves[some], halves[some], dtype=np.int32)
        return np.asarray(sums[:, ::2] + sums[:, 1::2])

    return np.concatenate(map_blocks(of_panels, *panels.shape))
