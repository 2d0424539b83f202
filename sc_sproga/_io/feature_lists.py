"""The features that names, patterns or a file of them stand for."""

import fnmatch
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._adata.features import every_name
from .._adata.reporting import say
from .._adata.wording import counted, listing, option
from ..core import checks
from .tables.numbers import is_number
from .text import all_lines, read_text

FeatureList: TypeAlias = str | PathLike[str] | Iterable[str | PathLike[str]] | Iterable[bool]

_REGEX_SIGNS = re.compile(r"[\^$|+\\({]|\.\*")
# A marker's name may hold "+" or "(", but none of these signs.
_PATTERN_ONLY_SIGNS = re.compile(r"[\^$|\\*?\[]")
# A separator inside brackets, as in `RP[L,S]\d{1,2}`, belongs to its pattern.
_FIELD = re.compile(r"(?:\[[^\[\]]*\]|\{[^{}]*\}|[^,;\t])+")


class Selection(NamedTuple):
    mask: np.ndarray
    items: list[str]
    """The names and patterns that selected these features."""


def select_features(
    argument: str, given: FeatureList, var: pd.DataFrame, encoding: str | None = None
) -> Selection:
    """Find the features that `exclude` or `features` names, and warn of items that match none."""
    if not isinstance(given, str | PathLike | Iterable):
        raise TypeError(f"{argument} must be names, patterns, a file or a mask, not {given!r}.")
    entries: list[Any] = [given] if isinstance(given, str | PathLike) else list(given)
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != len(var):
            raise ValueError(
                f"{argument} is a mask of {len(entries):,}, but there are {len(var):,} features. "
                "Pass True or False for each, or their names."
            )
        return Selection(np.array(entries), [str(name) for name in var.index[entries]])
    if wrong := [entry for entry in entries if not isinstance(entry, str | PathLike)]:
        raise TypeError(f"{argument} must hold names, patterns or files, not {wrong[0]!r}.")
    entries = sorted(entries, key=str) if isinstance(given, set | frozenset) else entries
    items = read_items(entries, encoding)
    mask, unmatched = _match(items, var)
    if argument == "features" and not items:
        raise ValueError(f"{option(argument)} names no feature. Check that it is not empty.")
    if argument == "features" and not mask.any():
        raise ValueError(
            f"{option(argument)} {listing(items)} matches none of the features, which have such "
            f"names as {listing(var.index[:3])}."
        )
    if unmatched:
        checks.warn(f"{option(argument)}: no feature matches {listing(unmatched)}.")
    return Selection(mask, items)


def with_files_read(given: FeatureList | None, encoding: str | None) -> FeatureList | None:
    """Read any files in `given` now, for a caller that cannot hand `encoding` on."""
    if given is None or encoding is None:
        return given
    entries: list[Any] = [given] if isinstance(given, str | PathLike) else list(given)
    are_names = all(isinstance(entry, str | PathLike) for entry in entries)
    return read_items(entries, encoding) if are_names else entries


def files_among(arguments: Sequence[str | PathLike[str]]) -> list[Path]:
    found = []
    for argument in arguments:
        with suppress(OSError):  # a long list of names is no path
            found += [Path(argument)] * Path(argument).is_file()
    return found


def read_items(arguments: Sequence[str | PathLike[str]], encoding: str | None) -> list[str]:
    """The arguments, with each file replaced by its fields. Numbers beside a name are skipped."""
    items: list[str] = []
    for argument in arguments:
        if not files_among([argument]):
            if not isinstance(argument, str) or re.search(r"\.(txt|csv|tsv)(\.gz)?$", argument):
                raise ValueError(f"There is no file {argument} to read features from.")
            items.append(argument)
            continue
        notes: list[str] = []
        try:
            lines = read_text(Path(argument), all_lines, encoding, notes)
        except (ValueError, EOFError) as error:
            raise ValueError(f"Cannot read {argument}: {str(error).rstrip('.')}.") from error
        say(*notes)
        for fields in (_fields(line) for line in lines if not line.startswith("#")):
            names = [field for field in fields if not is_number(field)]
            items += names or fields
    return list(dict.fromkeys(items))


def _match(items: Sequence[str], var: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """A mask of the features that any item names, and the items that name none."""
    names = every_name(var)
    exact, folded = (texts.groupby(texts).indices for texts in (names, names.str.lower()))
    places, mask, unmatched = names.index.to_numpy(), np.zeros(len(var), bool), []
    for item in _parts(items, exact):
        found = exact.get(item, folded.get(item.lower()))
        if found is None and len(found := _by_pattern(item, names)):
            _warn_if_meant_as_name(item, names.iloc[found].unique())
        mask[places[found]] = True
        unmatched += [item] * (not len(found))
    return mask, unmatched


def _warn_if_meant_as_name(item: str, matches: Sequence[str]) -> None:
    """A marker such as "CD4+" that the input lacks is also a pattern, which matches CD40."""
    if not _PATTERN_ONLY_SIGNS.search(item):
        checks.warn(
            f"No feature is called {item!r}, so it was taken as a regular expression. It matches "
            f"{counted(len(matches), 'name')}: {listing(matches)}. If you meant one feature, pass "
            f"its exact name. If you meant the pattern, write it as {'^' + item!r}."
        )


def _fields(text: str) -> list[str]:
    fields = (field.strip().strip("\"'") for field in _FIELD.findall(text))
    return [field for field in fields if field]


def _parts(items: Sequence[str], known: dict[str, np.ndarray]) -> Iterator[str]:
    for item in items:
        yield from [item] if item in known else _fields(item)


def _by_pattern(item: str, names: pd.Series) -> np.ndarray:
    """The positions of the names that match. Letter case is ignored only if none match exactly."""
    is_regular = _REGEX_SIGNS.search(item)
    if not is_regular and not set("*?[") & set(item):
        return np.empty(0, np.int64)
    for flags in (0, re.IGNORECASE):
        try:
            if not is_regular and item.rfind("[") > item.rfind("]"):
                raise re.error("unterminated character set", item, item.rfind("["))
            pattern = re.compile(item if is_regular else fnmatch.translate(item), flags)
        except re.error as error:
            if not _PATTERN_ONLY_SIGNS.search(item):  # such as "CD3(+", which this input lacks
                return np.empty(0, np.int64)
            raise ValueError(
                f"The pattern {item!r} is broken: {error}. Close its brackets, or put a backslash "
                "before a sign that is part of a name."
            ) from None
        if len(found := np.flatnonzero([pattern.match(name) is not None for name in names])):
            break
    return found
