"""Progress that the core can report without knowing who is watching."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SECONDS_BEFORE_SHOWING = 2.0
_SECONDS_BETWEEN_LINES = 60.0
_COMPILING = (
    "Compiling for this machine. That takes up to half a minute, and is kept for later runs."
)
_compiling_announced = threading.Event()
_wanted: ContextVar[bool] = ContextVar("progress_wanted", default=False)


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Allow or forbid bars in the enclosed work."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def announce_compiling() -> None:
    """Explain the pause, once in a process."""
    if _wanted.get() and sys.stderr is not None and not _compiling_announced.is_set():
        _compiling_announced.set()
        print(_COMPILING, file=sys.stderr, flush=True)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or sys.stderr.isatty()


def _lines_about(task: str) -> Callable[[float], None]:
    """A batch job's log cannot redraw a bar, so a long task writes a line now and then."""
    last = time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"{task}: {share:.0%}", file=sys.stderr, flush=True)

    return report


@contextmanager
def track(task: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the finished share of `task`, from 0 to 1."""
    if not _wanted.get() or sys.stderr is None:
        yield lambda _: None
        return
    if not _someone_is_watching():
        with shown(False):
            yield _lines_about(task)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, the text bar serves a notebook too
        from tqdm.auto import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    with (
        tqdm(
            total=1.0,
            desc=task,
            bar_format=layout,
            delay=_SECONDS_BEFORE_SHOWING,
            miniters=0,
            leave=False,
        ) as bar,
        shown(False),  # inner tasks share this bar
    ):
        yield lambda share: bar.update(max(0.0, min(share, 1.0) - bar.n))
