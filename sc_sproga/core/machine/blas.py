"""BLAS on one thread while our functions run.

BLAS divides a sum among its threads, so each number of threads rounds differently, and the last
bit of a PC can move a cluster. Large products are divided by `threads`, in shares of a fixed size.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from threading import RLock
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")


class _RunningCalls:
    """The calls that need the limit. The last one to end gives the user's setting back."""

    def __init__(self) -> None:
        self.lock, self.count, self.first_limit = RLock(), 0, ExitStack()


_running = _RunningCalls()

if hasattr(os, "register_at_fork"):  # the thread that holds the lock does not exist in the child
    os.register_at_fork(after_in_child=lambda: setattr(_running, "lock", RLock()))


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def single_threaded_blas(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator. Such calls may be nested, and made by several threads at once."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with _limited():  # as a decorator, contextlib would stand between a warning and its caller
            return function(*arguments, **options)

    return call


@contextmanager
def _limited() -> Iterator[None]:
    with _running.lock:
        limit = _libraries().limit(limits=1)  # each time, as some builds keep a limit per thread
        if not _running.count:
            _running.first_limit.enter_context(limit)
        _running.count += 1
    try:
        yield
    finally:
        with _running.lock:
            _running.count -= 1
            if not _running.count:
                _running.first_limit.close()
