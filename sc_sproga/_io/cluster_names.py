"""A table of clusters, with the names and the parents that they are to get."""

import csv
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .._adata.slots import warn_of_lookalikes
from .._adata.wording import listing
from .annotations import MISSING
from .tables.table_layout import split_rows
from .text import all_lines, read_text

_HEADS_CLUSTERS = re.compile(r"#? ?(cluster|sproga)s?([ _.]?(id|no|number))?", re.IGNORECASE)
_HEADS_NAMES = re.compile(
    r"(\w+[ _.])?(name|annotation|label|identity|(cell)?type)s?", re.IGNORECASE
)
_HEADS_PARENTS = re.compile(r"(sproga_)?parents?([ _.]?name)?", re.IGNORECASE)
_HEADS_RESULT = re.compile("result", re.IGNORECASE)
_NUMBERED, _PART_SUFFIX = re.compile(r"\d+([,.-]\d+)*"), re.compile(r"(,\d+)*")
# An apostrophe keeps a spreadsheet from taking a name such as "-/-" for a formula.
_FORMULA_GUARD = re.compile(r"^'(?='*[=+\-@])")


class NamesTable(NamedTuple):
    """The name and the parent of each listed cluster that has one. A part may not exist yet."""

    clusters: list[str]
    names: dict[str, str]
    parents: dict[str, str]


def read_cluster_names(
    source: Path | pd.DataFrame,
    labels: Collection[str],
    identity: str,
    notes: list[str],
    encoding: str | None = None,
) -> NamesTable:
    """Read the table for a result that has these `labels`.

    A column `result`, as the explorer page writes, must hold that result's `identity`. The header
    may be missing if the table has just two columns.
    """
    title = "the table of names" if isinstance(source, pd.DataFrame) else str(source)
    spelt = {_plain(label): label for label in labels}

    def cluster_of(field: str) -> str | None:
        """The label that a field means: an existing cluster, or a part of one, such as "3,0"."""
        for text in (field, field.removesuffix(".0")):
            for end in range(len(text), 0, -1):
                if text[:end] in spelt and _PART_SUFFIX.fullmatch(text[end:]):
                    return spelt[text[:end]] + text[end:]
        return None

    def has_cluster(row: list[str]) -> bool:
        return len(row) > 1 and any(map(cluster_of, row))

    readings = _rows_by_delimiter(source, encoding, notes)
    delimiter = max(readings, key=lambda mark: sum(map(has_cluster, readings[mark])))
    rows = readings[delimiter]
    if (start := next((place for place, row in enumerate(rows) if has_cluster(row)), None)) is None:
        raise ValueError(
            f"No row of {title} has one of the clusters ({listing(labels)}) and a name. Give it "
            "the columns 'cluster' and 'name'."
        )
    header = next(
        (row for row in reversed(rows[:start]) if any(map(_HEADS_CLUSTERS.fullmatch, row))), []
    )
    while not header and start and _is_like_data(rows[start - 1], labels):
        start -= 1
    body = [row for row in rows[rows.index(header) + 1 if header else start :] if row != header]
    clusters, names, parents, results = (
        [row[place] if place is not None and place < len(row) else "" for row in body]
        for place in _column_positions(header, body, title)
    )
    if set(results) - {identity, *MISSING}:
        raise ValueError(
            f"{title} was made for another result, or the cells or the clusters have changed "
            "since. Pass the object and the key that sc_sproga.explore was given. If you are sure "
            "that the labels fit, delete the column 'result'."
        )
    gaps = ("",) if any(results) else MISSING  # in a table that we wrote, "NA" is a name
    table = NamesTable([], {}, {})
    for field, name, parent in zip(clusters, names, parents, strict=True):
        if delimiter == "," and not any(results) and parent and name in {"0", "1"} - {field}:
            raise ValueError(
                f"In {title}, '{field},{name}' may be one label, or a cluster and its name. Put "
                "quotes around a label that has a comma, or separate the columns by tabs."
            )
        if (cluster := cluster_of(field)) is None and {name, parent} - {*gaps}:
            raise ValueError(
                f"{title} names {field!r}, but the result has the clusters {listing(labels)}. "
                "Check that the table belongs to it."
            )
        if cluster is None:
            continue
        table.clusters.append(cluster)
        for found, text in ((table.names, name), (table.parents, parent)):
            text = spelt.get(text, text)
            if text not in gaps and found.setdefault(cluster, text) != text:
                what = "names" if found is table.names else "parents"
                raise ValueError(f"{title} has two {what} for cluster {field!r}. Keep one.")
    warn_of_lookalikes("name", table.names.values())
    warn_of_lookalikes("parent", table.parents.values())
    return table


def _rows_by_delimiter(
    source: Path | pd.DataFrame, encoding: str | None, notes: list[str]
) -> dict[str, list[list[str]]]:
    """The rows of the table, as each possible delimiter would give them."""
    try:
        if isinstance(source, pd.DataFrame):
            has_index = not isinstance(source.index, pd.RangeIndex) or source.index.name is not None
            lines, marks = source.to_csv(sep="\t", index=has_index).splitlines(True), "\t"
        else:
            lines, marks = read_text(source, all_lines, encoding, notes), "\t;,"
        return {
            mark: [list(map(_plain, row.fields)) for row in split_rows(lines, mark)]
            for mark in marks
        }
    except (ValueError, csv.Error, EOFError) as error:
        raise ValueError(f"Cannot read {source}: {str(error).rstrip('.')}.") from error


def _plain(field: str) -> str:
    """Drop a spreadsheet's apostrophe, and collapse spaces so that equal names compare equal."""
    return _FORMULA_GUARD.sub("", " ".join(field.split()))


def _is_like_data(row: list[str], labels: Collection[str]) -> bool:
    """Whether a row above the first known cluster names an unknown cluster, and is no title."""
    fields = [field for field in row if field]
    if len(fields) != 2 or any(map(_HEADS_NAMES.fullmatch, fields)):
        return False
    return bool(_NUMBERED.fullmatch(fields[0])) or not all(map(_NUMBERED.fullmatch, labels))


def _column_positions(header: list[str], body: list[list[str]], title: str) -> list[int | None]:
    """The columns of the clusters, the names, the parents and the result."""
    filled = sorted({place for row in body for place, field in enumerate(row) if field})
    if not header and len(filled) == 2:
        return [*filled, None, None]
    clusters, names, parents, result = (
        [place for place, text in enumerate(header) if pattern.fullmatch(text)]
        for pattern in (_HEADS_CLUSTERS, _HEADS_NAMES, _HEADS_PARENTS, _HEADS_RESULT)
    )
    others = [place for place in filled if place not in (*clusters, *parents, *result)]
    names = [place for place in names if place not in parents]
    names = [place for place in names if place in others] or names[:1] or others
    places = clusters, names, parents, result
    is_complete = clusters and (names or parents) and filled[-1] < len(header)
    if not is_complete or any(len(found) > 1 for found in places):
        raise ValueError(
            f"It is not clear which columns of {title} hold the clusters and their names. Call "
            "them 'cluster', 'name' and 'parent', and put quotes around a field that has a comma."
        )
    return [found[0] if found else None for found in places]
