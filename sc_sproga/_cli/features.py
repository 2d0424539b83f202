"""Which features may shape the clusters: `--features` and `--exclude`."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._io.annotations import listing
from .._io.feature_lists import match_features

# What flow and mass cytometers record beside the markers.
_OF_THE_INSTRUMENT = re.compile(
    r"time|(event|cell)[ _.]?length|event[ _.]?(#|num\w*)|[fsb]sc([ _.-]\w{1,6}){0,3}|"
    r"center|offset|residual|(bc|bead|mahalanobis)[ _.]?\w*dist|file[ _.]?number",
    re.IGNORECASE,
)
_MOST_CHANNELS = 200


def allowed_features(
    var: pd.DataFrame, wanted: Sequence[str], excluded: Sequence[str], notes: list[str]
) -> np.ndarray:
    allowed = np.ones(len(var), bool)
    for flag, items in (("--features", wanted), ("--exclude", excluded)):
        if not items:
            continue
        mask, unmatched = match_features(items, var)
        if flag == "--features" and not mask.any():
            raise ValueError(
                f"--features {listing(items)} matches none of the features, which have such names "
                f"as {listing(var.index[:3])}."
            )
        if unmatched:
            warnings.warn(f"{flag}: no feature matches {listing(unmatched)}.", stacklevel=2)
        allowed &= mask if flag == "--features" else ~mask
    if not allowed.any():
        raise ValueError("--exclude leaves no feature to cluster on. Narrow it.")
    if not allowed.all():
        notes.append(
            f"{(~allowed).sum():,} features do not shape the clusters, and stay in the output: "
            f"{listing(var.index[~allowed])}."
        )
    _warn_of_instrument(var.index[allowed])
    return allowed


def _warn_of_instrument(names: pd.Index) -> None:
    found = [name for name in names[:_MOST_CHANNELS] if _OF_THE_INSTRUMENT.fullmatch(name)]
    if found and len(names) <= _MOST_CHANNELS:
        warnings.warn(
            f"{listing(found)} look like a cytometer's own measures and no markers. On their "
            "larger scale they can decide the clusters. Leave them out with --exclude "
            f"{','.join(found)!r}.",
            stacklevel=2,
        )
