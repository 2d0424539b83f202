"""Spare memory, and refuse work that cannot fit before it starts."""

import ctypes
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from .threads import bounds_every, over_shares

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# macOS compresses memory, so more may fit than it calls available.
_SETTING = "SC_SPROGA_MEMORY_GB"
# Each mapping holds one of the few hundred files that a process may have open.
_LEAST_BYTES_MAPPED, _BYTES_PER_SHARE = 2**27, 2**23


class _ControlGroupFiles(NamedTuple):
    limit: str
    usage: str
    cache_keys: tuple[str, str]
    """The entries of `memory.stat` that count cached files."""


# Version 2 of control groups, and version 1.
_FILES_BY_CONTROLLER = {
    "": _ControlGroupFiles("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": _ControlGroupFiles(
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def available() -> int:
    """Bytes that this process can still expect to get."""
    if given := os.environ.get(_SETTING):
        try:
            return int(float(given) * 1e9)
        except (ValueError, OverflowError):
            raise ValueError(f"{_SETTING} is {given!r}. Set it to a number, such as 64.") from None
    free, used = int(psutil.virtual_memory().available), psutil.Process().memory_info()
    for folder, files in _control_groups():
        with suppress(OSError, ValueError):  # no such file, or "max"
            limit = int((folder / files.limit).read_text())
            free = min(free, limit - used.rss)
            # Other processes count too, but cached files are given up on demand.
            stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            cached = sum(int(stat.get(name, 0)) for name in files.cache_keys)
            free = min(free, limit - int((folder / files.usage).read_text()) + cached)
    if sys.platform == "linux":  # `ulimit -v` and `-d`, which other systems do not enforce
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := psutil.Process().rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free = min(free, limit - taken)
    return max(free, 0)


def hand_back() -> None:
    """Return freed memory to the system. By itself, glibc keeps freed arrays of up to 32 MB."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def twins(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two vectors equal to `values`, of which either can be changed without changing the other.

    On Linux, large twins share their memory, and the system copies a page when one writes to it.
    """
    if sys.platform == "linux" and values.nbytes >= _LEAST_BYTES_MAPPED:
        # A sandbox or a limit on files may forbid it, and some builds of Python lack the call.
        with suppress(OSError, AttributeError), os.fdopen(os.memfd_create("twins"), "wb") as file:
            file.truncate(size := values.nbytes)
            source, handle = np.ascontiguousarray(values).view(np.uint8), file.fileno()
            over_shares(_copy_to_file, bounds_every(_BYTES_PER_SHARE, size), size, source, handle)
            first, second = (mmap.mmap(handle, size, access=mmap.ACCESS_COPY) for _ in range(2))
            return np.frombuffer(first, values.dtype), np.frombuffer(second, values.dtype)
    return values, values.copy()


def _copy_to_file(start: int, stop: int, source: np.ndarray, handle: int) -> None:
    """Through a mapping, since only one thread at a time can write to a file."""
    pages = mmap.mmap(handle, stop - start, offset=start)
    np.copyto(np.frombuffer(pages, np.uint8), source[start:stop])


def _control_groups() -> Iterator[tuple[Path, _ControlGroupFiles]]:
    """The folders of this process's control group and of all groups above it.

    A container sets its limit at the root, and SLURM and systemd set theirs further down.
    """
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, files in _FILES_BY_CONTROLLER.items():
        group_path = Path(groups[controller].lstrip("/"))
        for folder in (group_path, *group_path.parents):
            yield _CGROUPS / controller / folder, files


def require(n_bytes: float, work: str, remedy: str) -> None:
    """Raise `MemoryError` unless `n_bytes` more are available for `work`."""
    if n_bytes > (free := available()):
        raise MemoryError(
            f"{work} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"but {free / 1e9:,.1f} GB is available. {remedy} If there is more, set the "
            f"environment variable {_SETTING} to that."
        )
