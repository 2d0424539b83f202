"""Choosing the columns to join a sheet by: those in `join_on`, or the only ones that fit."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._adata.headers import names_places, names_things, role_of
from ..._adata.wording import either, listing, option
from .joining import BARCODE, SAMPLE
from .sheet import Sheet, as_text
from .spellings import match_barcodes, match_samples

JoinOn: TypeAlias = str | Sequence[str] | Mapping[str, str]

# What a column of the sheet can be matched with, besides the columns of `obs`.
CELL, INPUT, SUFFIX = "cell", "input", "suffix"

_ENDING = r"s?([ _.-]?(id|name|label|no|number))?"
_SAYS_CELLS = re.compile(rf"(cell|(cell[ _.-]?)?barcode|obs){_ENDING}", re.IGNORECASE)
_SAYS_FILES = re.compile(
    r"(.*[ _.-])?(file|path|folder|dir|directory|input|library|run|lane|channel|gsm|geo|accession)"
    + _ENDING
    + r"|id|name",
    re.IGNORECASE,
)
# Only the sheets of `cellranger aggr` have these columns. A barcode's suffix is its row's number.
_OF_AGGREGATION = {"molecule_h5", "sample_outs", "atac_fragments"}
_AGGREGATED_NAMES = ("sample_id", "library_id")


class JoinKey(NamedTuple):
    """One way to join a sheet. A row belongs to the cells with the same code; −1 is no match."""

    columns: tuple[str, ...]
    targets: tuple[str, ...]
    """For each column: the column of `obs` that it is matched with, or CELL, INPUT or SUFFIX."""
    row_codes: np.ndarray
    cell_codes: np.ndarray
    names: pd.Index
    """The name of the sample or cell that each code stands for."""
    is_by_cell: bool

    @property
    def noun(self) -> str:
        return "cell" if self.is_by_cell else {INPUT: SAMPLE}.get(self.targets[0], self.targets[0])

    @property
    def has_row(self) -> np.ndarray:
        """For each of `names`, whether the sheet has a row for it."""
        return np.bincount(self.row_codes + 1, minlength=len(self.names) + 1)[1:] > 0

    @property
    def matched_share(self) -> float:
        """The share of `names` that have a row."""
        return float(self.has_row.mean()) if len(self.names) else 0.0

    @property
    def repeats(self) -> bool:
        return bool((self.row_codes >= 0).sum() > self.has_row.sum())

    def agrees_with(self, other: "JoinKey") -> bool:
        """Whether, for every cell that both keys match, some row is found by both."""
        size = len(other.names) + 1
        in_sheet = self.row_codes * size + other.row_codes + 1
        has_both = np.append(self.has_row, False)[self.cell_codes]
        has_both &= np.append(other.has_row, False)[other.cell_codes]
        return bool(
            np.isin((self.cell_codes * size + other.cell_codes + 1)[has_both], in_sheet).all()
        )


class CellIdentifiers:
    """The values that a sheet can name cells by: names, barcodes, inputs and columns of `obs`."""

    def __init__(self, obs: pd.DataFrame, paths: Mapping[str, Path], column: str | None) -> None:
        """`paths` maps names to inputs. With several, `obs[column]` names each cell's input."""
        self.obs, self.paths, self.input_column = obs, paths, column or INPUT
        self._found: dict[str, tuple[np.ndarray, pd.Index]] = {}
        self.loose_columns: set[str] = set()
        """Further columns of the sheet whose fields may match just a few words of a path."""

    def values(self, target: str) -> tuple[np.ndarray, pd.Index]:
        """Each cell's code in `target`, and the text that each code stands for."""
        if target not in self._found:
            texts = as_text(self._raw(target))
            texts[texts == ""] = None
            codes, names = pd.factorize(texts)
            self._found[target] = codes, pd.Index(names, dtype=object)
        return self._found[target]

    def _raw(self, target: str) -> Sequence[object]:
        if target == CELL or (target == BARCODE and BARCODE not in self.obs):
            return self.obs.index
        if target in self.obs:
            return self.obs[target]
        if target == SUFFIX:
            barcodes = pd.Series(as_text(self._raw(BARCODE)), dtype=object)
            return barcodes.str.extract(r"-(\d+)$", expand=False)
        return [next(iter(self.paths))] * len(self.obs)

    def has_any(self, target: str, fields: pd.Series) -> bool:
        names = self.values(target)[1]
        return bool(match_barcodes(fields, names).isin(names).any())

    @property
    def sample_columns(self) -> list[str]:
        own = [name for name in self.obs if role_of(name) == "sample"]
        return list(dict.fromkeys([self.input_column, *own]))

    def key(self, sheet: Sheet, pairs: Mapping[str, str]) -> JoinKey:
        """`pairs` maps columns of the sheet to their targets. A row must match in all of them."""
        row_codes, cell_codes = (
            np.zeros(len(sheet.text), np.int64),
            np.zeros(len(self.obs), np.int64),
        )
        labels = pd.Index([""], dtype=object)
        for column, target in pairs.items():
            codes, names = self.values(target)
            fields = sheet.text[column]
            if target not in (CELL, BARCODE) and not _SAYS_CELLS.fullmatch(target):
                paths = self.paths if target == self.input_column else {}
                is_loose = role_of(column) == "sample" or column in self.loose_columns
                fields = fields.map(match_samples(fields.unique(), list(names), paths, is_loose))
            elif target == BARCODE and len(pairs) > 1:
                fields = match_barcodes(fields, names)
            found, size = names.get_indexer(fields.astype(object)), len(names)
            row_codes = np.where((row_codes < 0) | (found < 0), -1, row_codes * size + found)
            cell_codes = np.where((cell_codes < 0) | (codes < 0), -1, cell_codes * size + codes)
            used = pd.Index(np.unique(cell_codes[cell_codes >= 0]))
            row_codes, cell_codes = used.get_indexer(row_codes), used.get_indexer(cell_codes)
            before, own = np.divmod(used.to_numpy(), max(size, 1))
            labels = (
                names[own] if labels[:1].tolist() == [""] else labels[before] + "_" + names[own]
            )
        is_by_cell = any(_SAYS_CELLS.fullmatch(target) for target in pairs.values())
        return JoinKey(
            tuple(pairs), tuple(pairs.values()), row_codes, cell_codes, labels, is_by_cell
        )


