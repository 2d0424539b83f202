"""Layouts of particular pipelines, and their kinds."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

from helpers import make_counts, read, write_folder

COUNTS = make_counts((8, 7), 12).to_df()


def as_table(adata):
    """Dense, and in the type that was read. In anndata 0.14, `to_df` gives sparse columns."""
    return pd.DataFrame(sparse.csr_matrix(adata.X).toarray(), adata.obs_names, adata.var_names)


@pytest.mark.parametrize("order", [["cell", "gene", "count"], ["gene", "cell", "count"]])
def test_a_row_for_each_cell_and_gene(tmp_path, order):
    rows = COUNTS.rename_axis(index="cell", columns="gene").stack().rename("count").reset_index()
    rows = rows[rows["count"] > 0].sort_values(order)[order].assign(reads=99)
    found = as_table(read(tmp_path / "t", rows.to_csv(index=False)))
    assert found.loc[COUNTS.index, COUNTS.columns].equals(COUNTS)
    with pytest.raises(ValueError, match="several rows for the same cell and gene"):
        read(tmp_path / "t", rows.iloc[[0, *range(30)]].to_csv(index=False))


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_numpys_header(tmp_path, delimiter):
    np.savetxt(tmp_path / "t", COUNTS, delimiter=delimiter, header=delimiter.join(COUNTS))
    assert as_table(read(tmp_path / "t")).set_axis(COUNTS.index).equals(COUNTS)


def test_a_comment_that_names_thousands_of_files(tmp_path):
    text = "# Command:" + ' "a/long/path.bam"' * 20_000 + "\n" + COUNTS.to_csv(sep="\t")
    assert as_table(read(tmp_path / "t", text)).equals(COUNTS)


def test_names_that_look_like_numbers(tmp_path):
    table = COUNTS.assign(donor=["1.10", "1.2", "3E1"] * 5, n_genes=range(15), batch=[1, 2, 3] * 5)
    with pytest.warns(UserWarning, match="Left out 3"):
        obs = read(tmp_path / "t", table.to_csv()).obs
    assert obs.to_dict("list") == table[list(obs)].to_dict("list")


def test_antibodies_in_a_table(tmp_path):
    text = COUNTS.assign(**{"CD3|AHS1|pAbO": 500, "CD4|AHS2|pAbO": 7}).to_csv()
    assert as_table(read(tmp_path / "t", text)).equals(COUNTS)
    assert read(tmp_path / "t", feature_type="Antibody").shape == (15, 2)


def test_alevin_fry_in_usa_mode(tmp_path):
    matrix = io.BytesIO()
    mmwrite(matrix, sparse.coo_matrix(np.hstack([COUNTS, COUNTS * 10, COUNTS * 100])))
    files = {
        "quants_mat.mtx": matrix.getvalue(),
        "quants_mat_rows.txt": "\n".join(COUNTS.index).encode(),
        "quants_mat_cols.txt": "\n".join(
            g + end for end in ("", "-U", "-A") for g in COUNTS
        ).encode(),
    }
    write_folder(tmp_path / "alevin", files)
    assert as_table(read(tmp_path)).equals(COUNTS * 101)
