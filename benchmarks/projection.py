"""What more cores would make of a run, worked out on one.

The pool is told that it has so many threads. Each share of work then runs in turn, is timed by the
thread's CPU clock, and is dealt to the first free one of as many imagined cores. Work that a share
hands to the pool counts as serial. Memory bandwidth, the interpreter's lock and the waking of
threads count as free, so this is a projection, and an upper bound of the speed-up.
"""

import heapq
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any
from unittest.mock import patch

from sc_sproga.core.machine import threads


class ImaginedCores:
    def __init__(self, count: int) -> None:
        self.count, self._saved, self._is_in_share = count, 0.0, False

    def clock(self) -> float:
        """Seconds, as they would pass with these cores."""
        return time.thread_time() - self._saved

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with (
            patch.object(threads, "_run", self._run),
            patch.object(threads._inherited, "limit", self.count, create=True),
        ):
            yield

    def _run(
        self, function: Callable[..., Any], n_threads: int, bounds: Sequence[int], arguments: Any
    ) -> None:
        is_nested, self._is_in_share = self._is_in_share, True
        busy = [0.0] * max(n_threads, 1)
        for start, stop in pairwise(bounds):
            before = time.thread_time()
            function(start, stop, *arguments)
            heapq.heapreplace(busy, busy[0] + time.thread_time() - before)
        self._is_in_share = is_nested
        if not is_nested:
            self._saved += sum(busy) - max(busy)