def choose_key(cells: CellIdentifiers, sheet: Sheet, join_on: JoinOn | None) -> JoinKey:
    if join_on is not None:
        return _named_key(cells, sheet, join_on)
    keys = [key for key in _candidates(cells, sheet, list(sheet.text)) if key.matched_share]
    if not keys and len(cells.paths) > 1:
        cells.loose_columns = {
            n for n, text in sheet.text.items() if not text.str.isdecimal().all()
        }
        keys = [key for key in _candidates(cells, sheet, list(sheet.text)) if key.matched_share]
    headers = [name for name in sheet.text if role_of(name) == "sample"]
    by_sample = [key for key in keys if len(key.columns) == 1 and key.columns[0] in headers]
    by_cell = [key for key in keys if key.is_by_cell and _names_cells(key)]
    if any(key.columns[0] in headers for key in keys) or _lists_other_samples(
        cells, sheet, headers
    ):
        # Without its sample, a barcode could take the row of another sample's cell.
        by_cell = [key for key in by_cell if key.targets != (BARCODE,)]
        keys = [key for key in keys if key.targets != (BARCODE,)]
    if by_cell or by_sample:
        return _unambiguous_key(by_cell or by_sample, sheet)
    if (aggregated := _key_of_aggregation(cells, sheet)) is not None:
        return aggregated
    # A column of doses or ages may match a numbered sample or two by chance.
    keys = [key for key in keys if key.matched_share > 0.5 or not _has_only_numbers(key)]
    if not keys:
        raise ValueError(_no_key(cells, sheet))
    key = _unambiguous_key(keys, sheet)
    is_of_files = _SAYS_FILES.fullmatch(key.columns[0]) and not _has_only_numbers(key)
    if headers and not is_of_files and key.columns != key.targets:
        raise ValueError(
            f"The column {headers[0]!r} of {sheet.title} has such names as "
            f"{listing(sheet.text[headers[0]][:3])}, which are none of the samples "
            f"({listing(key.names)}), while {key.columns[0]!r} fits them. Correct the names, or if "
            f"that column does hold the samples, pass {_as_argument(key)}."
        )
    return key


