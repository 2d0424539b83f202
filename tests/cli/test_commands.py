import errno
import os
import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from helpers import make_counts, same_partition

PNG = b"\x89PNG"


def test_demo(run, tmp_path):
    result = run("demo")
    assert result.exit_code == 0
    assert "CD79A" in result.output
    assert (tmp_path / "sproga_demo.png").read_bytes().startswith(PNG)
    assert "CD79A" in (tmp_path / "sproga_demo.html").read_text()


def test_raw_counts_to_every_output(run, tmp_path):
    counts = make_counts(n_genes=2100)
    counts.obs_names = ["=1+1", *counts.obs_names[1:]]
    counts.var_names = ["@SUM(A1)", *counts.var_names[1:]]
    counts.to_df().to_csv("counts.csv.gz")
    result = run(
        "cluster counts.csv.gz -o out.h5ad --labels labels.csv --genes genes.csv --plots plots"
    )
    assert "Read 240 cells and 2,100 genes" in result.output
    assert "Normalised the raw counts" in result.output
    assert (result.exit_code, result.stderr) == (0, "")

    adata, table = ad.read_h5ad("out.h5ad"), pd.read_csv("labels.csv")
    assert same_partition(adata.obs["sproga"], counts.obs["type"])
    assert (adata.layers["counts"].toarray() == counts.X).all()
    assert table["cluster"].astype(str).tolist() == adata.obs["sproga"].tolist()
    assert (table["cell"][0], adata.obs_names[0]) == ("'=1+1", "=1+1")
    assert "'@SUM(A1)" in set(pd.read_csv("genes.csv")["gene"])
    assert [path.read_bytes()[:4] for path in (tmp_path / "plots").iterdir()] == [PNG] * 5


def test_prepared_values_are_left_alone(run, cells):
    cells.write_h5ad("in.h5ad")
    assert (
        "Left the values as they are"
        in run("cluster in.h5ad -o in.h5ad -k 3 --key-added mine").output
    )
    adata = ad.read_h5ad("in.h5ad")
    assert np.array_equal(adata.X, cells.X)
    assert adata.obs["mine"].nunique() == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cluster cut.csv -o out.h5ad", "Cannot read cut.csv: line 3"),
        ("cluster in.h5ad -o out.h5ad -k 999", "1 to 240"),
        ("cluster in.h5ad -o out.h5ad --use-rep nothing", "use_rep='nothing' is not in"),
        ("cluster in.h5ad -o out.h5ad --genes-in-rows", "are for tables"),
        ("cluster in.h5ad -o out.h5ad --labels in.h5ad", "named twice"),
        ("cluster in.h5ad -o missing/out.h5ad", "missing or read-only"),
    ],
)
def test_errors_are_one_line(run, cells, tmp_path, line, message):
    cells.write_h5ad("in.h5ad")
    (tmp_path / "cut.csv").write_text("cell,a,b\nx,1,2\ny,3")
    result = run(line)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert message in result.stderr
    assert not (tmp_path / "out.h5ad").exists()


@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_failed_write_leaves_the_old_file(run, cells, tmp_path, monkeypatch, fault):
    def fail(_, path):
        path.write_bytes(b"half")
        raise fault

    cells.write_h5ad("in.h5ad")
    (tmp_path / "out.h5ad").write_bytes(b"precious")
    monkeypatch.setattr(ad.AnnData, "write_h5ad", fail)
    assert run("cluster in.h5ad -o out.h5ad").exit_code == 1
    assert (tmp_path / "out.h5ad").read_bytes() == b"precious"
    assert {path.name for path in tmp_path.iterdir()} == {"in.h5ad", "out.h5ad"}


def test_what_was_clustered_on_is_said(run, cells):
    cells.obsm["X_scVI"] = cells.X[:, :40] - 1
    cells.write_h5ad("in.h5ad")
    result = run("cluster in.h5ad -o out.h5ad")
    assert "Fused on new PCs of X (50 dimensions), with a new graph of 15" in result.stdout
    assert result.stderr.count("Pass --use-rep 'X_scVI'") == 1
    result = run("cluster in.h5ad -o out.h5ad --use-rep X_scVI")
    assert "Fused on X_scVI (40 dimensions)" in result.stdout
    assert not result.stderr


def test_output_in_a_narrow_code_page(tmp_path, cells):
    cells.var_names = [f"CD3δ{name}" for name in cells.var_names]
    (folder := tmp_path / "данные").mkdir()
    cells.write_h5ad(folder / "in.h5ad")
    line = ["cluster", folder / "in.h5ad", "-o", folder / "out.h5ad", "--genes", folder / "g.csv"]
    result = subprocess.run(
        [sys.executable, "-m", "sc_sproga", *line],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert result.returncode == 0, result.stderr
    assert rb"CD3\u03b4" in result.stdout
    assert pd.read_csv(folder / "g.csv")["gene"].str.startswith("CD3δ").all()
