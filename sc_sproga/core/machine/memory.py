"""Refuse work that cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Bytes that this process can still expect to get."""
    free = int(psutil.virtual_memory().available)
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            free = min(free, int(Path(name).read_text()) - psutil.Process().memory_info().rss)
    return free


def require(n_bytes: float, work: str, remedy: str) -> None:
    """Raise `MemoryError` unless `n_bytes` more are available for `work`."""
    if n_bytes > (free := available()):
        raise MemoryError(
            f"{work} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"but {free / 1e9:,.1f} GB is available. {remedy}"
        )
