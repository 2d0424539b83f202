"""Looking up slots and columns of labels, and changing several slots all or not at all."""

import warnings
from collections.abc import Container, Iterable, Mapping
from itertools import count
from typing import Any, TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd
from anndata import AnnData, ImplicitModificationWarning

from ..core import checks

Changes: TypeAlias = dict[tuple[str, str], Any]
"""New values by (attribute, key). `None` removes the key. `X` has the key ""."""

_MOST_KEYS_LISTED = 12


def check_anndata(adata: Any) -> None:
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"adata must be an AnnData, not {type(adata).__name__}. For plain arrays, use "
            "sc_sproga.ConvexClustering or sc_sproga.solve."
        )


def lookup(adata: AnnData, attribute: str, key: str, argument: str) -> Any:
    mapping = getattr(adata, attribute)
    if not isinstance(key, str):
        raise TypeError(f"{argument} must be a key of adata.{attribute}, not {type(key).__name__}.")
    if key not in mapping:
        present = [name for name in mapping if name is not None]
        listing = ", ".join(map(repr, present[:_MOST_KEYS_LISTED])) or "none"
        more = ", …" * (len(present) > _MOST_KEYS_LISTED)
        raise KeyError(
            f"{argument}={key!r} is not in adata.{attribute}. Compute it first, or pass one of "
            f"the keys there: {listing}{more}."
        )
    return mapping[key] if attribute in ("layers", "uns") else loaded(mapping[key])


def loaded(value: Any) -> Any:
    """A column, matrix or record in memory, from wherever `read_lazy` or Dask has left it."""
    if isinstance(value, Mapping) and not hasattr(type(value), "to_memory"):
        return {name: loaded(item) for name, item in value.items()}
    if hasattr(type(value), "to_pandas"):  # xarray
        return value.to_pandas()
    for method in ("to_memory", "compute"):
        if hasattr(type(value), method):
            return getattr(value, method)()
    return value


def check_destination(adata: AnnData | None, key_added: Any, copy: bool = False) -> None:
    """Check before the work starts that the result can be written under `key_added`."""
    if not isinstance(key_added, str) or not key_added or "/" in key_added:
        raise ValueError(
            f"key_added must be a name without '/', which cannot be saved: {key_added!r}."
        )
    if adata is not None and getattr(adata, "isbacked", False) and (copy or adata.is_view):
        raise ValueError(
            "A backed AnnData cannot be copied, and a view of one cannot be written to. Pass the "
            "whole object with copy=False, or load it with adata.to_memory()."
        )


def free_name(name: str, taken: Container[str]) -> str:
    """`name`, or if that is taken the first of `name_1`, `name_2`, … that is not."""
    candidates = (f"{name}_{number}" if number else name for number in count())
    return next(candidate for candidate in candidates if candidate not in taken)


def table_of(adata: AnnData, axis: str) -> pd.DataFrame:
    """`obs` or `var` in memory."""
    return loaded(getattr(adata, axis))


def without_none(values: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the entries that are `None`, which not every supported anndata can save."""
    return {name: value for name, value in values.items() if value is not None}


def commit(adata: AnnData, changes: Changes, copy: bool = False) -> AnnData | None:
    """Write to `adata`, or to a copy that is returned. An interruption undoes it all."""
    target = adata.copy() if copy else adata
    before: Changes = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImplicitModificationWarning)  # a view becomes real
            for (attribute, key), value in changes.items():
                slot = getattr(target, attribute)
                before[attribute, key] = slot if attribute == "X" else slot.get(key)
                _put(target, attribute, key, value)
    except BaseException:
        for (attribute, key), value in before.items():
            _put(target, attribute, key, value)
        raise
    return target if copy else None


def _put(adata: AnnData, attribute: str, key: str, value: Any) -> None:
    if attribute == "X":
        adata.X = value
    elif value is not None:
        getattr(adata, attribute)[key] = value
    elif key in getattr(adata, attribute):
        del getattr(adata, attribute)[key]


def spread(values: np.ndarray, mask: np.ndarray, filler: Any = 0) -> np.ndarray:
    """`values` in the rows of `mask`, and `filler` in the others."""
    whole = np.full((len(mask), *values.shape[1:]), filler, values.dtype)
    whole[mask] = values
    return whole


def as_labels(column: Any) -> pd.Categorical:
    """A column of `obs` as categories that are text."""
    return pd.Categorical(column).rename_categories(str)


def warn_of_lookalikes(column: str, labels: Iterable[Any]) -> None:
    """Warn of labels such as `Control` and `control`. We do not join them: `Aa` and `aa` differ."""
    seen: dict[str, Any] = {}
    for label in labels:
        plain = "".join(filter(str.isprintable, "".join(normalize("NFKC", str(label)).split())))
        if (other := seen.setdefault(plain.casefold(), label)) != label:
            checks.warn(
                f"The column {column!r} has both {other!r} and {label!r}, which count as two "
                "values. If they are one, spell them alike."
            )
            return


def without_unused(labels: pd.Categorical) -> pd.Categorical:
    """Drop unused categories. pandas' own method would sort all cells to do that."""
    is_used = (
        np.bincount(labels.codes.astype(np.int64) + 1, minlength=len(labels.categories) + 1)[1:] > 0
    )
    codes = np.append(is_used.cumsum() - 1, -1)[labels.codes]
    return pd.Categorical.from_codes(codes, labels.categories[is_used], labels.ordered)


def as_truth_values(values: np.ndarray) -> np.ndarray:
    """Loom stores a mask as 0 and 1, and exports from R as words. Anything else stays as it is."""
    if values.dtype == bool or values.ndim != 1:
        return values
    words = pd.Series(values).astype(str).str.lower().str.removesuffix(".0")
    is_true = words.isin(["1", "true"])
    return is_true.to_numpy() if (is_true | words.isin(["0", "false"])).all() else values
