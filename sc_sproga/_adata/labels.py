"""Columns of `obs` that hold labels."""

from typing import Any

import numpy as np
import pandas as pd


def as_labels(column: Any) -> pd.Categorical:
    """A column of `obs` as categories that are text."""
    return pd.Categorical(column).rename_categories(str)


def without_unused(labels: pd.Categorical) -> pd.Categorical:
    """As pandas' own method, but without its sort of all cells."""
    is_used = (
        np.bincount(labels.codes.astype(np.int64) + 1, minlength=len(labels.categories) + 1)[1:] > 0
    )
    codes = np.append(is_used.cumsum() - 1, -1)[labels.codes]
    return pd.Categorical.from_codes(codes, labels.categories[is_used], labels.ordered)
