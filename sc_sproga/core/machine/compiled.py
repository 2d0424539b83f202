"""How kernels are compiled. All release the GIL, so that `threads` can run them side by side."""

import gc
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from .progress import announce_compiling

_CORE = Path(__file__).parents[1]


@cache
def _digest_of(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.rglob("*.py")))
    return sha256(b"\0".join(sources)).hexdigest()


def _stamp_of(function: Callable[..., Any]) -> str:
    """Text that changes with any source that can go into a kernel.

    numba looks at the kernel's own file alone, though helpers and constants from other files are
    compiled into it. Those lie in the core, or beside a kernel that is outside it.
    """
    home = Path(inspect.getfile(function)).parent
    folders = [_CORE] if home.is_relative_to(_CORE) else [_CORE, home]
    return " ".join([numba.__version__, *map(_digest_of, folders)])


class _StampedFiles(IndexDataCacheFile):
    """Each entry says what it holds.

    numba writes its index before the code. If the disk fills up between the two, the new index
    points at the code of an earlier version, or of other argument types.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((self._source_stamp, key), data))

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        return entry[1] if entry is not None and entry[0] == (self._source_stamp, key) else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # cut short, so it is written anew
            return {}


class _OptionalCache(FunctionCache):
    """A cache whose faults, such as a full disk or a file cut short by one, only cost time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = self._impl.filename_base
        self._cache_file = _StampedFiles(self._cache_path, name, _stamp_of(function))

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = None
        with suppress(Exception):  # a damaged pickle can raise anything
            loaded = super().load_overload(signature, context)
        if loaded is None:
            announce_compiling()
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


def _refuse(*_: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but sc_sproga's kernels only run compiled. "
        "Unset NUMBA_DISABLE_JIT, and start Python again."
    )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes millions of objects, and looking for garbage among them costs a tenth."""
    if was_running := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse
    options["no_cfunc_wrapper"] = True  # no kernel is passed as a value, so this only costs time
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    compiled.compile = _collector_paused()(compiled.compile)
    with suppress(RuntimeError, OSError):  # no folder for the cache is writable
        compiled._cache = _OptionalCache(function)
    return compiled  # type: ignore[no-any-return]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with strict floating-point order."""
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with sums free to be vectorised; their order is still the same in every run."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the body of each kernel that calls it."""
    return _compile(function, inline="always")
