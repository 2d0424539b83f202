"""What every reader takes and gives."""

from typing import NamedTuple

from anndata import AnnData


class Options(NamedTuple):
    """The flags of the command that concern reading."""

    genes_in_rows: bool | None = None
    decimal: str | None = None
    genome: str | None = None
    feature_type: str | None = None
    encoding: str | None = None


class Reading(NamedTuple):
    adata: AnnData
    kind: str
    """A few words on what the file was."""
    notes: list[str]
    """Sentences for the user on what was guessed, repaired or left out."""
    n_empty: int = 0
    """How many barcodes without any count the reader has left out already."""
