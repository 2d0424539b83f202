"""`datasets.pbmc68k`."""

import io
import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._io.market.matrix_market import assemble
from .._io.text import open_bytes
from ._download import PublishedFile, Source, check_hash, load, members

URL = (
    "https://cf.10xgenomics.com/samples/cell-exp/1.1.0/fresh_68k_pbmc_donor_a/"
    "fresh_68k_pbmc_donor_a_filtered_gene_bc_matrices.tar.gz"
)
LABELS_URL = (
    "https://raw.githubusercontent.com/10XGenomics/single-cell-3prime-paper/"
    "989aeed58745e01fe13acc439bdc19c2c185a1aa/pbmc68k_analysis/68k_pbmc_barcodes_annotation.tsv"
)
HASHES = {
    "barcodes.tsv": "454fb1626a376c6ab59810bb601ea0da734ef7b62dfc14d2ef982ab50516111a",
    "genes.tsv": "8778dd78085086be6dcafa8334f95f7cf76b25526e8ef2b63186db5127a1492c",
    "the labels": "98dc85c047b56cb209ece200b7bebeb2ad53634ff3d5f42143987f59510624b3",
}
N_VALUES = 37_323_295
_PARTS = ("matrix.mtx", "genes.tsv", "barcodes.tsv")
# Every other type is a T cell.
_COARSE = {
    "CD14+ Monocyte": "Monocyte",
    "CD19+ B": "B",
    "CD34+": "CD34+",
    "CD56+ NK": "NK",
    "Dendritic": "Dendritic",
}


def pbmc68k(source: Source = None, labels: Source = None, *, verify: bool = True) -> AnnData:
    """The 68,579 PBMCs of Zheng et al. 2017 (Nat Commun 8:14049; 10x Genomics, CC BY 4.0).

    Downloads about 130 MB once, and caches the result in `sc.settings.datasetdir`.

    Parameters
    ----------
    source
        A local copy of `fresh_68k_pbmc_donor_a_filtered_gene_bc_matrices.tar.gz`, or the URL of a
        mirror. A copy in `sc.settings.datasetdir` is found without it.
    labels
        Likewise for `68k_pbmc_barcodes_annotation.tsv`, gzipped or not.
    verify
        Whether to insist on the known hashes of the genes, barcodes and labels, and on the known
        number of non-zeros. Unverified data is not cached.

    Returns
    -------
    68,579 cells × 32,738 genes of UMI counts, with the authors' eleven types in `obs["label"]`,
    the same with all T cells as one in `obs["label_coarse"]`, and their t-SNE in `obsm["X_tsne"]`.

    Examples
    --------
    >>> blood = sc_sproga.datasets.pbmc68k()
    """
    files = [PublishedFile(URL, "source", source), PublishedFile(LABELS_URL, "labels", labels)]
    return load("pbmc68k", files, partial(_parse, verify=verify), verify)


def coarse_types(labels: Iterable[str]) -> pd.Categorical:
    """The authors' labels with all T cells as one type, as the paper counts them."""
    return pd.Categorical([_COARSE.get(name, "T") for name in labels])


def _parse(archive: Path, labels: Path, verify: bool) -> AnnData:
    contents = {name.name: file.read() for name, file in members(archive) if name.name in _PARTS}
    if missing := [name for name in _PARTS if name not in contents]:
        raise ValueError(f"the archive has no {missing[0]}")
    with open_bytes(labels) as file:
        contents["the labels"] = file.read()
    for name, expected in HASHES.items() if verify else ():
        check_hash(name, contents[name], expected)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        adata = assemble(*(contents.pop(name) for name in _PARTS))
    adata.var_names_make_unique()
    if verify and adata.X.nnz != N_VALUES:
        raise ValueError(f"the matrix has {adata.X.nnz:,} non-zeros, not {N_VALUES:,}")
    columns = ["TSNE.1", "TSNE.2", "barcodes", "celltype"]
    table = pd.read_csv(io.BytesIO(contents["the labels"]), sep="\t", usecols=columns)
    if table["barcodes"].tolist() != adata.obs_names.tolist():
        raise ValueError("the labels are not for the barcodes of the matrix")
    adata.obs["label"] = pd.Categorical(table["celltype"])
    adata.obs["label_coarse"] = coarse_types(table["celltype"])
    adata.obsm["X_tsne"] = table[columns[:2]].to_numpy(copy=True)
    return adata
