"""Time and peak memory of a call, each in a forked process of its own. Needs Linux."""

import io
import multiprocessing
import platform
import re
import subprocess
import tarfile
import time
from collections.abc import Callable, Iterable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import psutil

from sc_sproga.core.machine import memory


class Run(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of resident memory, less what was resident at the start."""
    value: Any
    failure: str | None = None


def resident(field: str) -> float:
    """Megabytes resident in this process: "VmRSS" now, or "VmHWM" at the peak."""
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+) kB", status)[0]) * 1024 / 1e6


def measure_here(call: Callable[[], Any]) -> Run:
    """In this process, for calls whose threads do not survive a fork."""
    memory.hand_back()  # or memory freed earlier would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before, start = resident("VmRSS"), time.perf_counter()
    value = call()
    return Run(time.perf_counter() - start, resident("VmHWM") - before, value)


def _child(call: Callable[[], Any], pipe: Connection) -> None:
    try:
        pipe.send(measure_here(call))
    except Exception as error:
        pipe.send(Run(np.nan, np.nan, None, f"failed ({type(error).__name__})"))


def measure(call: Callable[[], Any], cap: float | None = None) -> Run:
    """Run `call`, and stop it after `cap` seconds."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(call, theirs))
    process.start()
    theirs.close()
    try:
        if ours.poll(cap):
            return ours.recv()
        return Run(cap or 0.0, np.nan, None, f"passed its cap of {cap:g} s")
    except EOFError:
        return Run(np.nan, np.nan, None, "failed (killed)")
    finally:
        process.kill()
        process.join()


def succeeded(call: Callable[[], Any]) -> Run:
    run = measure(call)
    if run.failure:
        raise RuntimeError(f"A benchmark run {run.failure}.")
    return run


def spread(values: Iterable[float], unit: str = "") -> str:
    """The median, and the range if there are several."""
    low, middle, high = (
        f"{float(f'{v:.3g}'):,g}" for v in np.percentile(list(values), [0, 50, 100])
    )
    return f"{middle}{unit}" + (f" ({low}–{high})" if low != high else "")


def seconds(runs: Sequence[Run]) -> str:
    return spread((run.seconds for run in runs), " s")


def megabytes(runs: Sequence[Run]) -> str:
    return f"{max(run.megabytes for run in runs):,.0f} MB"


def ratio(these: Sequence[Run], those: Sequence[Run]) -> str:
    """The time of each of `these` over each of `those`."""
    return spread((a.seconds / b.seconds for a in these for b in those), "×")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as soon as it is ready."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def machine() -> str:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{names[0] if names else platform.machine()}, {numba.config.NUMBA_NUM_THREADS} threads, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"numba {numba.__version__}"
    )


def release(commit: str, folder: Path) -> Path:
    """A folder that holds the package as it was at `commit`."""
    if not (source := folder.resolve() / commit).exists():
        command = ["git", "archive", commit, "sc_sproga"]
        archive = subprocess.check_output(command, cwd=Path(__file__).parent.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(source, filter="data")
    return source
