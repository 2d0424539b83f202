"""Refuse work that cannot fit, before it starts."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# macOS compresses memory, so more may fit than it calls available.
_SETTING = "SC_SPROGA_MEMORY_GB"


def available() -> int:
    """Bytes that this process can still expect to get."""
    if given := os.environ.get(_SETTING):
        try:
            return int(float(given) * 1e9)
        except (ValueError, OverflowError):
            raise ValueError(f"{_SETTING} is {given!r}. Set it to a number, such as 64.") from None
    free, used = int(psutil.virtual_memory().available), psutil.Process().memory_info()
    for path in _limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            free = min(free, int(path.read_text()) - used.rss)
    if sys.platform == "linux":  # `ulimit -v` and `-d`, which other systems do not enforce
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := psutil.Process().rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free = min(free, limit - taken)
    return max(free, 0)


def hand_back() -> None:
    """Return freed memory to the system. glibc keeps that of arrays up to 32 MB for itself."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def _limit_files() -> Iterator[Path]:
    """The limits of this process's control group and of all above it, in versions 2 and 1.

    A container sets one at the root, and SLURM and systemd further down.
    """
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group_path = Path(groups[controller].lstrip("/"))
        for folder in (group_path, *group_path.parents):
            yield _CGROUPS / controller / folder / name


def require(n_bytes: float, work: str, remedy: str) -> None:
    """Raise `MemoryError` unless `n_bytes` more are available for `work`."""
    if n_bytes > (free := available()):
        raise MemoryError(
            f"{work} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"but {free / 1e9:,.1f} GB is available. {remedy} If there is more, set the "
            f"environment variable {_SETTING} to that."
        )
