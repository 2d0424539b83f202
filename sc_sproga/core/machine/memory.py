"""Refuse work that cannot fit, before it starts."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# macOS compresses memory, so more may fit than it calls available.
_SETTING = "SC_SPROGA_MEMORY_GB"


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