def _candidates(cells: CellIdentifiers, sheet: Sheet, columns: Sequence[str]) -> Iterator[JoinKey]:
    obs, is_study = cells.obs, len(cells.paths) > 1
    for column in columns:
        targets = [CELL, *cells.sample_columns, *[BARCODE] * (BARCODE in obs)]
        if column in obs and (names_things(column) or not is_study):
            targets.append(column)
        yield from (cells.key(sheet, {column: target}) for target in dict.fromkeys(targets))
    cell_targets = [BARCODE] * (BARCODE in obs) + [name for name in columns if name in obs]
    listed = [
        (column, target)
        for column in columns
        for target in dict.fromkeys(cell_targets)
        if _SAYS_CELLS.fullmatch(target) and target in (BARCODE, column)
        if cells.has_any(target, sheet.text[column])
    ]
    for second, target in listed:
        for first in (column for column in columns if column != second):
            places = [*cells.sample_columns, *[first] * (first in obs and names_places(first))]
            for place in dict.fromkeys(places):
                alone = cells.key(sheet, {first: place})
                if role_of(first) == "sample" or np.mean(alone.row_codes >= 0) > 0.5:
                    yield cells.key(sheet, {first: place, second: target})


def _names_cells(key: JoinKey) -> bool:
    """Whether the key's header or values look like names of cells, and no two cells share one."""
    is_announced = bool(_SAYS_CELLS.fullmatch(key.columns[-1]))
    return (is_announced or not _has_only_numbers(key)) and not _is_shared(key)


def _is_shared(key: JoinKey) -> bool:
    """Whether one cell's row would go to several cells, as when samples share a barcode."""
    n_cells = np.bincount(key.cell_codes + 1, minlength=len(key.names) + 1)[1:]
    return key.is_by_cell and key.targets != (CELL,) and bool((n_cells[key.has_row] > 1).any())


def _lists_other_samples(cells: CellIdentifiers, sheet: Sheet, headers: Sequence[str]) -> bool:
    return any(sheet.text[name].nunique() > len(cells.paths) > 1 for name in headers)


def _has_only_numbers(key: JoinKey) -> bool:
    return all(re.fullmatch(r"[\d._]+", name) for name in key.names[key.has_row])


def _unambiguous_key(keys: list[JoinKey], sheet: Sheet) -> JoinKey:
    """The key that matches most rows. Raises if two plausible keys give a cell different rows."""
    if all(map(_is_shared, keys)):
        raise ValueError(
            f"The barcodes in the column {keys[0].columns[-1]!r} of {sheet.title} occur in several "
            "samples. Add a column that names each row's sample."
        )
    keys = [key for key in keys if not _is_shared(key)]
    half = max(key.matched_share for key in keys) / 2
    keys = [
        key
        for key in keys
        if key.matched_share > half or (key.matched_share == half and not key.repeats)
    ]
    # If a header says that a column holds samples, only keys that start with that column count.
    keys = [key for key in keys if role_of(key.columns[0]) == "sample"] or keys
    keys.sort(key=lambda key: (-key.has_row.sum(), key.repeats, len(key.columns)))
    for first, second in permutations(keys, 2):
        if not first.agrees_with(second):
            spelled = [
                _as_argument(key, first.columns == second.columns) for key in (first, second)
            ]
            raise ValueError(
                f"{sheet.title} could be joined by {' and '.join(map(repr, first.columns))} or by "
                f"{' and '.join(map(repr, second.columns))}, which would give cells different "
                f"rows. Pass {spelled[0]} or {spelled[1]}."
            )
    return keys[0]


