"""What the command makes of files from pipelines and other tools."""

import zipfile

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from helpers import make_counts, quiet, same_partition, tenx_files, write_folder
from sc_sproga.core.machine import memory


@pytest.fixture
def counts():
    adata = make_counts()
    adata.X = sparse.csr_matrix(adata.X)
    return adata


def succeeds(run, line):
    result = run(f"cluster {line} -o out.h5ad")
    assert result.exit_code == 0, result.output
    with quiet():
        return ad.read_h5ad("out.h5ad"), result.output


def fails(run, line):
    result = run(f"cluster {line}" + " -o out.h5ad" * (" -o " not in line))
    assert result.exit_code == 1
    return result.stderr


def test_barcodes_that_are_no_cells(run, tmp_path):
    cells = make_counts().X * 4
    droplets = np.eye(120)[np.arange(300) % 120] * (np.arange(300) < 200)[:, None]
    write_folder(tmp_path / "raw", tenx_files(ad.AnnData(np.vstack([droplets, cells]))))
    adata, output = succeeds(run, "raw")
    assert adata.n_obs == 440
    assert "Left out 100 barcodes with no counts" in output
    assert "Normalised the raw counts" in output
    assert "looks unfiltered" in output
    for flag in ("--min-counts 50", "--min-genes 10"):
        adata, output = succeeds(run, f"raw {flag}")
        assert np.array_equal(adata.layers["counts"].toarray(), cells)
        assert "Left out 200 barcodes with fewer than" in output
        assert "unfiltered" not in output
    assert "Lower --min-counts" in fails(run, "raw --min-counts 1e9")


def test_tpm_is_normalised_unless_a_flag_says_no(run, counts):
    table = counts.to_df()
    (table.div(table.sum(axis=1), axis=0) * 1e6).round(2).to_csv("tpm.csv")
    adata, output = succeeds(run, "tpm.csv")
    assert "Normalised the linear values" in output
    np.testing.assert_allclose(
        adata.X.toarray(), np.log1p(pd.read_csv("tpm.csv", index_col=0)), 1e-4
    )
    assert succeeds(run, "tpm.csv --no-normalize")[0].X.max() > 1e4


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.zeros((20, 5)), "all zero"),
        (np.full((20, 5), 0.5), "is constant"),
        (np.outer(np.arange(1, 21), np.arange(1, 6)), "constant after normalising"),
    ],
)
def test_a_constant_matrix_is_an_error(run, X, message):
    ad.AnnData(X.astype(np.float32)).write_h5ad("in.h5ad")
    assert message in fails(run, "in.h5ad")


def test_nothing_in_the_input_is_lost(run, counts):
    counts.layers["counts"] = counts.X * 2
    counts.obs["sproga"], counts.uns["sproga_colors"] = counts.obs["type"], ["red"] * 4
    counts.var["symbol"] = pd.Categorical(["same", "same", *counts.var_names[2:]])
    counts.write_h5ad("in.h5ad")
    with h5py.File("in.h5ad", "r+") as file:  # the symbols become a categorical index
        file["var"].attrs["_index"] = "symbol"
        file.create_group("raw/var").create_dataset("_index", data=counts.var_names.tolist())
        file.copy("X", file["raw"])
    adata, _ = succeeds(run, "in.h5ad")
    assert (
        (adata.layers["counts"] != counts.X * 2).nnz == (adata.layers["input"] != counts.X).nnz == 0
    )
    assert adata.obs["sproga_input"].equals(counts.obs["type"].rename("sproga_input"))
    assert list(adata.uns["sproga_input_colors"]) == ["red"] * 4
    assert (adata.var_names[1], adata.var["symbol"].iloc[1]) == ("same-1", "same")
    assert adata.raw.var_names.tolist() == counts.var_names.tolist()
    assert same_partition(adata.obs["sproga"], counts.obs["type"])


def test_symbols_splits_and_the_automatic_cut(run, counts):
    counts.var = counts.var.assign(
        feature_name=[f"S{k}" for k in range(120)], other=[f"O{k}" for k in range(120)]
    )
    counts.write_h5ad("in.h5ad")
    adata, output = succeeds(run, "in.h5ad -r auto --genes g.csv.zip --splits s.csv --by type")
    genes, splits = pd.read_csv("g.csv.zip"), pd.read_csv("s.csv")
    assert zipfile.ZipFile("g.csv.zip").namelist() == ["g.csv"]
    assert (genes["symbol"] == "S" + genes["gene"].str[1:]).all()
    assert f"{genes['symbol'][0]}" in output
    assert splits["verdict"].tolist() == ["distinct"] * 3 + ["gradient"] * 4
    assert (splits["type"][:3] == 1).all()
    assert adata.uns["sproga"]["params"]["resolution"] == "auto"
    succeeds(run, "in.h5ad --gene-symbols other --splits s.csv")
    assert pd.read_csv("s.csv")["genes_left"][0].startswith("O")
    assert "--by='nothing' is not in" in fails(run, "in.h5ad --splits s.csv --by nothing")


