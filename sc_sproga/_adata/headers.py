"""Telling from its header what a column of `obs` or of a sample sheet holds."""

import re
from typing import Literal, TypeAlias

Role: TypeAlias = Literal["donor", "sample", "run", "place", "name"]

_WORDS: dict[Role, str] = {
    "donor": "donor|patient|subject|participant|individual|mouse|animal",
    "sample": r"sample|(orig[ _.])?ident",
    "run": "batch|plate|well|library|lane|run|replicate|pool",
    "place": "fov|field|image|roi|slide|tile|region",
    "name": "id|name|barcode",
}
_ENDING = r"s?([ _.-]?(id|name|label|no|number|tag))?(_input)?"


def role_of(header: object) -> Role | None:
    """The role of a column whose whole header is a usual word, such as `Donor ID`."""
    matches = (
        role
        for role, words in _WORDS.items()
        if re.fullmatch(f"({words}){_ENDING}", str(header), re.IGNORECASE)
    )
    return next(matches, None)


def _role_of_ending(header: str) -> Role | None:
    """The role by the header's last word, as in `sequencing_lane`, but not `age_of_donor`."""
    subject = re.split("(?i)[ _.](?:of|per|in|at)[ _.]", header)[0]
    starts = [0, *(mark.end() for mark in re.finditer("[ _.]", subject))]
    return next(filter(None, (role_of(subject[start:]) for start in starts)), None)


def names_things(header: str) -> bool:
    """Whether the column holds names, even if they look like numbers."""
    return _role_of_ending(header) not in (None, "place")


def names_places(header: str) -> bool:
    """Whether the column says where a cell is from, as a sample or a field of view does."""
    return _role_of_ending(header) is not None or role_of(re.split("[ _.]", header)[0]) == "place"