def _as_argument(key: JoinKey, with_targets: bool = False) -> str:
    pairs = zip(key.columns, key.targets, strict=True)
    parts = [f"{column}={target}" if with_targets else column for column, target in pairs]
    if len(parts) == 1:
        return option("join_on", parts[0])
    return either(option("join_on", parts), " ".join(option("join_on", part) for part in parts))


def _named_key(cells: CellIdentifiers, sheet: Sheet, join_on: JoinOn) -> JoinKey:
    pairs = _parsed(join_on, sheet)
    cells.loose_columns = set(pairs)
    for column, target in pairs.items():
        if column not in sheet.text:
            raise KeyError(
                f"{option('join_on', column)} is no column of {sheet.title}. Pass one of "
                f"{listing(sheet.text)}."
            )
        if target not in (None, CELL, INPUT, SUFFIX, BARCODE, *cells.obs):
            raise KeyError(
                f"{option('join_on')} matches {column!r} with {target!r}, which the cells lack. "
                f"Pass one of {listing([CELL, INPUT, SUFFIX, *cells.obs], 20)}."
            )
    targets = {
        column: cells.input_column if target == INPUT else target
        for column, target in pairs.items()
        if target is not None
    }
    if len(targets) == len(pairs):
        keys = [cells.key(sheet, targets)]
    else:
        keys = [
            key
            for key in _candidates(cells, sheet, list(pairs))
            if len(key.columns) == len(pairs)
            and targets.items() <= dict(zip(key.columns, key.targets, strict=True)).items()
        ]
        if all(column in cells.obs for column in pairs):
            keys.append(cells.key(sheet, {c: targets.get(c, c) for c in pairs}))
    if not (keys := [key for key in keys if key.matched_share]):
        raise ValueError(_no_key(cells, sheet, list(pairs)))
    return _unambiguous_key(keys, sheet)


def _parsed(join_on: JoinOn, sheet: Sheet) -> dict[str, str | None]:
    """The target of each column in `join_on`, or `None` where the user named no target."""
    if isinstance(join_on, Mapping) and join_on:
        return {str(column): str(target) for column, target in join_on.items()}
    items = [join_on] if isinstance(join_on, str) else join_on
    if (
        not isinstance(items, list | tuple)
        or not items
        or not all(isinstance(i, str) for i in items)
    ):
        raise TypeError(f"join_on must be a column of the metadata, or several, not {join_on!r}.")
    parts = ((item, "", "") if item in sheet.text else item.partition("=") for item in items)
    return {column: target or None for column, _, target in parts}


def _key_of_aggregation(cells: CellIdentifiers, sheet: Sheet) -> JoinKey | None:
    column = next((name for name in _AGGREGATED_NAMES if name in sheet.text), None)
    if column is None or not _OF_AGGREGATION & set(sheet.text) or len(cells.paths) > 1:
        return None
    codes, suffixes = cells.values(SUFFIX)
    numbers = [str(row + 1) for row in range(len(sheet.text))]
    if set(suffixes) != set(numbers):
        return None
    return JoinKey((column,), (SUFFIX,), suffixes.get_indexer(numbers), codes, suffixes, False)


def _no_key(cells: CellIdentifiers, sheet: Sheet, columns: Sequence[str] = ()) -> str:
    subject = f"No column of {sheet.title}"
    if columns:
        subject = f"Nothing in {' and '.join(map(repr, columns))} of {sheet.title}"
    samples = dict.fromkeys(name for c in cells.sample_columns for name in cells.values(c)[1])
    message = (
        f"{subject} names the samples ({listing(samples)}) or the cells, such as "
        f"{cells.obs.index[0]!r}. Put those names in a column, below a header."
    )
    if len(suffixes := cells.values(SUFFIX)[1]) > 1:
        message += (
            f" The barcodes' suffixes ({listing(sorted(suffixes, key=int))}) may number the "
            f"samples: put them in a column, and pass {option('join_on', 'COLUMN=suffix')}."
        )
    return message
