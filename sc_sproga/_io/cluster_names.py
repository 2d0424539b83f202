"""A table of clusters and the names that they are to get."""

import csv
import re
from collections.abc import Collection
from pathlib import Path

from .._adata.wording import listing
from .annotations import MISSING
from .tables.table_layout import split_rows
from .text import all_lines, read_text

_HEADS_CLUSTERS = re.compile(r"#? ?(cluster|sproga)s?([ _.]?(id|no|number))?", re.IGNORECASE)
_HEADS_NAMES = re.compile(
    r"(\w+[ _.])?(name|annotation|label|identity|(cell)?type)s?", re.IGNORECASE
)
_NUMBERED = re.compile(r"\d+([,.-]\d+)*")


def read_cluster_names(
    path: Path, clusters: Collection[str], notes: list[str], encoding: str | None = None
) -> dict[str, str]:
    """The header may be missing if the table has just the two columns. A gap or NA is no name."""
    try:
        lines = read_text(path, all_lines, encoding, notes)
        tables = [[row.fields for row in split_rows(lines, mark)] for mark in "\t;,"]
    except (ValueError, csv.Error, EOFError) as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error

    def label(field: str) -> str:
        return field if field in clusters else field.removesuffix(".0")

    def has_cluster(row: list[str]) -> bool:
        return any(label(field) in clusters for field in row)

    rows = max(tables, key=lambda rows: sum(len(row) > 1 and has_cluster(row) for row in rows))
    start = next((i for i, row in enumerate(rows) if len(row) > 1 and has_cluster(row)), None)
    if start is None:
        raise ValueError(
            f"No row of {path} has one of the clusters ({listing(clusters)}) and a name. Give it "
            "the columns 'cluster' and 'name'."
        )
    header = next(
        (row for row in reversed(rows[:start]) if any(map(_HEADS_CLUSTERS.fullmatch, row))), []
    )
    while not header and start and _is_like_data(rows[start - 1], clusters):
        start -= 1
    body = [row for row in rows[rows.index(header) + 1 if header else start :] if row != header]
    of_clusters, of_names = _places(header, body, path)
    names: dict[str, str] = {}
    for row in body:
        cluster, name = (
            row[place] if place < len(row) else "" for place in (of_clusters, of_names)
        )
        name = " ".join(name.split())  # or two names that look alike would stay two clusters
        if name not in MISSING and names.setdefault(label(cluster), name) != name:
            raise ValueError(f"{path} has two names for cluster {cluster!r}. Keep one.")
    if unknown := [cluster for cluster in names if cluster not in clusters]:
        raise ValueError(
            f"{path} names {listing(unknown)}, but the result has the clusters "
            f"{listing(clusters)}. Check that the table belongs to it."
        )
    return names


def _is_like_data(row: list[str], clusters: Collection[str]) -> bool:
    """Whether a row above the first known cluster is of a lost one, and no title or header."""
    fields = [field for field in row if field]
    if len(fields) != 2 or any(map(_HEADS_NAMES.fullmatch, fields)):
        return False
    return bool(_NUMBERED.fullmatch(fields[0])) or not all(map(_NUMBERED.fullmatch, clusters))


def _places(header: list[str], body: list[list[str]], path: Path) -> tuple[int, int]:
    """Those of the clusters and of their names."""
    filled = sorted({place for row in body for place, field in enumerate(row) if field})
    if not header and len(filled) == 2:
        return filled[0], filled[1]
    of_clusters = [place for place, name in enumerate(header) if _HEADS_CLUSTERS.fullmatch(name)]
    others = [place for place in filled if place not in of_clusters]
    announced = [p for p in others if p < len(header) and _HEADS_NAMES.fullmatch(header[p])]
    if len(of_clusters) != 1 or len(announced or others) != 1 or filled[-1] >= len(header):
        raise ValueError(
            f"It is not clear which columns of {path} hold the clusters and their names. Call them "
            "'cluster' and 'name', and put quotes around a field that has a comma."
        )
    return of_clusters[0], (announced or others)[0]
