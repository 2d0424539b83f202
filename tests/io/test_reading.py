"""Files as users have them."""

import gzip

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

from helpers import make_counts, quiet, read, tenx_files, write_folder
from sc_sproga._io.study.samples import find_samples

CLEAN = "cell,µ-actin,Gène,g3\nc1,1.5,0,2\nc2,0.25,3,0\nc3,0,1200,4\n"
VALUES = [[1.5, 0, 2], [0.25, 3, 0], [0, 1200, 4]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
TABLES = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", "  ").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("0.25", '"0,25"').encode(),
    "r": CLEAN.removeprefix("cell,").encode(),
    "pandas": CLEAN.removeprefix("cell").encode(),
    "title": f"My experiment\n\n{CLEAN}".encode(),
    "title with commas": f"Run 3, lane 2, rinsed,\n{CLEAN}".encode(),
    "title above r": f"Counts,,\n{CLEAN.removeprefix('cell,')}".encode(),
    "blank rows": CLEAN.replace("\n", "\n,,,\n\n").encode(),
    "margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()).encode(),
    "no last newline": CLEAN.rstrip().encode(),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(tmp_path, name):
    adata = read(tmp_path / "table", TABLES[name])
    assert adata.X.toarray().tolist() == VALUES
    assert (list(adata.obs_names), list(adata.var_names)) == (
        ["c1", "c2", "c3"],
        ["µ-actin", "Gène", "g3"],
    )


@pytest.mark.parametrize(
    ("text", "flag", "transposed"),
    [
        (",AAACATACAACCAC-1,AAACATTGAGCTAC-1\na,1,2\nb,3,4", None, True),
        (",a,b\nENSG00000243485,1,2\nENSMUSG00000051951.5,3,4", None, True),
        (",a,b\nActb,1,2\nRpl13,3,4", None, True),
        ("gene,a,b\nx,1,2\ny,3,4", None, True),
        ("gene,a,b\nx,1,2\ny,3,4", False, False),
        (",a,b\ns1_AAACATACAACCAC,1,2\ns1_AAACATTGAGCTAC,3,4", None, False),
        (",0,1\n0,1,2\n1,3,4", None, False),
        ("a,b\n1,2\n3,4", True, True),
    ],
)
def test_orientation(tmp_path, text, flag, transposed):
    found = read(tmp_path / "table", text, genes_in_rows=flag).X.toarray()
    assert (found.T if transposed else found).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("just words\nand more", "no table of numbers"),
        (CLEAN[:-8], "line 4 has 2 fields, not 4; .* cut off"),
        (gzip.compress(CLEAN.encode() * 50, mtime=0)[:-20], "cut off or damaged"),
        (CLEAN.replace("1200", "NA"), "line 4 has 'NA'"),
        (CLEAN.replace("1200", "nan"), "line 4 has 'nan'"),
        (CLEAN.replace("1200", ""), "line 4 has nothing"),
        ("1.5,2,3\n4,5,6\n", "header"),
        (";a;b\nx;1,200;3\ny;4;5", "'1,200' on line 2 could be a decimal or in the thousands"),
        (SEMICOLONS.replace("1200", "1.200"), "--decimal"),
        (",ACTB,B2M\nGAPDH,1,2\nLYZ,3,4", "--cells-in-rows or --genes-in-rows"),
        (CLEAN + "Total,1.75,1203,6", "its last row, 'Total'"),
        ("\ta\tb\nx\t1.200\t3\ny\t4\t5", "'1.200' on line 2 could be"),
        (b"PK\3\4\0\0\0\0binary", "not text"),
    ],
)
def test_a_damaged_or_ambiguous_table(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "table", content)


def test_columns_of_text_anywhere(tmp_path):
    with pytest.warns(UserWarning, match="Left out 1 column.*'note'"):
        adata = read(tmp_path / "t", "a,cell,b,c,d,note\n1,x,2,3,4,ok\n5,y,6,7,8,fine")
    assert adata.to_df().to_dict("split") == {
        "index": ["x", "y"],
        "columns": list("abcd"),
        "data": [[1, 2, 3, 4], [5, 6, 7, 8]],
    }


def test_the_decimal_flag_settles_it(tmp_path):
    assert (
        read(tmp_path / "t", SEMICOLONS.replace("1200", "1.200"), decimal=",").X.toarray().tolist()
        == VALUES
    )
    with pytest.raises(ValueError, match=r"line 2 has '1\.5'"):
        read(tmp_path / "t", CLEAN, decimal=",")


def write_10x_h5(path, adata, shape=None):
    X = sparse.csr_matrix(adata.X.astype(np.int32))
    genes = np.array(adata.var_names, "S")
    contents = {
        "data": X.data,
        "indices": X.indices,
        "indptr": X.indptr,
        "shape": shape or X.shape[::-1],
    }
    contents |= {
        "barcodes": np.array(adata.obs_names, "S"),
        "features/id": genes,
        "features/name": genes,
    }
    for name, value in (("feature_type", "Gene Expression"), ("genome", "GRCh38")):
        contents[f"features/{name}"] = np.array([value] * len(genes), "S")
    with h5py.File(path, "w") as file:
        for name, values in contents.items():
            file[f"matrix/{name}"] = values


