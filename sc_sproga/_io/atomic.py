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
import pandas as pd

# What makes a spreadsheet read a cell as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

# More than a file takes beyond the arrays that it holds.
_SAFETY_FACTOR, _ROOM_FOR_NAMES = 2, 2**26
_ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


def check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} exists and is not a regular file. Name a file to write.")
    if not (folder := path.resolve().parent).is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"Cannot write {path}: the folder {folder} is missing or read-only.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path near `path`, which takes its place if all goes well.

    It has the final name, in a folder of its own, since archives record the name they are given.
    """
    path = path.resolve()
    # On Windows a folder of `tempfile` is its owner's alone, and a file would keep that access.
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
    """Let the signals that would end the process unwind the enclosed work first.

    h5py swallows an exception that meets one of its callbacks, so the yielded check repeats it.
    """
    caught: list[BaseException] = []

    def check() -> None:
        if caught:
            raise caught[0]

    def stop(number: int, frame: FrameType | None) -> None:
        caught.append(KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number))
        place = "" if frame is None else frame.f_code.co_qualname
        if not place.startswith((_PatientFile.__name__, "Weak")):  # the callbacks that we know of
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
    # Files from pandas 3 hold nullable strings, which anndata 0.12 reads but writes only if told.
    with replacing(path) as temporary, ad.settings.override(allow_write_nullable_strings=True):
        if _has_room(temporary, _SAFETY_FACTOR * adata.__sizeof__() + _ROOM_FOR_NAMES):
            adata.write_h5ad(temporary)
            with h5py.File(temporary, "r+") as file:
                _drop_nulls(file)
            return
        with _PatientFile(temporary, "w+") as target, h5py.File(target, "w") as file:
            ad.io.write_elem(file, "/", adata)
            if target.error is None:
                _drop_nulls(file)
        if target.error is not None:
            raise target.error


def _drop_nulls(group: h5py.Group) -> None:
    """R and anndata before 0.12 cannot read an element that stands for `None`."""
    for name, element in list(group.items()):
        if isinstance(element, h5py.Group):
            _drop_nulls(element)
        elif element.attrs.get("encoding-type") == "null":
            del group[name]


def _has_room(path: Path, n_bytes: int) -> bool:
    """Whether the disk, the quota and the limit on a file's size are sure to allow so much."""
    try:
        with path.open("wb") as file:
            os.posix_fallocate(file.fileno(), 0, n_bytes)
    except (OSError, AttributeError):  # or the system cannot tell
        return False
    finally:
        path.unlink(missing_ok=True)
    return True


class _PatientFile(io.FileIO):
    """Keeps a failed write from HDF5, which would crash the process in closing the file."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size, end = len(rest), self.tell() + len(rest)
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        self.seek(end)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """An apostrophe goes before any text that a spreadsheet would run."""

    def as_text(value: object) -> object:
        is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if is_formula else value

    with replacing(path) as temporary:
        table.astype(object).map(as_text).rename(columns=as_text).to_csv(temporary, index=False)
