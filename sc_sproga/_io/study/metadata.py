"""A table of samples or of cells, and joining it to `obs`."""

import csv
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pandas as pd
from anndata import AnnData

from ..annotations import MISSING, listing, names_things, typed
from ..containers.repair import free_name, repair
from ..tables.names import heads_names, kind_of_names
from ..tables.numbers import NumberReader, is_number
from ..tables.table_layout import Row, split_rows
from ..text import read_text
from .joining import BARCODE, SAMPLE

_SAMPLED_LINES = 200


class _Key(NamedTuple):
    """A way to find each cell's row: text for each of the rows, and for each of the cells."""

    columns: tuple[str, ...]
    of_rows: pd.Index
    of_cells: pd.Index
    noun: str


def read_metadata(path: Path, notes: list[str]) -> pd.DataFrame:
    """Every field as it was written."""
    try:
        return read_text(path, _parse, None, notes)
    except (ValueError, csv.Error, EOFError) as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


def _parse(text: TextIO) -> pd.DataFrame:
    lines = list(text)
    delimiter = max("\t;,|", key=lambda mark: _fit(lines, mark))
    if not _fit(lines, delimiter)[0] and not _fit(lines, delimiter := " ")[0]:
        raise ValueError("it needs a header, a column of samples or cells, and one more column")
    rows = list(split_rows(lines, delimiter))
    filled = [sum(map(bool, row.fields)) for row in rows[:_SAMPLED_LINES]]
    start = next(place for place, count in enumerate(filled) if count >= max(max(filled) - 1, 2))
    if (
        start + 2 < len(rows)
        and filled[start] < filled[start + 1]
        and rows[start].fields[0][:1] == "#"
    ):
        start += 1
    header, body = (
        rows[start].fields,
        [row for row in rows[start + 1 :] if row.fields != rows[start].fields],
    )
    if not body:
        raise ValueError("it has a header but no rows")
    widths = Counter(len(row.fields) for row in body)
    if widths[len(header) + 1] > len(body) / 2 and len(header) + 1 == max(widths):
        header = ["", *header]  # R writes no header above the row names
    table = pd.DataFrame([_padded(row, len(header)) for row in body], dtype=object)
    names: list[str] = []
    for place, name in enumerate(header):
        names.append(free_name(name.removeprefix("#").strip() or f"column_{place + 1}", names))
    is_used = [bool(name) or table[place].any() for place, name in enumerate(header)]
    table = table.set_axis(names, axis=1).loc[:, is_used].drop_duplicates(ignore_index=True)
    table.attrs["delimiter"] = delimiter
    return table


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How many of the first rows have several fields, and how many have the commonest number."""
    with suppress(csv.Error):
        widths = [len(row.fields) for row in split_rows(lines[:_SAMPLED_LINES], delimiter)]
        counts = Counter(width for width in widths if width > 1)
        if counts.total() > 1:
            return counts.total(), max(counts.values())
    return 0, 0


def _padded(row: Row, width: int) -> list[str]:
    if len(row.fields) > width:
        raise ValueError(
            f"line {row.line} has {len(row.fields)} fields, not {width}; a name may need quotes"
        )
    return row.fields + [""] * (width - len(row.fields))


def add_metadata(
    adata: AnnData, table: pd.DataFrame, path: Path, samples: Mapping[str, Path], notes: list[str]
) -> None:
    """Join by whichever column finds a row for the most cells, and name what does not match."""
    keys = list(_keys(adata.obs, table, samples))
    key = max(keys, key=lambda key: (key.of_rows.is_unique and _reach(key) > 0, _reach(key)))
    if not _reach(key):
        raise ValueError(
            f"No column of {path} names the samples ({listing(samples)}) or the cells, such as "
            f"{adata.obs_names[0]!r}. Put those names in a column, below a header."
        )
    if not key.of_rows.is_unique:
        repeated = key.of_rows[key.of_rows.duplicated()].unique()
        raise ValueError(f"{path} has different rows for {listing(repeated)}. Keep one for each.")
    if set(key.columns) & set(key.of_cells):
        raise ValueError(
            f"{path} starts with the row of {key.columns[0]!r}. Put a header above it."
        )
    rows = key.of_rows.get_indexer(key.of_cells)
    if len(unused := table[key.columns[-1]][~key.of_rows.isin(key.of_cells)]):
        _warn(f"{len(unused):,} row(s) of {path} match no {key.noun}: {listing(unused)}.")
    if len(without := key.of_cells[rows < 0].unique()):
        _warn(f"{len(without):,} {key.noun}(s) have no row in {path}: {listing(without)}.")

    # A row that matches nothing, such as one of units, must not decide the type of a column.
    used, rows = np.unique(rows, return_inverse=True)
    table, rows = table.iloc[used[used >= 0]], rows - int(used[0] < 0)
    known = set(map(str.lower, adata.obs))
    added = [name for name in table if name not in key.columns or name.lower() not in known]
    for name in added:
        if name in adata.obs:
            adata.obs = adata.obs.rename(
                columns={name: (new := free_name(f"{name}_input", adata.obs))}
            )
            notes.append(f"Moved the input's obs[{name!r}] to {new!r}.")
        values = _converted(table[name], table.attrs["delimiter"])
        adata.obs[name] = pd.api.extensions.take(values, rows, allow_fill=True)
    notes.append(
        f"Joined {listing(added)} from {path} to obs, by {' and '.join(map(repr, key.columns))}."
    )
    repair(adata, notes)


def _keys(obs: pd.DataFrame, table: pd.DataFrame, samples: Mapping[str, Path]) -> Iterator[_Key]:
    """Of equally good ones, the first is taken."""
    in_study = len(samples) > 1
    of_cells = _as_text(obs[SAMPLE]) if in_study else pd.Index([next(iter(samples))] * len(obs))
    spellings = {
        text: name
        for name, path in samples.items()
        for text in (str(path), path.name, str(path.resolve()))
        if sum(text == other.name for other in samples.values()) <= 1
    } | {name: name for name in samples}

    def as_samples(column: str) -> pd.Index:
        return pd.Index([spellings.get(text.rstrip("/\\"), text) for text in table[column]])

    columns = sorted(table, key=lambda name: not (heads_names(name) or names_things(name)))
    for column in columns:
        yield _Key((column,), _as_text(table[column]), _as_text(obs.index), "cell")
        if column in obs and (names_things(column) or not in_study) and column != BARCODE:
            yield _Key((column,), _as_text(table[column]), _as_text(obs[column]), column)
        yield _Key((column,), as_samples(column), of_cells, SAMPLE)
    if BARCODE in obs:
        barcodes, groups = _as_text(obs[BARCODE]), _as_text(obs.get(SAMPLE, of_cells))
        listed = [column for column in columns if table[column].isin(barcodes).any()]
        for first, second in permutations(columns, 2):
            if second in listed and as_samples(first).isin(groups).any():
                of_rows = as_samples(first) + "_" + _as_text(table[second])
                yield _Key((first, second), of_rows, groups + "_" + barcodes, "cell")
        for column in listed:
            if (
                not barcodes[barcodes.isin(table[column])].is_unique
                and table[column].is_unique
                and not any(as_samples(other).isin(groups).any() for other in columns)
                and kind_of_names(column, list(table[column])) == "cells"
            ):
                raise ValueError(
                    f"The barcodes in the column {column!r} of the metadata occur in several "
                    "samples. Add a column that names each row's sample."
                )
            if barcodes[barcodes.isin(table[column])].is_unique:
                yield _Key((column,), _as_text(table[column]), barcodes, "cell")


def _as_text(values: Any) -> pd.Index:
    return pd.Index(np.asarray(values, object).astype(str), dtype=object)


def _reach(key: _Key) -> int:
    return int(key.of_cells.isin(key.of_rows).sum())


def _converted(column: pd.Series, delimiter: str) -> Any:
    """Numbers or categories, with gaps for what is missing."""
    name = str(column.name)
    is_known = (column != "") if names_things(name) else ~column.str.lower().isin(MISSING)
    known = column[is_known].tolist()
    values = typed(known, name)
    if values.dtype == object and not names_things(name):
        values = _as_written_locally(known, name, delimiter)
    found = pd.Series(values, column.index[is_known]).reindex(column.index)
    return pd.Categorical(found) if values.dtype == object else found.to_numpy()


def _as_written_locally(fields: list[str], name: str, delimiter: str) -> np.ndarray:
    """Numbers with a decimal comma or marks between thousands; else the text as it is."""
    others = [field for field in fields if not is_number(field)]
    if others and 2 * len(others) < len(fields):
        _warn(f"The column {name!r} is kept as text, since it has {listing(others)} among numbers.")
    if not others and "," in "".join(fields):
        readings = []
        for decimal in ".,":
            with suppress(ValueError):
                readings.append(NumberReader(decimal, delimiter).convert(fields, 0))
        if len(readings) == 1:
            return readings[0]
        _warn(f"The column {name!r} is kept as text, since its decimal mark is unclear.")
    return np.array(fields, object)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
