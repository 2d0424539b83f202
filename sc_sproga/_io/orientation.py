"""Whether a table's rows are cells or genes, judged by their names."""

import re
from collections.abc import Sequence

_BARCODE = re.compile(r"(?<![A-Za-z])[ACGT]{8,}(?![A-Za-z])")
_GENE_ID = re.compile(r"ENS[A-Z]*[GT]\d{6,}|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5}|[NX][MR]_\d+")
# Families that any human or mouse gene list has a few members of.
_GENE_SYMBOL = re.compile(
    r"(ACTB|GAPDH|B2M|MALAT1|LYZ|NKG7|GNLY|MS4A\d+|CD[38]\d?[A-Z]|CD79[AB]|HLA-[A-Z]+\d?|MT-[A-Z]+\d?|"
    r"M?RP[LS]\d+[AL]?|S100A\d+|SLC\d+A\d+|ZNF\d+|ZFP\d+|TMEM\d+|COL\d+A\d|CX?CL\d+|\d+[A-Z]\d+RIK)",
    re.IGNORECASE,
)
_CORNERS = {
    True: re.compile(r"#?(gene|feature)s?([ _.]?(id|name|symbol)s?)?|symbol", re.IGNORECASE),
    False: re.compile(r"#?(cell|barcode|sample)s?([ _.]?(id|name|barcode)s?)?", re.IGNORECASE),
}


def _are_cells(names: Sequence[str]) -> bool:
    return sum(_BARCODE.search(name) is not None for name in names) > len(names) / 2


def _are_genes(names: Sequence[str]) -> bool:
    identifiers = sum(_GENE_ID.match(name) is not None for name in names)
    symbols = sum(_GENE_SYMBOL.fullmatch(name) is not None for name in names)
    return identifiers > len(names) / 2 or symbols >= max(2, len(names) / 500)


def has_genes_in_rows(corner: str, rows: Sequence[str], columns: Sequence[str]) -> bool:
    """With no sign either way, rows are cells. `corner` is the header of the row names."""
    genes = _are_genes(rows) or _are_cells(columns)
    cells = _are_cells(rows) or _are_genes(columns)
    if genes and cells:
        raise ValueError(
            "its row and column names look alike, so either could be the cells. "
            "Pass --cells-in-rows or --genes-in-rows"
        )
    return genes or (not cells and _CORNERS[True].fullmatch(corner) is not None)


def heads_names(field: str) -> bool:
    """Whether a header field announces names, even if they are numbers."""
    known = any(pattern.fullmatch(field) for pattern in _CORNERS.values())
    return known or field.lower() in ("", "id", "index", "name")