def test_every_other_format(tmp_path):
    counts = make_counts()
    counts.write_h5ad(tmp_path / "a.h5ad")
    with quiet():
        ad.AnnData(sparse.csr_matrix(counts.X), counts.obs, counts.var).write_zarr(
            tmp_path / "a.zarr"
        )
    write_10x_h5(tmp_path / "a.h5", counts)
    write_folder(tmp_path / "old", tenx_files(counts))
    write_folder(
        tmp_path / "new", {f"GSM1_{name}": data for name, data in tenx_files(counts, True).items()}
    )
    for name in ("a.h5ad", "a.zarr", "a.h5", "old", "new", "old/matrix.mtx"):
        adata = read(tmp_path / name)
        assert adata.to_df().to_dict() == counts.to_df().to_dict(), name

    for name in ("a.h5ad", "a.h5", "old/matrix.mtx", "new/GSM1_matrix.mtx.gz"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:3000])
    next(path for path in (tmp_path / "a.zarr/X/data").rglob("0") if path.is_file()).unlink()
    for name in ("a.h5ad", "a.zarr", "a.h5", "old", "new"):
        with pytest.raises(ValueError, match=r"cut off|partial copy"):
            read(tmp_path / name)


def test_a_header_that_claims_too_much(tmp_path):
    counts = make_counts()
    header = b"%%MatrixMarket matrix coordinate integer general\n120 240 900000000000\n1 1 1\n"
    write_folder(tmp_path / "folder", tenx_files(counts) | {"matrix.mtx": header})
    write_10x_h5(tmp_path / "a.h5", counts, (120, 10**12))
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file.create_group("obs")
        file.create_dataset("X", (10**9, 10**4), "f4", chunks=(10, 10))
    for name in ("folder", "a.h5", "a.h5ad"):
        with pytest.raises(ValueError, match=r"header claims .* and the limit is"):
            read(tmp_path / name)


def test_a_folder_with_one_input(tmp_path):
    counts = make_counts((6, 5), 20)
    for name in "abc":
        (tmp_path / name).mkdir()
    write_10x_h5(tmp_path / "a/filtered_feature_bc_matrix.h5", counts)
    h5py.File(tmp_path / "a/molecule_info.h5", "w").close()
    (tmp_path / "a/spatial").mkdir()
    counts.write_h5ad(tmp_path / "b/data.h5ad")
    counts.to_df().to_csv(tmp_path / "c/data.csv.gz")
    for name in "abc":
        assert read(tmp_path / name).to_df().to_dict() == counts.to_df().to_dict()
    samples = find_samples([tmp_path / name for name in "abc"])
    assert (list(samples), samples["b"].name) == (list("abc"), "data.h5ad")
    write_10x_h5(tmp_path / "a/raw_feature_bc_matrix.h5", counts)
    with pytest.raises(ValueError, match=r"several inputs: 'filtered_\w+.h5', 'raw_"):
        read(tmp_path / "a")


@pytest.mark.parametrize(("folder", "kind"), [("mod", "MuData"), ("tables", "SpatialData")])
def test_stores_that_hold_anndata_inside(tmp_path, folder, kind):
    counts = make_counts((6, 5), 20)
    with quiet():
        store = zarr.open_group(tmp_path / "s.zarr", mode="w")
        ad.io.write_elem(store.create_group(folder), "rna", counts)
    with pytest.raises(ValueError, match=rf"it is {kind}.*\('rna'\).* as {folder}/rna"):
        read(tmp_path / "s.zarr")
    assert np.array_equal(read(tmp_path / "s.zarr" / folder / "rna").X, counts.X)
    with pytest.raises(ValueError, match="it is Zarr, but not AnnData"):
        read(tmp_path / "s.zarr" / folder / "rna/X")
    with h5py.File(tmp_path / "s.h5mu", "w") as file:
        file.create_group(f"{folder}/rna")
    with pytest.raises(ValueError, match=rf"it is {kind}.*\('rna'\) as .h5ad"):
        read(tmp_path / "s.h5mu")


@pytest.mark.parametrize("n_cells", [40, 400])
def test_names_that_do_not_show_the_orientation(tmp_path, n_cells):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.poisson(rng.lognormal(0, 1.5, 150) * rng.lognormal(0, 0.4, (n_cells, 1))),
        [f"bc{i}" for i in range(n_cells)],
        [f"LOC{101234 + k}" for k in range(150)],
    )
    with pytest.warns(UserWarning, match="such as 'LOC101234', as cells.*--genes-in-rows"):
        read(tmp_path / "t", table.T.to_csv())
    assert read(tmp_path / "t", genes_in_rows=True).shape == table.shape
    assert read(tmp_path / "t", table.to_csv()).shape == table.shape
