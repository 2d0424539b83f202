"""Checks of arguments, with errors that name the argument and the remedy."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse


def nonnegative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value}.")
    return float(value)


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


def real_array(name: str, values: Any) -> np.ndarray:
    """`values` as finite floats: float32 if they are that already, else float64."""
    array = values.toarray() if sparse.issparse(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    array = np.asarray(array, np.float32 if array.dtype == np.float32 else np.float64, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinite values. Remove or impute them.")
    return array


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
    graph = sparse.csr_matrix(values)
    if (real_array(name, graph.data) < 0).any():
        raise ValueError(f"{name} has negative weights. Remove those edges, or set them to 0.")
    return graph
