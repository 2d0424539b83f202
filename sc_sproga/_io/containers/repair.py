"""Mending the names and columns from other tools that anndata can read but cannot write."""

import io
from collections.abc import Iterator, MutableMapping
from typing import Any

import anndata as ad
import h5py
import pandas as pd

from ..._adata.slots import free_name
from ..atomic import write_element


def repair(adata: ad.AnnData, notes: list[str], *, is_one_of_many: bool = False) -> None:
    """Give every gene a name of its own, and raise now if the annotations could not be written."""
    for axis in ("obs", "var"):
        index = getattr(adata, axis).index
        if isinstance(index, pd.CategoricalIndex) or index.hasnans:
            setattr(adata, f"{axis}_names", _as_text(index))
    if not adata.var_names.is_unique:
        if not any(
            (adata.var[name].astype(str).to_numpy() == adata.var_names).all() for name in adata.var
        ):
            adata.var[free_name("original_name", adata.var)] = adata.var_names
        notes.append(
            f"Gave a suffix to {adata.var_names.duplicated().sum():,} repeated gene name(s)."
        )
        adata.var_names_make_unique()
    for place, table in _tables(adata):
        _repair_table(place, table, notes)
    for place in ("uns", "obsm", "varm", "obsp", "varp", "layers"):
        _repair_keys(place, getattr(adata, place), notes)
    parts = dict(_tables(adata)) | {f"uns[{key!r}]": value for key, value in adata.uns.items()}
    # Of each input, a study keeps `obs`. Its `var` is tried after the inputs are joined.
    if is_one_of_many:
        parts = {"obs": adata.obs} if len(adata.obs.columns) else {}
    _try_writing(parts)


def _as_text(index: pd.Index) -> pd.Index:
    return pd.Index([str(name) for name in index], dtype=object, name=index.name)


def _tables(adata: ad.AnnData) -> Iterator[tuple[str, pd.DataFrame]]:
    yield from (("obs", adata.obs), ("var", adata.var))
    if adata.raw is not None:
        yield "raw.var", adata.raw.var
    for attribute in ("obsm", "varm", "uns"):
        for key, value in getattr(adata, attribute).items():
            if isinstance(value, pd.DataFrame):
                yield f"{attribute}[{key!r}]", value


def _repair_table(place: str, table: pd.DataFrame, notes: list[str]) -> None:
    is_numbered = table.index[:3].astype(str).tolist() == ["0", "1", "2"][: len(table)]
    if place == "raw.var" and "_index" in table and is_numbered:  # SeuratDisk's gene names
        table.index = _as_text(pd.Index(table.pop("_index"))).rename(None)
    if place == "raw.var" and isinstance(table.index, pd.CategoricalIndex):
        table.index = _as_text(table.index)
    for name in list(table):
        if name == "_index" or "/" in str(name) or not isinstance(name, str) or not name:
            new = free_name(str(name).replace("/", "_").lstrip("_") or "unnamed", table)
            table.columns = table.rename(columns={name: new}).columns
            notes.append(
                f"Renamed the column {name!r} of {place} to {new!r}, so that it can be saved."
            )
    name = table.index.name
    if name is not None and (
        "/" in str(name) or (name in table and not table[name].equals(table.index.to_series()))
    ):
        table.index = table.index.rename(None)
    for name in table:
        if (
            table[name].dtype == object
            and pd.api.types.infer_dtype(table[name], skipna=False) != "string"
        ):
            table[name] = table[name].map(_text, na_action="ignore").astype("category")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _repair_keys(place: str, mapping: MutableMapping[str, Any], notes: list[str]) -> None:
    for key in list(mapping):
        if isinstance(mapping[key], dict):
            _repair_keys(f"{place}[{key!r}]", mapping[key], notes)
        if key is not None and "/" in key:
            new = free_name(key.replace("/", "_"), mapping)
            mapping[new] = mapping.pop(key)
            notes.append(f"Renamed {place}[{key!r}] to {new!r}, so that it can be saved.")


def _try_writing(parts: dict[str, Any]) -> None:
    """Write each annotation to a file in memory, and raise if that fails."""
    for place, value in parts.items():
        with h5py.File(io.BytesIO(), "w") as file:
            try:
                write_element(file, "part", value)
            except Exception as error:
                raise ValueError(
                    f"its {place} could not be saved again ({error}). Remove or convert it"
                ) from error
