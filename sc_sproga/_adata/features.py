"""What `var` says of the features: their symbols and identifiers, and the families among them."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .slots import as_truth_values

_SYMBOL_COLUMNS = (
    "feature_name", "gene_symbols", "gene_symbol", "genesymbol", "symbol", "symbols", "gene_name",
    "gene_names", "genename", "hgnc_symbol", "mgi_symbol", "external_gene_name", "gene_short_name",
)  # fmt: skip
_IDENTIFIER_COLUMNS = (
    "gene_ids", "gene_id", "geneid", "feature_id", "ensembl_id", "ensembl_gene_id", "ensembl",
    "accession", "target_name",
)  # fmt: skip
_CHROMOSOME_COLUMNS = ("chromosome", "chromosome_name", "chr", "chrom", "seqnames", "seqname")
_MITOCHONDRIAL_CHROMOSOME = ("mt", "chrm", "chrmt", "mtdna")
_TYPE_COLUMNS = ("feature_types", "feature_type", "modality")
LEAST_GENES = 100
"""Cytometers and most panels of antibodies have fewer features, and so do embeddings."""
GENE_TYPES = ("gene expression", "gex", "mrna", "rna")
"""What Cell Ranger, BD Rhapsody and others call the features that are genes."""

# References of two species put the genome before a name, and some tools the identifier.
_PREFIX = r"(?:.*[_:|])?"
# Seurat writes dashes there, and R dots. Names of genes have those too, as INMT-MINDY4 does.
_ANY_PREFIX = r"(?:.*[-_:|.])?"
_RESPIRATORY_CHAIN = r"(?:ND[1-6]|ND4L|COX?(?:[1-3]|I{1,3})|ATP(?:ase)?[68]|CYT?-?B)"
# Ensembl's numbers for the genes on the mitochondrial chromosome.
_HUMAN = (
    "198695|198712|198727|198763|198786|198804|198840|198886|198888|198899|198938|212907|228253|"
    "211459|210082|209082|2100(?:49|77)|2101(?:00|07|12|17|27|35|40|44|51|54|56|64|74|76|84|9[1456])"
)
_MOUSE = "643(?:3[6-9]|[45][0-9]|6[013-9]|7[0-2])|65947"
_RAT = "29042|29707|29971|30371|30644|30700|31033|31053|31766|31979|33299|33615|34234"
_ZEBRAFISH = "6389[59]|639(?:0[58]|1[012467]|2[124])"
_MITOCHONDRIAL = re.compile(
    rf"{_ANY_PREFIX}MT[-:._](?:{_RESPIRATORY_CHAIN}|RNR[12]|T[A-Z][12]?)|{_PREFIX}(?:MT[-:].+"
    rf"|(?:ENSG00000(?:{_HUMAN})|ENSMUSG000000(?:{_MOUSE})|ENSRNOG000000(?:{_RAT})"
    rf"|ENSDARG000000(?:{_ZEBRAFISH}))(?:\.\d+)?"
    r"|FBgn0013(?:67[2-9]|6[89]\d|70\d|710)"  # fruit fly
    r"|nduo-[1-6]|ndfl-4|ctc-[1-3]|ctb-1|MTCE\.\d+"  # C. elegans
    r"|WBGene000(?:1095[7-9]|1096[0-7]|00829)"
    r"|ATMG\d{5}|Q0\d{3})",  # Arabidopsis, yeast
    re.IGNORECASE,
)
# Pig, chicken and macaque name some or all without MT.
# A lone COX2 is more likely the alias of PTGS2.
_UNPREFIXED, _LEAST_UNPREFIXED = re.compile(_RESPIRATORY_CHAIN, re.IGNORECASE), 5
# V, D and J segments have a number. The constant genes, such as IGHD, IGKC and TRAC, are no match.
# Older references of the mouse write Tcrg-V3 for Trgv3.
_RECEPTOR_SEGMENT = re.compile(
    rf"{_ANY_PREFIX}(?:IG[HKL]|TC?R[ABDG])[-.]?"
    r"(?:[VDJ]\d.*|V[IV]+(?:[-.]\d.*|OR.*)|V[AB]|JP\d?)",
    re.IGNORECASE,
)
_RIBOSOMAL = re.compile(rf"{_PREFIX}RP[LS]-?(?:\d+[AXYL]?\d?|P\d|A)", re.IGNORECASE)
_NUCLEAR = re.compile(rf"{_PREFIX}(?:MALAT1|NEAT1)", re.IGNORECASE)


def symbol_column(columns: Iterable[Any]) -> Any | None:
    """The first of the usual names for a column of gene symbols."""
    return _usual_column(columns, _SYMBOL_COLUMNS)


def symbols_to_show(var: pd.DataFrame) -> Any | None:
    """The column of gene symbols, unless most features are named by their symbols already."""
    if (column := symbol_column(var)) is None:
        return None
    symbols = np.asarray(var[column], object)
    is_known = ~pd.isna(symbols)
    n_other = (symbols[is_known] != np.asarray(var.index, object)[is_known]).sum()
    return column if 2 * n_other >= len(var) else None


def identifier_column(columns: Iterable[Any]) -> Any | None:
    return _usual_column(columns, _IDENTIFIER_COLUMNS)


def _usual_column(columns: Iterable[Any], usual: Sequence[str]) -> Any | None:
    by_plain_name = {
        str(name).lower().replace(" ", "_").replace(".", "_"): name for name in columns
    }
    return next((by_plain_name[name] for name in usual if name in by_plain_name), None)


def _columns_of_names(var: pd.DataFrame) -> list[Any]:
    columns = [identifier_column(var), symbol_column(var), "original_name"]
    return [var.index, *(var[column] for column in columns if column in var)]


def every_name(var: pd.DataFrame) -> pd.Series:
    """The names, identifiers and symbols of the features, each indexed by its feature's place."""
    lists = _columns_of_names(var)
    names = [str(name) for values in lists for name in np.asarray(values, object).tolist()]
    return pd.Series(names, np.tile(np.arange(len(var)), len(lists)), object)


