"""What the rows and columns of a table are, judged by their names: cells, genes, or neither."""

import re
from collections.abc import Sequence

from ..reading import orientation_options

_BARCODE = re.compile(r"(?<![A-Za-z])[ACGT]{8,}(?![A-Za-z])")
_GENE_ID = re.compile(r"ENS[A-Z]*[GT]\d{6,}|FBgn\d+|WBGene\d+|AT[1-5CM]G\d{5}|[NX][MR]_\d+")
# Families that any human or mouse gene list has a few members of.
_GENE_SYMBOL = re.compile(
    r"(ACTB|GAPDH|B2M|MALAT1|LYZ|NKG7|GNLY|MS4A\d+|CD[38]\d?[A-Z]|CD79[AB]|HLA-[A-Z]+\d?|MT-[A-Z]+\d?|"
    r"M?RP[LS]\d+[AL]?|S100A\d+|SLC\d+A\d+|ZNF\d+|ZFP\d+|TMEM\d+|COL\d+A\d|CX?CL\d+|\d+[A-Z]\d+RIK)",
    re.IGNORECASE,
)
_CORNERS = {
    True: re.compile(
        r"#?((ensembl|entrez|ncbi|hgnc|mgi|external)[ _.-]?)?"
        r"(gene|feature|transcript|target|tracking|bioproduct|peak|symbol|ensembl|entrez)s?"
        r"([ _.-]?(id|name|symbol|index|number)s?)?",
        re.IGNORECASE,
    ),
    False: re.compile(
        r"#?(cell|barcode|sample|well|spot|bead|event|object)s?"
        r"([ _.-]?(id|name|barcode|index|idx|label|number|no|nr)s?)?",
        re.IGNORECASE,
    ),
}
_OTHER_CORNERS = re.compile(
    r"#?(|id|uid|index|idx|names?|row[ _.]?(names?|id)?|unnamed: 0|\.\.\.1|bc_wells|entityid)",
    re.IGNORECASE,
)
# What featureCounts, HTSeq, STAR, Salmon, Seurat, Scanpy and imaging tools write beside counts.
_GENE_ANNOTATIONS = re.compile(
    r"chr(om(osome)?)?(_name)?|seqnames?|strand|width|(gene|transcript)[ _.]?(bio)?type|"
    r"((gene|tx|chrom)[ _.]?)?(start|end|stop)([ _.]?pos(ition)?)?|"
    r"((gene|transcript|exon(ic)?|eff(ective)?)[ _.]?)?length|gc[ _.]?(content|percent)|"
    r"(entrez|ncbi)[ _.]?(gene)?[ _.]?(id)?|gene[ _.]?id|n_cells(_by_counts)?",
    re.IGNORECASE,
)
_CELL_ANNOTATIONS = re.compile(
    r"n(count|feature)_\w+|n_?(genes?|umis?|counts|reads)(_by_counts)?|(log1p_)?total_counts\w*|"
    r"percent[._]\w+|pct_counts_\w+|(seurat_)?clusters?|leiden|louvain|batch|orig\.ident|"
    r"cell[ _.]?(id|index|type)|sample([ _.]?(id|tag))?|donor|fov|"
    r"(patient|subject|plate|library|lane|replicate|donor|batch)([ _.]?id)?|"
    r"(center|centroid)_[xyz]|(umap|t-?sne)[ _.]?[12]",
    re.IGNORECASE,
)
_SUMMARIES = re.compile(
    r"_*(no_feature|ambiguous|too_low_aqual|not_aligned|alignment_not_unique)|__\w+|"
    r"n_(unmapped|multimapping|nofeature|ambiguous)|unassigned_[a-z_]+|(grand )?totals?:?|"
    r"(row|col(umn)?)[ _.]?(sums?|totals?)|sum:?",
    re.IGNORECASE,
)


def _are_cells(names: Sequence[str]) -> bool:
    return sum(_BARCODE.search(name) is not None for name in names) > len(names) / 2


def _are_genes(names: Sequence[str]) -> bool:
    identifiers = sum(_GENE_ID.match(name) is not None for name in names)
    symbols = sum(_GENE_SYMBOL.fullmatch(name) is not None for name in names)
    return identifiers > len(names) / 2 or symbols >= max(2, len(names) / 500)


def has_genes_in_rows(
    corner: str, rows: Sequence[str], columns: Sequence[str], annotations: Sequence[str]
) -> bool | None:
    """`None` if the names give no sign either way.

    `corner` is the header above the row names. `annotations` are the headers of the columns that
    hold no expression.
    """
    genes = _are_genes(rows) or _are_cells(columns)
    cells = _are_cells(rows) or _are_genes(columns)
    if genes and cells:
        raise ValueError(
            "its row and column names look alike, so either could be the cells. "
            f"Pass {orientation_options()}"
        )
    if genes or cells or _CORNERS[False].fullmatch(corner):
        return genes
    if _CORNERS[True].fullmatch(corner) or any(map(_GENE_ANNOTATIONS.fullmatch, annotations)):
        return True
    return False if any(map(_CELL_ANNOTATIONS.fullmatch, annotations)) else None


def kind_of_names(header: str, names: Sequence[str]) -> str | None:
    """ "cells" or "genes", if the header or the names of a column say so."""
    if _CORNERS[True].fullmatch(header) or _are_genes(names):
        return "genes"
    is_cells = _CORNERS[False].fullmatch(header) and not header.lower().startswith("sample")
    return "cells" if is_cells or _are_cells(names) else None


def is_not_expression(name: str) -> bool:
    """Whether a row or column of this name holds annotations or totals, and not expression."""
    return any(
        pattern.fullmatch(name) for pattern in (_GENE_ANNOTATIONS, _CELL_ANNOTATIONS, _SUMMARIES)
    )


def heads_names(field: str) -> bool:
    """Whether a header field announces names, even if they are numbers."""
    known = any(pattern.fullmatch(field) for pattern in _CORNERS.values())
    return known or _OTHER_CORNERS.fullmatch(field) is not None


def is_cell_or_gene(name: str) -> bool:
    return bool(_BARCODE.search(name) or _GENE_ID.match(name) or _GENE_SYMBOL.fullmatch(name))
