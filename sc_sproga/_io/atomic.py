"""Files that appear whole or not at all."""

import io
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd

# What makes a spreadsheet read a cell as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


def check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} exists and is not a regular file. Name a file to write.")
    if not (folder := path.resolve().parent).is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"Cannot write {path}: the folder {folder} is missing or read-only.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path near `path`, which takes its place if all goes well.

    The temporary file has the final name, in a folder of its own, since archives record that name.
    """
    path = path.resolve()
    # Not `tempfile`: on Windows its folders are private, and the moved file would stay so.
    folder = path.parent / f".{secrets.token_hex(6)}.partial"
    try:
        with _stoppable() as check_not_stopped:
            try:
                folder.mkdir()
                yield (temporary := folder / path.name)
                with temporary.open("rb+") as file:
                    os.fsync(file.fileno())
                if path.exists():
                    shutil.copymode(path, temporary)
                check_not_stopped()
                temporary.replace(path)
            finally:
                shutil.rmtree(folder, ignore_errors=True)
    except (OSError, RuntimeError) as error:  # HDF5 reports a full disk as either
        raise OSError(f"Could not write {path}, so it was left as it was: {error}") from error


@contextmanager
def _stoppable() -> Iterator[Callable[[], None]]:
    """Turn SIGINT, SIGTERM and SIGHUP into exceptions, so that temporary files are removed.

    h5py swallows an exception that is raised inside its callbacks. The yielded function raises
    any such exception again.
    """
    caught: list[BaseException] = []

    def check() -> None:
        if caught:
            raise caught[0]

    def stop(number: int, frame: FrameType | None) -> None:
        caught.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
        place = "" if frame is None else frame.f_code.co_qualname
        if not place.startswith((_FileWithDeferredErrors.__name__, "Weak")):  # h5py's callbacks
            check()

    former = {}
    if threading.current_thread() is threading.main_thread():
        for number in filter(None, (getattr(signal, name, None) for name in _ENDING_SIGNALS)):
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                former[number] = signal.signal(number, stop)
    try:
        yield check
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
        check()


def write_h5ad(adata: ad.AnnData, path: Path) -> None:
    adata.strings_to_categoricals()
    with replacing(path) as temporary, _FileWithDeferredErrors(temporary) as target:
        with h5py.File(target, "w") as file:
            write_element(file, "/", adata, after_each=target.raise_any_error)
        target.raise_any_error()


def write_element(
    group: h5py.Group, name: str, value: Any, after_each: Callable[[], None] = lambda: None
) -> None:
    """Write an AnnData or a part of one, in a form that R and older anndata can read.

    Those readers know neither nullable strings, which pandas 3 brings, nor an element for `None`.
    `after_each` is called whenever an array or a group has been written.
    """

    def write_plainly(write: Any, parent: Any, key: str, element: Any, **options: Any) -> None:
        if isinstance(getattr(element, "dtype", None), pd.StringDtype):
            texts = np.asarray(element, object)
            write_element(parent, key, pd.Categorical(texts) if pd.isna(texts).any() else texts)
        elif element is not None:
            write(parent, key, element, dataset_kwargs=options["dataset_kwargs"])
        after_each()

    ad.experimental.write_dispatched(group, name, value, write_plainly)


class _FileWithDeferredErrors(io.FileIO):
    """A file that HDF5 never sees fail, since HDF5 can crash the process after a failed write.

    From the first error on, what is written stays in memory, where HDF5 can read it back.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_any_error(self) -> None:
        if self._error is not None:
            raise self._error

    def write(self, content: Any) -> int:
        start, rest = self.tell(), memoryview(content).cast("B")
        size = len(rest)
        try:
            while rest and self._error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error.with_traceback(None)  # its frames point into HDF5's memory
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
            self.seek(start + size)
        return size

    def readinto(self, buffer: Any) -> int:
        start, target = self.tell(), memoryview(buffer).cast("B")
        target[:] = self.read(len(target)).ljust(len(target), b"\0")
        for offset, content in self._unwritten:
            first, last = max(offset, start), min(offset + len(content), start + len(target))
            if first < last:
                target[first - start : last - start] = content[first - offset : last - offset]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return 0


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """An apostrophe goes before any text that a spreadsheet would run."""

    def as_text(value: object) -> object:
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if is_formula else value

    with replacing(path) as temporary:
        table.astype(object).map(as_text).rename(columns=as_text).to_csv(temporary, index=False)
