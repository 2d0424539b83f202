"""Which sample a field of a sheet stands for, however it is spelled."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

_ACCESSION = re.compile(r"GSM\d+", re.IGNORECASE)

_Words = tuple[str, ...]


def match_samples(
    fields: Sequence[str], names: Sequence[str], paths: Mapping[str, Path]
) -> dict[str, str]:
    """The sample of each of the distinct `fields` that stands for one of `names`.

    A looser spelling counts only among those that a stricter one left over, and only if it fits
    one field and one name. So `P14` never takes the row of `P141`, nor `01` that of `1` beside it.
    """
    known = set(names)
    matched = {field: field for field in fields if field in known}
    parts_of_geo_names = _parts_of_geo_names(names)
    ways: list[tuple[Callable[[str], object], Callable[[str], Iterable[object]]]] = [
        (_as_path, lambda name: _spellings_of(paths[name]) if name in paths else ()),
        (_words, lambda name: [_words(name)]),
        (_words, lambda name: parts_of_geo_names.get(name, ())),
    ]
    for form_of, forms_of in ways:
        taken = set(matched.values())
        owners, claims = defaultdict(set), defaultdict(list)
        for name in known:
            for form in forms_of(name):
                owners[form].add(name)
        for field in fields:
            if field and field not in matched and len(found := owners[form_of(field)]) == 1:
                claims[next(iter(found))].append(field)
        matched |= {
            claimed[0]: name
            for name, claimed in claims.items()
            if len(claimed) == 1 and name not in taken
        }
    return matched


def _as_path(field: str) -> str:
    return field.replace("\\", "/").rstrip("/").removeprefix("./")


def _spellings_of(path: Path) -> set[str]:
    return {_as_path(str(form)) for form in (path, path.name, path.resolve())}


def _words(text: str) -> _Words:
    """Without letter case, the marks between words, and the zeros that spreadsheets drop."""
    words = [word for word in re.split(r"[\s_-]+|\.(?!\d)", text.casefold()) if word]
    return tuple(word.lstrip("0") or "0" if word.isdecimal() else word for word in words)


def _parts_of_geo_names(names: Sequence[str]) -> dict[str, set[_Words]]:
    """GEO puts an accession before the authors' name, and they often put more around all names."""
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
