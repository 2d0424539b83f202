"""Log lines and progress bars, by Scanpy's verbosity."""

from collections.abc import Iterator
from contextlib import contextmanager

import scanpy as sc

from ..core.machine import progress


@contextmanager
def announced(task: str) -> Iterator[list[str]]:
    """Log a start line and a timed finish line, with whatever is appended to the yielded list."""
    start = sc.logging.info(task)
    details: list[str] = []
    with progress.shown(int(sc.settings.verbosity) >= 1):
        yield details
    sc.logging.info("    finished", time=start, deep="; ".join(details) or None)
