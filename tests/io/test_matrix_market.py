"""Matrix Market in the layouts of several tools."""

import gzip
import io
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

from helpers import make_counts, read, tenx_files, write_folder
from sc_sproga._io.read import read_input

COUNTS = make_counts((20, 10), 12)
CELLS, GENES = COUNTS.obs_names.tolist(), COUNTS.var_names.tolist()


def mtx(X, field="integer"):
    file = io.BytesIO()
    mmwrite(file, sparse.coo_matrix(X), field="real", symmetry="general")
    return file.getvalue().replace(b"real", field.encode())


def lines(names, form="{}", header=None):
    return "".join(
        f"{line}\n"
        for line in [
            *filter(None, [header]),
            *(form.format(name, i=i) for i, name in enumerate(names)),
        ]
    ).encode()


def prefixed(prefix, adata):
    return {prefix + name: content for name, content in tenx_files(adata, True).items()}


OTHER = COUNTS[::-1].copy()
LAYOUTS = {
    "kb": ("", {
        "cells_x_genes.mtx": mtx(COUNTS.X, "real"),
        "cells_x_genes.barcodes.txt": lines(CELLS),
        "cells_x_genes.genes.txt": lines(GENES, "ENSG{i:011}"),
        "cells_x_genes.genes.names.txt": lines(GENES),
    }),
    "parse": ("", {
        "DGE.mtx": mtx(COUNTS.X),
        "cell_metadata.csv": lines(CELLS, "{},a,{i}", "bc_wells,sample,tscp_count"),
        "all_genes.csv": lines(GENES, "ENSG{i:011},{},hg38", "gene_id,gene_name,genome"),
    }),
    "starsolo": ("UniqueAndMult-EM.mtx", tenx_files(COUNTS) | {
        "matrix.mtx": mtx(OTHER.X.T), "UniqueAndMult-EM.mtx": mtx(COUNTS.X.T, "float"),
    }),
    "the file named": ("matrix.mtx.gz", tenx_files(COUNTS, True) | {"matrix.mtx": mtx(OTHER.X.T)}),
    "several samples": ("S1_matrix.mtx.gz", {
        **prefixed("S1_", COUNTS), **prefixed("S10_", OTHER),
        **prefixed("S1_b_", OTHER), **prefixed("", OTHER),
    }),
    "samples as suffixes, one list of genes": ("counts_a.txt", {
        "counts_a.txt": mtx(COUNTS.X.T),
        "counts_b.txt": mtx(OTHER.X.T),
        "barcodes_a.tsv": lines(CELLS, "{}\tlane1\t{i}"),
        "barcodes_b.tsv": lines(CELLS[::-1]),
        "GSE1_genes.tsv.gz": gzip.compress(lines(GENES, "E{i}\t{}\tprotein_coding\tchr1")),
    }),
    "from R": ("", {
        "counts.mtx": mtx(COUNTS.X.T),
        "barcodes.csv": lines(CELLS, '"{i}","{}"', '"","x"'),
        "genes.txt": lines(GENES, '"{i}" "{}"', '"x"'),
    }),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    name, files = LAYOUTS[layout]
    adata = read(write_folder(tmp_path / "folder", files) / name)
    assert adata.to_df().to_dict() == COUNTS.to_df().to_dict()


def test_another_samples_barcodes_are_never_taken(tmp_path):
    files = prefixed("a_", COUNTS) | prefixed("b_", OTHER)
    del files["a_barcodes.tsv.gz"]
    folder = write_folder(tmp_path / "folder", files)
    with pytest.raises(ValueError, match="no list of barcodes belongs to a_matrix"):
        read(folder / "a_matrix.mtx.gz")
    with pytest.raises(ValueError, match=r"several samples.*Name the file"):
        read(folder)
    with pytest.raises(ValueError, match=r"one of the folders.*'folder'"):
        read(tmp_path)


def test_fractions_under_an_integer_header_and_a_square_matrix(tmp_path):
    square = COUNTS[:12].copy()
    folder = write_folder(
        tmp_path / "folder", tenx_files(square) | {"matrix.mtx": mtx(square.X.T / 4)}
    )
    adata, _, notes, _ = read_input(folder)
    assert (adata.X.toarray() == square.X / 4).all()
    assert "square" in notes[0]
    assert (read(folder, genes_in_rows=False).X.toarray() == square.X.T / 4).all()


def test_feature_types(tmp_path):
    types = ["Gene Expression"] * 6 + ["Antibody Capture"] * 4 + ["Peaks"] * 2
    features = "".join(
        f"{gene}\t{gene}\t{kind}\tchr1\t5\t9\n" for gene, kind in zip(GENES, types, strict=True)
    )
    folder = write_folder(
        tmp_path / "folder", tenx_files(COUNTS) | {"genes.tsv": features.encode()}
    )
    for wanted, genes in ((None, GENES[:6]), ("antibody", GENES[6:10]), ("Peaks", GENES[10:])):
        adata = read(folder, feature_type=wanted)
        assert adata.to_df().to_dict() == COUNTS[:, genes].to_df().to_dict()
    with pytest.raises(ValueError, match="only 'Gene Expression', 'Antibody Capture', 'Peaks'"):
        read(folder, feature_type="CRISPR")


def test_empty_barcodes_take_next_to_no_memory(tmp_path):
    n_barcodes = 300_000
    X = sparse.vstack([sparse.csr_matrix((n_barcodes - 30, 12)), sparse.csr_matrix(COUNTS.X)])
    files = {"matrix.mtx": mtx(X.T), "barcodes.tsv": lines(range(n_barcodes), "AAACATACAACCAC{}-1")}
    folder = write_folder(tmp_path / "folder", tenx_files(COUNTS) | files)
    tracemalloc.start()
    adata, _, _, n_empty = read_input(folder)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (n_empty, adata.obs_names[-1]) == (n_barcodes - 30, "AAACATACAACCAC299999-1")
    assert np.array_equal(adata.X.toarray(), COUNTS.X)
    assert peak < 25 * n_barcodes  # a name alone would take three times that
