"""Files that imitate the output of other tools. All hold the cells and genes of `clean`."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from click.testing import CliRunner

from helpers import quiet
from sc_sproga._cli import main


@pytest.fixture(scope="module")
def files(data_folder):
    if not (folder := data_folder.parent / "cases" / "files").is_dir():
        pytest.skip("there is no folder cases/files beside SC_SPROGA_DATA")
    return folder


@pytest.fixture(scope="module")
def clean(files, tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "out.h5ad"
    assert (
        CliRunner().invoke(main, ["cluster", str(files / "clean"), "-o", str(path)]).exit_code == 0
    )
    with quiet():
        adata = ad.read_h5ad(path)
        assert (adata.layers["counts"] != sc.read_10x_mtx(files / "clean").X).nnz == 0
    return adata


@pytest.fixture
def cluster(run, files, tmp_path):
    (tmp_path / "files").symlink_to(files)

    def call(line):
        result = run(f"cluster files/{line} -o out.h5ad")
        with quiet():
            return None if result.exit_code else ad.read_h5ad("out.h5ad"), result.output

    return call


@pytest.mark.parametrize(
    "line",
    [
        "raw_zero_barcodes",
        "raw_ambient --min-counts 50",
        "rhapsody.csv",
        "featurecounts.txt",
        "featurecounts_exons.txt",
        "two_matrices/matrix.mtx.gz",
        "geo/GSM1_a_matrix.mtx.gz",
        "starsolo/UniqueAndMult-EM.mtx",
        "kb",
        "parse",
        "cells.loom",
        "antibodies --feature-type antibody",
        "symbols_as_index.h5ad",
        "seuratdisk.h5ad",
    ],
)
def test_as_clean(cluster, clean, line):
    adata, output = cluster(line)
    assert adata is not None, output
    assert (adata.layers["counts"] != clean.layers["counts"]).nnz == 0
    assert adata.obs["sproga"].tolist() == clean.obs["sproga"].tolist()


def test_the_other_cases(cluster):
    assert "looks unfiltered" in cluster("raw_ambient")[1]
    assert "only 'Antibody Capture'. Pick one, as in --feature-type" in cluster("antibodies")[1]
    adata, output = cluster("tpm.tsv")
    assert "Normalised the linear values" in output
    tpm = pd.read_csv("files/tpm.tsv", sep="\t", index_col=0).T.to_numpy()
    scaled = tpm * np.median(tpm.sum(axis=1)) / tpm.sum(axis=1, keepdims=True)
    assert np.allclose(adata.to_df(), np.log1p(scaled), atol=1e-4)
    kept = ad.read_h5ad("files/counts_layer.h5ad").layers["counts"]
    assert (cluster("counts_layer.h5ad")[0].layers["counts"] != kept).nnz == 0
    adata, genes = cluster("cellxgene.h5ad --genes genes.csv")[0], pd.read_csv("genes.csv")
    assert np.array_equal(genes["symbol"], adata.var["feature_name"][genes["gene"]])


@pytest.mark.parametrize(
    ("line", "n_cells", "genes"),
    [
        ("rhapsody_long/Demo_Expression_Data.st.gz", 150, "symbols"),
        ("rhapsody_antibodies/Demo_RSEC_MolsPerCell.csv", 150, "symbols"),
        ("kb_batches/counts_unfiltered", 100, "symbols"),
        ("kb_loom/adata.loom", 150, "identifiers"),
        ("sample_names/DGE_filtered", 90, "symbols"),
        ("sample_names/counts_with_samples.csv.gz", 150, "symbols"),
        ("alevin_fry/af_quant", 100, "identifiers"),
        ("alevin_fry/af_quant/alevin/quants_mat.mtx", 100, "identifiers"),
        ("savetxt/named.txt.gz", 150, "symbols"),
        ("savetxt/spaces.txt.gz", 150, "symbols"),
        ("savetxt/commas.csv.gz", 150, "symbols"),
        ("variable_genes/scanpy.loom", 150, "symbols"),
        ("variable_genes/from_loom.h5ad", 150, "symbols"),
    ],
)
def test_formats(cluster, clean, line, n_cells, genes):
    adata, output = cluster(f"../formats/{line}")
    assert adata is not None, output
    names = clean.var_names if genes == "symbols" else clean.var["gene_ids"]
    assert adata.shape == (n_cells, 120)
    assert adata.obs_names.is_unique
    assert np.array_equal(adata.to_df("counts")[names], clean.to_df("counts")[:n_cells])
    if "sample_names" in line:
        assert set(adata.obs["sample"]) == {"01", "001", "1E5", "1.10", "1.1"}
    if "kb_batches" in line:
        assert adata.obs["sample"].value_counts().to_dict() == {"control": 50, "treated": 50}


def test_plates_and_a_folder_of_geo_samples(cluster):
    assert cluster("../formats/featurecounts_plates/counts.txt.gz")[0].n_vars == 120
    assert list(cluster("geo")[0].obs["sample"].cat.categories) == ["GSM1_a", "GSM2_b"]
