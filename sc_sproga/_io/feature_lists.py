"""The features that names, patterns or a file of them stand for."""

import fnmatch
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from .annotations import identifier_column, symbol_column
from .text import read_text

_OF_REGULAR_EXPRESSIONS = re.compile(r"[\^$|+\\({]|\.\*")
_SEPARATORS = re.compile(r"[,;\t](?![^{\[]*[}\]])")


def files_among(arguments: Sequence[str]) -> list[Path]:
    found = []
    for argument in arguments:
        with suppress(OSError):  # a long list of names is no path
            found += [Path(argument)] * Path(argument).is_file()
    return found


def read_items(arguments: Sequence[str], notes: list[str]) -> list[str]:
    """Each argument, or for a file the first field of each line; all fields of a single line."""
    files = files_among(arguments)
    items = []
    for argument in arguments:
        if Path(argument) not in files:
            if re.search(r"\.(txt|csv|tsv)(\.gz)?$", argument):
                raise ValueError(f"There is no file {argument} to read features from.")
            items.append(argument)
            continue
        try:
            lines = read_text(Path(argument), list, None, notes)
        except (ValueError, EOFError) as error:
            raise ValueError(f"Cannot read {argument}: {str(error).rstrip('.')}.") from error
        rows = [_fields(line) for line in lines if not line.startswith("#") and _fields(line)]
        items += rows[0] if len(rows) == 1 else [fields[0] for fields in rows]
    return items


def match_features(items: Sequence[str], var: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """A mask of the features that any item names, and the items that name none."""
    columns = [identifier_column(var), symbol_column(var), "original_name"]
    others = (var[column] for column in columns if column in var)
    names = pd.Series(
        np.concatenate([var.index, *others]),
        np.tile(np.arange(len(var)), 1 + sum(c in var for c in columns)),
    ).astype(str)
    exact, folded = (texts.groupby(texts).indices for texts in (names, names.str.lower()))
    mask, unmatched = np.zeros(len(var), bool), []
    for item in _parts(items, exact):
        found = exact.get(item, folded.get(item.lower()))
        found = _by_pattern(item, names) if found is None else found
        mask[names.index[found]] = True
        unmatched += [item] * (not len(found))
    return mask, unmatched


def _fields(text: str) -> list[str]:
    fields = (field.strip().strip("\"'") for field in _SEPARATORS.split(text))
    return [field for field in fields if field]


def _parts(items: Sequence[str], known: dict[str, np.ndarray]) -> Iterator[str]:
    for item in items:
        yield from [item] if item in known else _fields(item)


def _by_pattern(item: str, names: pd.Series) -> np.ndarray:
    """Letter case counts, unless nothing matches with it."""
    is_regular = _OF_REGULAR_EXPRESSIONS.search(item)
    if not is_regular and not set("*?[") & set(item):
        return np.empty(0, np.int64)
    for flags in (0, re.IGNORECASE):
        try:
            pattern = re.compile(item if is_regular else fnmatch.translate(item), flags)
        except re.error:  # a name such as "CD3(+", which this input lacks
            return np.empty(0, np.int64)
        if len(found := np.flatnonzero([pattern.match(name) is not None for name in names])):
            break
    return found
