"""A table of samples or of cells: reading it, and the types of its columns."""

import csv
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pandas as pd
from natsort import natsorted

from ..._adata.headers import names_things
from ..._adata.slots import free_name, warn_of_lookalikes
from ..._adata.wording import listing
from ...core import checks
from ..annotations import MISSING, typed
from ..tables.numbers import NumberReader, Row, is_number
from ..tables.table_layout import split_rows
from ..text import all_lines, read_text

_SAMPLED_LINES = 200


class Sheet(NamedTuple):
    title: str
    """What messages call the sheet."""
    text: pd.DataFrame
    """Every field as it was written."""
    frame: pd.DataFrame | None = None
    """The same table, if the user gave it with types of its own."""

    def column(self, name: str, rows: np.ndarray) -> Any:
        """Some rows of a column, as numbers or categories."""
        values = self._typed(name, rows)
        if isinstance(values, pd.Categorical):
            warn_of_lookalikes(name, values.categories)
        return values

    def _typed(self, name: str, rows: np.ndarray) -> Any:
        if self.frame is None:
            return _converted(self.text[name].iloc[rows], self.text.attrs["delimiter"])
        values = self.frame[name].iloc[rows]
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values.cat.remove_unused_categories().array
        if values.dtype.kind in "iufb":
            return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
        return _categories(self.text[name].iloc[rows].where(values.notna()))


def read_sheet(source: Path | pd.DataFrame, encoding: str | None, notes: list[str]) -> Sheet:
    if isinstance(source, pd.DataFrame):
        return _of_frame(source)
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source} to read metadata from. Check the path.")
    try:
        return Sheet(str(source), read_text(source, _parse, encoding, notes))
    except (ValueError, csv.Error, EOFError) as error:
        raise ValueError(f"Cannot read {source}: {str(error).rstrip('.')}.") from error


def as_text(values: Any) -> np.ndarray:
    """Values as a sheet would spell them: 2.0 as "2", and a missing value as empty text."""
    codes, distinct = pd.factorize(pd.Series(values))
    texts = [
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
        for value in distinct
    ]
    return np.array([*texts, ""], object)[codes]


def _of_frame(frame: pd.DataFrame) -> Sheet:
    """The index counts as a column, unless it only numbers the rows."""
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    parts = [
        (level.name or "index", pd.Series(level))
        for level in levels
        if level.name not in frame and (level.name is not None or level.dtype.kind not in "iu")
    ]
    columns: dict[str, pd.Series] = {}
    for name, values in (*parts, *frame.reset_index(drop=True).items()):
        columns[free_name(str(name), columns)] = values
    if frame.empty:
        raise ValueError("metadata is an empty table. Give it a row for each sample or cell.")
    text = pd.DataFrame({name: as_text(values) for name, values in columns.items()}, dtype=object)
    return Sheet("the metadata", text, pd.DataFrame(columns))


def _parse(text: TextIO) -> pd.DataFrame:
    lines = all_lines(text)
    delimiter = max("\t;,|", key=lambda mark: _delimiter_score(lines, mark))
    if (
        not _delimiter_score(lines, delimiter)[0]
        and not _delimiter_score(lines, delimiter := " ")[0]
    ):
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


def _delimiter_score(lines: list[str], delimiter: str) -> tuple[int, int]:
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


def _converted(column: pd.Series, delimiter: str) -> Any:
    """Turn a column of text into numbers or categories, with NaN for missing values."""
    name = str(column.name)
    is_known = (column != "") if names_things(name) else ~column.isin(MISSING)
    may_be_gap = column.str.lower().isin([*MISSING, "null"])
    if not names_things(name) and all(map(is_number, column[~may_be_gap].unique())):
        is_known = ~may_be_gap
    known = column[is_known].tolist()
    values = typed(known, name)
    if values.dtype == object and not names_things(name):
        values = _as_written_locally(known, name, delimiter)
    found = pd.Series(values, column.index[is_known]).reindex(column.index)
    return _categories(found) if values.dtype == object else found.to_numpy()


def _categories(texts: pd.Series) -> pd.Categorical:
    """Categories in anndata's natural order, with "day7" before "day14"."""
    return pd.Categorical(texts, natsorted(texts.dropna().unique()))


def _as_written_locally(fields: list[str], name: str, delimiter: str) -> np.ndarray:
    """Parse numbers with a decimal comma or marks between thousands. Other text is unchanged."""
    others = [field for field in fields if not is_number(field)]
    if others and 2 * len(others) < len(fields):
        checks.warn(
            f"The column {name!r} is kept as text, since it has {listing(others)} among numbers."
        )
    if not others and "," in "".join(fields):
        readings = []
        for decimal in ".,":
            with suppress(ValueError):
                readings.append(NumberReader(decimal, delimiter).convert([Row(0, fields)]))
        if len(readings) == 1:
            return readings[0]
        checks.warn(f"The column {name!r} is kept as text, since its decimal mark is unclear.")
    return np.array(fields, object)
