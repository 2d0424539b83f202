"""How kernels are compiled. All release the GIL, so that `threads` can run them side by side."""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any

import numba
from numba.core.caching import FunctionCache

from .progress import announce_compiling


class _OptionalCache(FunctionCache):
    """A cache whose faults, such as a full disk or a file cut short by one, only cost time."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        loaded = None
        with suppress(OSError, EOFError, UnpicklingError):
            loaded = super().load_overload(signature, context)
        if loaded is None:
            announce_compiling()
        return loaded

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(signature, compiled)


def _refuse(*_: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but sc_sproga's kernels only run compiled. "
        "Unset NUMBA_DISABLE_JIT, and start Python again."
    )


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _refuse
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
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
