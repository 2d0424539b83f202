"""Log lines and progress bars, by Scanpy's verbosity."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..core.machine import progress
from . import scanpy_parts

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Within this block, messages from `say` go to `listener` and not to the log."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def say(*sentences: str) -> None:
    """What a step did to the user's data. The command prints it, and Python logs it."""
    for sentence in dict.fromkeys(sentences):
        if listener := _listener.get():
            listener(sentence)
        else:
            log(f"    {sentence}")


def log(line: str, **options: Any) -> Any:
    """Log a line, which Scanpy shows from verbosity 2 on. Return the time, for a timed line."""
    scanpy = scanpy_parts.imported()
    return scanpy and scanpy.logging.info(line, **options)


@contextmanager
def announced(task: str) -> Iterator[list[str]]:
    """Log a start line and a timed finish line, with whatever is appended to the yielded list."""
    start = log(task)
    details: list[str] = []
    with progress.shown(scanpy_parts.verbosity() >= 1):
        yield details
    # Scanpy fills braces in a timed line, and users' names may hold some.
    deep = "; ".join(details).replace("{", "(").replace("}", ")")
    log("    finished", time=start, deep=deep or None)