def test_loom(run, counts):
    with h5py.File("cells", "w") as file:
        file["matrix"] = file["layers/spliced"] = counts.X.T.toarray()
        file["row_attrs/Gene"] = np.array(["G&#232;ne", *counts.var_names[1:]], "S")
        file["col_attrs/CellID"] = counts.obs_names.tolist()
        file["col_attrs/depth"], file["col_attrs/tsne"] = np.arange(240), np.ones((240, 2))
        for name, values in {"a": [0], "b": [1], "w": [0.5]}.items():
            file[f"col_graphs/knn/{name}"] = values
        file["attrs/title"] = "mine"
    adata, _ = succeeds(run, "cells")
    assert (
        (adata.layers["counts"] != counts.X).nnz == (adata.layers["spliced"] != counts.X).nnz == 0
    )
    assert (adata.var_names[0], adata.obs["depth"]["c7"], adata.uns["title"]) == ("Gène", 7, "mine")
    assert (adata.obsm["tsne"].shape, adata.obsp["knn"][0, 1]) == ((240, 2), 0.5)


def test_zarr_without_its_chunks_of_zeros(run, counts, tmp_path):
    empty = sparse.csr_matrix((50, 120), dtype=np.float32)
    with quiet():
        ad.AnnData(sparse.vstack([empty, counts.X], "csr")).write_zarr("in.zarr")
        X = zarr.open_group("in.zarr", mode="r+", use_consolidated=False)["X"]
        for name, size in (("indptr", 20), ("indices", 4000)):
            X.create_array(name, data=X[name][:], chunks=(size,), overwrite=True)
        zarr.consolidate_metadata("in.zarr")
    assert X["indptr"].nchunks_initialized < X["indptr"].nchunks
    assert (succeeds(run, "in.zarr")[0].layers["counts"] != counts.X).nnz == 0
    next(path for path in (tmp_path / "in.zarr/X/indices").rglob("1") if path.is_file()).unlink()
    assert "partial copy" in fails(run, "in.zarr")


@pytest.mark.parametrize("place", ["layers/huge", "raw/X"])
def test_all_that_would_be_read_counts_for_memory(run, counts, monkeypatch, place):
    counts.write_h5ad("in.h5ad")
    with h5py.File("in.h5ad", "r+") as file:
        file.create_dataset(place, (240, 10**7), "f4", chunks=(10, 10))
    monkeypatch.setattr(memory, "available", lambda: 10**9)
    assert "needs about 9.6 GB" in fails(run, "in.h5ad")


def test_no_file_of_the_input_is_overwritten(run, tmp_path):
    files = tenx_files(make_counts())
    folder = write_folder(tmp_path / "folder", files)
    for source in ("folder", "folder/matrix.mtx"):
        for flag in ("--genes folder/genes.tsv", "--labels folder/barcodes.tsv"):
            assert "part of the input" in fails(run, f"{source} {flag}")
        succeeds(run, f"{source} --genes folder/genes.csv --labels folder/cells.csv")
    assert {name: (folder / name).read_bytes() for name in files} == files
    ad.AnnData(np.vstack([make_counts().X, np.zeros(120)])).write_h5ad("in.h5ad")
    assert "would lose what was left out" in fails(run, "in.h5ad -o in.h5ad")


def test_the_encoding_is_that_of_names_and_lists_of_genes(run, counts, tmp_path):
    counts.var_names = ["Łódź", *counts.var_names[1:]]
    counts.write_h5ad("in.h5ad")
    (tmp_path / "genes.txt").write_text("Łódź\n", "cp1250")
    (tmp_path / "names.csv").write_text("cluster,name\n0,Plzeň\n", "cp1250")
    flags = "--exclude genes.txt --encoding cp1250"
    assert not succeeds(run, f"in.h5ad {flags}")[0].var["highly_variable"]["Łódź"]
    result = run(f"report out.h5ad -o r.html --names names.csv {flags}")
    assert (result.exit_code, result.stderr) == (0, "")
    assert "Plzeň" in (tmp_path / "r.html").read_text("utf-8")
    assert "no known encoding" in run("report out.h5ad -o r.html --encoding elvish").stderr
