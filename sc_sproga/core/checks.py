"""Checks of arguments, with errors that name the argument and the remedy."""

import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import FrameType, SimpleNamespace
from typing import Any, Literal

import numpy as np
from scipy import sparse

_noted: ContextVar[list[str]] = ContextVar("noted_warnings")
_subject: ContextVar[str] = ContextVar("subject_of_warnings", default="")


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Yield a list that gets the text of each `warn` in the enclosed work."""
    token = _noted.set([])
    try:
        yield _noted.get()
    finally:
        _noted.reset(token)


def is_noted(warning: Warning | str) -> bool:
    """Inside `noting_warnings`: whether the warning came from `warn`, and not from a library."""
    return str(warning) in _noted.get([])


@contextmanager
def warning_about(subject: str) -> Iterator[None]:
    """Put `subject` before each `warn` in the enclosed work."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's line, however deep in the package it is raised."""
    message = _subject.get() + message
    _noted.get([]).append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "sc_sproga":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def nonnegative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value}.")
    return float(value)


def nonnegative_or_auto(name: str, value: Any) -> float | Literal["auto"]:
    if not isinstance(value, str):
        return nonnegative(name, value)
    if value != "auto":
        raise ValueError(f"{name} must be 'auto' or a number, not {value!r}.")
    return "auto"


def whole(name: str, value: Any, least: float = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def optional_whole(name: str, value: Any, least: float = 1) -> int | None:
    return None if value is None else whole(name, value, least)


def one_of(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def at_most_one(**arguments: Any) -> None:
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} cannot be combined: pass only one of them.")


def densified(values: Any) -> np.ndarray:
    """An array from an array, a sparse matrix, or a table, whose missing numbers become NaN."""
    if sparse.issparse(values):
        return np.asarray(values.toarray())
    if hasattr(values, "columns") and all(dtype.kind in "biuf" for dtype in values.dtypes):
        is_single = all(dtype == np.float32 for dtype in values.dtypes)
        return np.asarray(values.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan))
    return np.asarray(values)


def as_writable(array: np.ndarray) -> np.ndarray:
    """The same memory without a read-only flag, for which every kernel would compile again.

    No kernel writes to its input.
    """
    if array.flags.writeable:
        return array
    interface = dict(array.__array_interface__, data=(array.ctypes.data, False))
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def real_array(name: str, values: Any) -> np.ndarray:
    """`values` as finite floats: float32 if they are that already, else float64."""
    array = densified(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    array = np.asarray(array, np.float32 if array.dtype == np.float32 else np.float64, order="C")
    if not np.isfinite([array.min(initial=0), array.max(initial=0)]).all():
        raise ValueError(f"{name} contains NaN or infinite values. Remove or impute them.")
    return as_writable(array)


def matrix(name: str, values: Any) -> np.ndarray:
    array = real_array(name, values)
    if array.ndim != 2 or not array.size:
        raise ValueError(
            f"{name} must be a matrix with at least one row and one column, "
            f"but has shape {array.shape}."
        )
    return array


def nonnegative_vector(name: str, values: Any) -> np.ndarray:
    array = real_array(name, values).astype(np.float64)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a flat, non-empty list, but has shape {array.shape}.")
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, but includes {array.min():g}.")
    return array


def graph_matrix(name: str, values: Any, n_rows: int) -> sparse.csr_matrix:
    """A square matrix of weights or distances. It may share memory with `values`."""
    if np.shape(values) != (n_rows, n_rows):
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but must have shape ({n_rows}, {n_rows}): "
            "one row and one column for each row of the data."
        )
    graph = sparse.csr_matrix(values if sparse.issparse(values) else real_array(name, values))
    graph.data = real_array(name, graph.data)
    graph.indices, graph.indptr = as_writable(graph.indices), as_writable(graph.indptr)
    if graph.data.min(initial=0) < 0:
        raise ValueError(f"{name} has negative weights. Remove those edges, or set them to 0.")
    return graph
