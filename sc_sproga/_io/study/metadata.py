"""Adding the columns of a sheet to `obs`."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.slots import free_name
from ..._adata.wording import listing
from ...core import checks
from ..containers.repair import repair
from .joining import BARCODE, SAMPLE
from .keys import SUFFIX, CellIdentifiers, JoinKey, JoinOn, choose_key
from .sheet import Sheet, as_text
from .spellings import shape_of

_ROWS_COMPARED = 100


def add_metadata(
    adata: AnnData, cells: CellIdentifiers, sheet: Sheet, join_on: JoinOn | None, notes: list[str]
) -> dict[str, Any]:
    """Join the sheet to `obs`, warn of what has no match, and return the record of the join."""
    key = choose_key(cells, sheet, join_on)
    _check_header(sheet, key)
    rows_by_column = _agreeing_rows(sheet, key, str(adata.obs_names[0]))
    _warn_of_unmatched(sheet, key)
    # A row that matches nothing, such as one of units, must not decide the type of a column.
    places = np.append(np.where(key.has_row, key.has_row.cumsum() - 1, -1), -1)[key.cell_codes]
    known, added = set(map(str.lower, adata.obs)), []
    for name, rows in rows_by_column.items():
        if name in key.columns and name.lower() in known:
            continue
        values = pd.api.extensions.take(sheet.column(name, rows), places, allow_fill=True)
        if name in adata.obs and name in (SAMPLE, BARCODE, cells.input_column):
            is_same = as_text(values) == as_text(adata.obs[name])
            if is_same[places >= 0].all():
                continue
            own, name = name, free_name(f"{name}_sheet", adata.obs)
            checks.warn(
                f"The column {own!r} of {sheet.title} differs from the cells' own, which stays. "
                f"The sheet's is in obs[{name!r}]."
            )
        elif name in adata.obs:
            new = free_name(f"{name}_input", {*adata.obs, *sheet.text})
            adata.obs = adata.obs.rename(columns={name: new})
            notes.append(f"Moved the input's obs[{name!r}] to {new!r}.")
        adata.obs[name] = values
        added.append(name)
    if key.targets == (SUFFIX,) and SAMPLE not in adata.obs and key.columns[0] in added:
        adata.obs[SAMPLE] = (
            pd.Series(as_text(adata.obs[key.columns[0]]), adata.obs_names)
            .where(places >= 0)
            .astype("category")
        )
    try:
        repair(adata, notes)
    except ValueError as error:
        raise ValueError(f"Cannot use {sheet.title}: {error}.") from error
    return {
        "source": sheet.title,
        "join_on": np.array(key.columns, object),
        "matched_with": np.array(key.targets, object),
        "columns": np.array(added, object),
    }


def _check_header(sheet: Sheet, key: JoinKey) -> None:
    """Raise if the supposed header is a row of data: it names a sample or cell, or looks alike."""
    for header in key.columns:
        is_like_below = shape_of(header) in map(shape_of, sheet.text[header][:_ROWS_COMPARED])
        is_serial = not header.isdecimal() and shape_of(header) != header
        if header in key.names[~key.has_row] or (is_like_below and is_serial):
            raise ValueError(
                f"{sheet.title} starts with the row of {header!r}. Put a header above it."
            )


def _agreeing_rows(sheet: Sheet, key: JoinKey, a_cell: str) -> dict[str, np.ndarray]:
    """For each column, the row to take for each sample or cell that has any.

    A sample may have a row for each lane. A column in which those disagree is left out.
    """
    rows = np.flatnonzero(key.row_codes >= 0)
    rows = rows[np.argsort(key.row_codes[rows], kind="stable")]
    if not key.repeats:
        return dict.fromkeys(sheet.text, rows)
    owners, found, disputed = key.row_codes[rows], {}, {}
    for name, column in sheet.text.iloc[rows].items():
        filled = column.where(column != "").groupby(owners)
        if name not in key.columns and (counts := filled.nunique()).max() > 1:
            disputed[name] = key.names[counts.index[counts > 1]]
        else:  # merged cells of a spreadsheet leave all rows but one empty
            found[name] = (column != "").groupby(owners).idxmax().to_numpy()
    if disputed:
        repeated = next(iter(disputed.values()))
        if_of_cells = (
            f" If its rows are cells, name them as they are called here, like {a_cell!r}."
        ) * (not key.is_by_cell)
        if key.is_by_cell or set(found) == set(key.columns):
            raise ValueError(
                f"{sheet.title} has different rows for {listing(repeated)}.{if_of_cells} A table "
                f"of {key.noun}s needs one row for each."
            )
        checks.warn(
            f"Left out the column(s) {listing(disputed)} of {sheet.title}, in which the rows of "
            f"one {key.noun} disagree, as for {repeated[0]!r}.{if_of_cells}"
        )
    return found


def _warn_of_unmatched(sheet: Sheet, key: JoinKey) -> None:
    if len(unused := sheet.text[key.columns[-1]][key.row_codes < 0]):
        checks.warn(
            f"{len(unused):,} row(s) of {sheet.title} match no {key.noun}: {listing(unused)}."
        )
    if len(without := key.names[~key.has_row]):
        checks.warn(
            f"{len(without):,} {key.noun}(s) have no row in {sheet.title}: {listing(without)}."
        )
