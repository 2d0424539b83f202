"""The columns that come with cells and genes: their types, and the kinds of feature."""

import re
from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from .._adata.features import GENE_TYPES
from .._adata.headers import names_things
from .._adata.wording import listing, option

# The types of feature that Cell Ranger and BD Rhapsody write.
_FEATURE_TYPES = (
    *GENE_TYPES, "antibody capture", "protein expression", "abseq", "peaks",
    "crispr guide capture", "multiplexing capture", "antigen capture", "custom",
)  # fmt: skip
MISSING = ("", "NA", "na", "N/A", "n/a", "#N/A", "#n/a", "<NA>", "NaN", "nan")
"""How R, Excel and pandas write a gap. Among labels, `null` is a genotype and `Na` is sodium."""
_PLAIN_WHOLE_NUMBER, _PADDED_NUMBER = re.compile(r"0|[1-9]\d{0,14}"), re.compile(r"0\d+")
# How BD Rhapsody and BioLegend end the names of antibodies.
_ANTIBODY = re.compile(r"\|pAbO$|_TotalSeq[ABC]?$")


def typed(fields: Sequence[str], header: str = "") -> np.ndarray:
    """Convert a column to numbers, unless it has text or names such as 01, 1E5 or 1.10."""
    values = np.array(fields, object)
    try:
        numbers = np.asarray(pd.to_numeric(values))
    except ValueError:
        return values
    distinct = set(fields) - {""}
    if names_things(header):
        are_names = not all(map(_PLAIN_WHOLE_NUMBER.fullmatch, distinct))
    else:
        would_merge = len(distinct) <= len(fields) / 2 and pd.Series(numbers).nunique() < len(
            distinct
        )
        are_names = would_merge or any(map(_PADDED_NUMBER.fullmatch, distinct))
    return values if are_names else numbers


def types_by_name(names: pd.Index) -> np.ndarray | None:
    """The type of each feature, if the names show antibodies beside genes."""
    is_antibody = np.array([_ANTIBODY.search(name) is not None for name in names])
    if is_antibody.all() or not is_antibody.any():
        return None
    return np.where(is_antibody, "Antibody Capture", "Gene Expression").astype(object)


def are_feature_types(column: Iterable[str]) -> bool:
    return any(value.lower() in _FEATURE_TYPES for value in set(column))


def pick_features(
    types: Sequence[str] | None, wanted: str | None, notes: list[str]
) -> np.ndarray | slice:
    """Select the features of the type `wanted`, by default the genes. Its first word is enough."""
    if types is None:
        if wanted is not None and wanted.lower() not in GENE_TYPES:
            raise ValueError(
                "it does not say of which type its features are. Leave out "
                f"{option('feature_type')}"
            )
        return slice(None)
    codes, kinds = pd.factorize(np.asarray(types, object), use_na_sentinel=False)
    found = [str(kind) for kind in kinds]
    lowered = pd.Series(found, dtype=object).str.lower()
    picked = lowered.isin(GENE_TYPES if wanted is None else [wanted.lower()])
    if wanted and not picked.any():
        picked = lowered.str.split().str[0] == wanted.lower()
    if not picked.any():
        raise ValueError(
            f"it has no {wanted or 'Gene Expression'!r} features, only {listing(found)}. "
            f"Pick one, as in {option('feature_type', found[0])}"
        )
    if picked.all():
        return slice(None)
    is_kept = picked.to_numpy()[codes]
    notes.append(
        f"Left out {(~is_kept).sum():,} features of other types: "
        f"{listing(list(compress(found, ~picked)))}. "
        f"{option('feature_type')} picks one."
    )
    return np.asarray(is_kept)