def feature_types(var: pd.DataFrame) -> pd.Series | None:
    """The column that tells genes from antibodies, tags or peaks, if there is one."""
    columns = (_usual_column(var, [name]) for name in _TYPE_COLUMNS)
    types = (var[column].astype(object) for column in columns if column is not None)
    # CELLxGENE's column of that name tells coding genes from others.
    return next((column for column in types if _says_genes(column).any()), None)


def gene_expression(var: pd.DataFrame) -> np.ndarray:
    """A mask of the features that are genes. Without any such, all count."""
    types = feature_types(var)
    return np.ones(len(var), bool) if types is None else _says_genes(types) | pd.isna(types.array)


def _says_genes(types: pd.Series) -> np.ndarray:
    return np.array(types.astype(str).str.lower().str.replace("_", " ").isin(GENE_TYPES))


def marked_as_mitochondrial(var: pd.DataFrame) -> np.ndarray:
    """The user's `var["mt"]`, as Scanpy's tutorials make it."""
    marks = as_truth_values(np.asarray(var["mt"])) if "mt" in var else np.empty(0)
    return np.array(marks) if marks.dtype == bool else np.zeros(len(var), bool)


def mitochondrial(var: pd.DataFrame) -> np.ndarray:
    """A mask: the user's marks, else the genes that symbol, identifier or chromosome shows."""
    if (marks := marked_as_mitochondrial(var)).any():
        return marks
    found, unprefixed = _matching(_MITOCHONDRIAL, var), _matching(_UNPREFIXED, var)
    if unprefixed.sum() >= _LEAST_UNPREFIXED:
        found |= unprefixed
    if (column := _usual_column(var, _CHROMOSOME_COLUMNS)) is not None:
        found |= np.array(var[column].astype(str).str.lower().isin(_MITOCHONDRIAL_CHROMOSOME))
    return found


def receptor_segments(var: pd.DataFrame) -> np.ndarray:
    """A mask of the V, D and J segments of B- and T-cell receptors, which tell clones apart."""
    return _matching(_RECEPTOR_SEGMENT, var)


def ribosomal(var: pd.DataFrame) -> np.ndarray:
    """A mask of the genes of ribosomal proteins, whose RNA lies in the cytoplasm."""
    return _matching(_RIBOSOMAL, var)


def nuclear(var: pd.DataFrame) -> np.ndarray:
    """A mask of MALAT1 and NEAT1, the abundant RNAs that never leave the nucleus."""
    return _matching(_NUCLEAR, var)


def _matching(pattern: re.Pattern[str], var: pd.DataFrame) -> np.ndarray:
    columns = (np.asarray(names, object).tolist() for names in _columns_of_names(var))
    return np.array(
        np.any([_matches(pattern, tuple(map(str, names))) for names in columns], axis=0)
    )


@lru_cache(maxsize=20)
def _matches(pattern: re.Pattern[str], names: tuple[str, ...]) -> np.ndarray:
    """Several steps of one call ask, and a whole genome takes a tenth of a second."""
    return np.array([pattern.fullmatch(name) is not None for name in names], bool)
