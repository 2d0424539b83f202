"""Log lines and progress bars, by Scanpy's verbosity."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..core.machine import progress
from . import scanpy_parts


def log(line: str, **options: Any) -> Any:
    """Scanpy shows these from verbosity 2 on. Returns the time, to pass to a later line."""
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
