"""`read`."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ._adata import history
from ._adata.reporting import announced, say
from ._adata.wording import option
from ._io.reading import ReadOptions
from ._io.study.inputs import read_study
from ._io.study.joining import SAMPLE, name_samples
from ._io.study.keys import CellIdentifiers, JoinOn
from ._io.study.metadata import add_metadata
from ._io.study.samples import Source, find_samples
from ._io.study.sheet import read_sheet
from ._io.text import check_encoding
from .core import checks


def read(
    inputs: str | PathLike[str] | Iterable[str | PathLike[str]] | Mapping[str, str | PathLike[str]],
    *,
    metadata: str | PathLike[str] | pd.DataFrame | None = None,
    join_on: JoinOn | None = None,
    genes_in_rows: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    genome: str | None = None,
    feature_type: str | None = None,
    encoding: str | None = None,
    use_rep: str | None = None,
) -> AnnData:
    """Read one input, or several as one study, with a sheet of their samples or cells.

    An input is `.h5ad`, Zarr, loom, 10x HDF5, a Matrix Market file or its folder, or delimited
    text. Barcodes without any count are left out. :doc:`reading` has the formats and the limits.

    Parameters
    ----------
    inputs
        A path, a list of paths, or a mapping from samples' names to paths. Without names, each
        sample is named after its path.
    metadata
        A file or a table with a row for each sample or cell. Its columns are added to `obs`.
    join_on
        The column of `metadata` that holds the samples or cells, or a list such as
        `["sample", "barcode"]`. `"COLUMN=TARGET"` also says what to match it with: a column of
        `obs`, `cell` for the cells' names, `input`, or `suffix` for the number that ends a barcode.
        By default the column whose header says so, else the only one that fits.
    genes_in_rows
        What the rows of a table or a Matrix Market file are. By default their names decide.
    decimal
        The decimal mark of a table.
    genome
        Which genome to take from a 10x HDF5 file with several.
    feature_type
        Which features to take, such as `"Antibody"` or `"Peaks"`. By default the genes.
    encoding
        The encoding of every text file, `metadata` included, such as `"cp1250"`. By default
        Unicode, or a guess that is logged.
    use_rep
        An embedding in `obsm` that every input of a study has, and that is to be kept.

    Returns
    -------
    The cells as rows. Several or named inputs get `obs["sample"]`, and `uns["sproga_read"]`
    records what was read, left out and joined.

    Examples
    --------
    >>> samples = {"a": "a/filtered_feature_bc_matrix", "b": "b.h5ad"}
    >>> study = sc_sproga.read(samples, metadata="samples.csv")
    """
    checks.one_of("decimal", decimal, (".", ",", None))
    texts = {"genome": genome, "feature_type": feature_type, "use_rep": use_rep}
    for name, value in texts.items():
        if not isinstance(value, str | None):
            raise TypeError(f"{name} takes one name as text, not {value!r}.")
    check_encoding(encoding)
    if join_on is not None and metadata is None:
        raise ValueError(f"{option('join_on')} names a column of {option('metadata')}. Pass both.")
    samples = find_samples(_sources(inputs))
    options = ReadOptions(genes_in_rows, decimal, genome, feature_type, encoding)
    with announced("reading") as details, checks.noting_warnings() as noted:
        notes: list[str] = []
        sheet = None
        if metadata is not None:  # first, since it is quick to read
            is_table = isinstance(metadata, pd.DataFrame)
            source = metadata if is_table else _path("metadata", metadata)
            sheet = read_sheet(source, encoding, notes)
        adata, record, column = read_study(samples, options, None if use_rep == "X" else use_rep)
        if column is None and isinstance(inputs, Mapping):
            column = SAMPLE
            name_samples(adata.obs, column, pd.Categorical([*samples] * adata.n_obs), notes)
        if sheet is not None:
            cells = CellIdentifiers(adata.obs, samples, column)
            record["metadata"] = add_metadata(adata, cells, sheet, join_on, notes)
        say(*notes, *history.describe_metadata(record))
        record["notes"] = np.array([*record["notes"], *notes], object)
        adata.uns[history.READING] = record | {"warnings": np.array(noted, object)}
        details.append(f"read {adata.n_obs:,} cells and {adata.n_vars:,} genes")
        return adata


def _sources(inputs: Any) -> list[Source]:
    sources: list[Source]
    if isinstance(inputs, Mapping):
        sources = [(str(name), _path("inputs", path)) for name, path in inputs.items()]
        if not all(str(name).strip() for name in inputs):
            raise ValueError("A sample's name is empty. Give each input a name.")
    else:
        is_many = isinstance(inputs, Iterable) and not isinstance(inputs, str | AnnData)
        paths = sorted(inputs, key=str) if isinstance(inputs, set | frozenset) else inputs
        sources = [_path("inputs", path) for path in (paths if is_many else [inputs])]
    if not sources:
        raise ValueError("inputs is empty. Pass at least one path.")
    return sources


def _path(argument: str, value: Any) -> Path:
    if not isinstance(value, str | PathLike):
        raise TypeError(f"{argument} takes the path of a file, not {type(value).__name__}.")
    return Path(value).expanduser()
