"""Which sample or barcode a field of a sheet stands for, however it is spelled."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations
from pathlib import Path

import pandas as pd

_ACCESSION = re.compile(r"GSM\d+", re.IGNORECASE)
_SEQUENCE = re.compile("([ACGT]{10,})")

_Words = tuple[str, ...]
_FormOf = Callable[[str], object]
_FormsOf = Callable[[str], Iterable[object]]


def match_samples(
    fields: Sequence[str], names: Sequence[str], paths: Mapping[str, Path], is_loose: bool
) -> dict[str, str]:
    """Map the distinct `fields` of a sheet to the sample `names` that they stand for.

    Exact matches come first. Each looser spelling is tried only on what is still unmatched, and
    must fit one field and one name. So `P14` never takes the row of `P141`, and `01` does not take
    the row of `1` if both are samples.
    """
    known = set(names)
    matched = {field: field for field in fields if field in known}
    parts_of_geo_names = _parts_of_geo_names(names)
    ways: list[tuple[_FormOf, _FormsOf]] = [
        (_as_path, lambda name: _spellings_of(paths[name]) if name in paths else ()),
        (_words, lambda name: [_words(name)]),
        (_words, lambda name: parts_of_geo_names.get(name, ())),
    ]

    def newly_matched(form_of: _FormOf, forms_of: _FormsOf) -> dict[str, str]:
        owners, claims = defaultdict(set), defaultdict(list)
        for name in known:
            for form in forms_of(name):
                owners[form].add(name)
        for field in fields:
            if field and field not in matched and len(found := owners[form_of(field)]) == 1:
                claims[next(iter(found))].append(field)
        free = known - set(matched.values())
        return {own[0]: name for name, own in claims.items() if len(own) == 1 and name in free}

    for way in ways:
        matched |= newly_matched(*way)
    if not is_loose or len(matched) == len(known):
        return matched
    # Pipelines put their own words around a sample's name, so a field may match a part of a path.
    # That is weak evidence. It counts only if all samples then have a match, or if most samples
    # match in this way and none in any other.
    loose = newly_matched(_words, lambda name: _phrases_in(paths[name]) if name in paths else ())
    is_complete = len(loose) + len(matched) == len(known)
    return (
        matched | loose if is_complete or (not matched and 2 * len(loose) > len(known)) else matched
    )


def match_barcodes(fields: pd.Series, barcodes: pd.Index) -> pd.Series:
    """Replace each field that is not in `barcodes` by the one barcode with the same bases.

    Seurat, for one, puts a number for the sample in place of Cell Ranger's `-1`, or after it.
    """
    if not (is_other := ~fields.isin(barcodes)).any():
        return fields
    by_sequence = pd.Series(barcodes, barcodes.str.extract(_SEQUENCE, expand=False))
    by_sequence = by_sequence[by_sequence.index.notna() & ~by_sequence.index.duplicated(keep=False)]
    if by_sequence.empty:
        return fields
    found = fields[is_other].str.extract(_SEQUENCE, expand=False).map(by_sequence)
    return fields.where(~is_other, found).fillna(fields)


def shape_of(name: str) -> str:
    """The name with `#` in place of its numbers and its barcode, as `day#` for `day7`."""
    return re.sub(r"\d+", "#", _SEQUENCE.sub("#", name))


def _phrases_in(path: Path) -> set[_Words]:
    """All runs of words in the path's folder and file names. A number alone must start a name."""
    phrases = set()
    for words in map(_words, path.absolute().parts):
        for first, stop in combinations(range(len(words) + 1), 2):
            if not first or not "".join(words[first:stop]).isdecimal():
                phrases.add(words[first:stop])
    return phrases


def _as_path(field: str) -> str:
    return field.replace("\\", "/").rstrip("/").removeprefix("./")


def _spellings_of(path: Path) -> set[str]:
    return {_as_path(str(form)) for form in (path, path.name, path.resolve())}


def _words(text: str) -> _Words:
    """Split into lower-case words, without the leading zeros that spreadsheets drop."""
    words = [word for word in re.split(r"[\s_-]+|\.(?!\d)", text.casefold()) if word]
    return tuple(word.lstrip("0") or "0" if word.isdecimal() else word for word in words)


def _parts_of_geo_names(names: Sequence[str]) -> dict[str, set[_Words]]:
    """For each name such as `GSM1_study_a_raw`, the shorter forms that a sheet may use.

    Those are the accession, the rest, and the rest without words that all the names share.
    """
    words = {name: _words(name) for name in names}
    rests = {name: w[1:] for name, w in words.items() if w and _ACCESSION.fullmatch(w[0])}
    start = _n_common_words(rests.values())
    end = _n_common_words(rest[::-1] for rest in rests.values())
    parts = {}
    for name, rest in rests.items():
        cores = {
            rest[first : len(rest) - last] for first in range(start + 1) for last in range(end + 1)
        }
        # A bare number could as well be that of a replicate or a mouse.
        parts[name] = {words[name][:1], rest} | {c for c in cores if not "".join(c).isdecimal()}
        parts[name].discard(())
    return parts


def _n_common_words(names: Iterable[_Words]) -> int:
    """How many words all names start with."""
    are_alike = [len(set(words)) == 1 for words in zip(*names, strict=False)]
    return [*are_alike, False].index(False)
