"""How kernels are spread over threads.

Kernels release the GIL and run on a plain thread pool. numba's own parallel loops are not
used: its workqueue layer aborts the process when two Python threads enter one at once.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numba
import numpy as np

from .blas import single_threaded_blas

T = TypeVar("T")

# Multiply-adds below which waking another thread costs more than it saves.
_WORK_PER_THREAD = 1_000_000
# Rows go out in small shares, so that threads work side by side and find their neighbours' rows in
# a common cache.
_WORK_PER_SHARE = 4_000_000
# Updating a row costs about as much as visiting this many neighbours.
_ROW_COST = 6
_CHOICES_PER_BOUND = 32
# The temporary arrays of NumPy for a block of so many entries stay in the cache.
_ENTRIES_PER_BLOCK = 2**17

# A thread of the pool works under the limit of its caller, though numba keeps one for each thread.
_inherited = threading.local()


@cache
def _pool() -> ThreadPoolExecutor:
    limit_own_blas = single_threaded_blas(lambda: None)  # some builds keep a limit per thread
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "sc_sproga", limit_own_blas)  # type: ignore[attr-defined]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _run(
    function: Callable[..., Any], threads: int, bounds: Sequence[int], arguments: tuple[Any, ...]
) -> None:
    """Each thread takes the next share as soon as it is free."""
    shares = deque(pairwise(bounds))

    def take_shares() -> None:
        while True:
            try:
                start, stop = shares.popleft()
            except IndexError:
                return
            function(start, stop, *arguments)

    def help_out(float_errors: dict[str, Any], limit: int) -> None:
        _inherited.limit = limit
        with np.errstate(**float_errors):
            take_shares()

    of_caller = dict(np.geterr()), thread_limit()
    futures = []
    with suppress(RuntimeError):  # once the main thread has ended, no pool takes work
        for _ in range(threads - 1):
            futures.append(_pool().submit(help_out, *of_caller))
    try:
        take_shares()
    finally:
        shares.clear()
        # The pool may be busy with the very task that called this, so only helpers that have begun
        # are waited for.
        futures = [future for future in futures if not future.cancel()]
        wait(futures)
    for future in futures:
        future.result()


def thread_limit() -> int:
    """What `numba.set_num_threads` or `NUMBA_NUM_THREADS` allows.

    Asking numba would start its own threads, and with OpenMP a forked child is then killed when it
    uses them. If they have not been started, `set_num_threads` has not been called either.
    """
    if hasattr(_inherited, "limit"):
        return int(_inherited.limit)
    try:
        numba.threading_layer()
    except ValueError:
        return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return int(numba.get_num_threads())


def _thread_count(work: int) -> int:
    affordable = work // _WORK_PER_THREAD
    return 1 if affordable < 2 else min(affordable, thread_limit())


def over_range(function: Callable[..., Any], size: int, work: int, *arguments: Any) -> None:
    """Call `function(start, stop, *arguments)` on even shares of `range(size)`.

    Each call must write only to its own share, so that the thread count changes nothing.
    """
    threads = _thread_count(work)
    if threads == 1:
        function(0, size, *arguments)
    else:
        bounds = [size * share // threads for share in range(threads + 1)]
        _run(function, threads, bounds, arguments)


def bounds_every(step: int, size: int) -> list[int]:
    """The bounds that divide `range(size)` into shares of `step`. The last may be shorter."""
    return [*range(0, size, step), size]


def over_shares(
    function: Callable[..., Any], bounds: Sequence[int], work: int, *arguments: Any
) -> None:
    """Like `over_range` with the shares given, which threads take as they become free."""
    _run(function, min(_thread_count(work), len(bounds) - 1), bounds, arguments)


def side_by_side(work: int, *tasks: Callable[[], T]) -> list[T]:
    """The results of tasks that share no memory that they write. Put the longest first."""
    results: dict[int, T] = {}
    over_shares(lambda task, _: results.update({task: tasks[task]()}), range(len(tasks) + 1), work)
    return [results[task] for task in range(len(tasks))]


def map_blocks(function: Callable[[slice], T], size: int, width: int = 1) -> list[T]:
    """`function(rows)` for each block of `size` rows with `width` entries, in order.

    The blocks do not depend on the number of threads, so neither does a sum of the results.
    """
    bounds = bounds_every(max(1, _ENTRIES_PER_BLOCK // max(width, 1)), size)
    tasks = [partial(function, slice(*pair)) for pair in pairwise(bounds)]
    return side_by_side(8 * size * width, *tasks)


def over_rows(
    function: Callable[..., Any], indptr: np.ndarray, width: int, *arguments: Any
) -> None:
    """Like `over_range` for the rows of a CSR matrix, sharing by their cost."""
    size = len(indptr) - 1
    work = (int(indptr[-1]) + _ROW_COST * size) * width
    threads = _thread_count(work)
    if threads == 1:
        function(0, size, *arguments)
    else:
        n_shares = threads * max(1, work // (threads * _WORK_PER_SHARE))
        _run(function, threads, _even_bounds(indptr, n_shares), arguments)


def thread_bounds(indptr: np.ndarray, width: int) -> list[int]:
    """The rows of a CSR matrix in one share for each thread, where a share has a fixed cost."""
    count = _thread_count(int(indptr[-1]) * width)
    return [0, len(indptr) - 1] if count == 1 else _even_bounds(indptr, count)


def _even_bounds(indptr: np.ndarray, n_shares: int) -> list[int]:
    """Row bounds that split the cost of a pass about evenly."""
    size = len(indptr) - 1
    rows = np.arange(0, size, max(1, size // (_CHOICES_PER_BOUND * n_shares)))
    costs, whole = indptr[rows] + _ROW_COST * rows, int(indptr[-1]) + _ROW_COST * size
    chosen = np.searchsorted(costs, np.arange(n_shares + 1) * whole // n_shares)
    return list(np.append(rows, size)[chosen].tolist())
