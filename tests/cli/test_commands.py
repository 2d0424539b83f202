import errno
import os
import re
import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import sc_sproga
from helpers import make_counts, same_partition

PNG = b"\x89PNG"


def test_demo(run, tmp_path):
    result = run("demo")
    assert result.exit_code == 0
    assert "CD79A" in result.output
    assert (tmp_path / "sproga_demo.png").read_bytes().startswith(PNG)
    assert "CD79A" in (tmp_path / "sproga_demo.html").read_text("utf-8")
    assert "700 blood cells" in (tmp_path / "sproga_demo_explore.html").read_text("utf-8")
    assert "Write a page" in run("explore --help").output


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
    assert (result.exit_code, re.sub("Compiling .*\n", "", result.stderr)) == (0, "")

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
    def fail(file, *_):
        file["half"] = 1
        raise fault

    cells.write_h5ad("in.h5ad")
    (tmp_path / "out.h5ad").write_bytes(b"precious")
    monkeypatch.setattr("sc_sproga._io.atomic.write_element", fail)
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


def test_more_clusters_than_can_be_compared(run, cells, tmp_path, monkeypatch):
    for module in ("_cli.result", "_groups.grouping"):
        monkeypatch.setattr(f"sc_sproga.{module}.MOST_GROUPS", 20)
    cells.write_h5ad("in.h5ad")
    result = run("cluster in.h5ad -o out.h5ad -k 21")
    assert (result.exit_code, "Found 21 clusters" in result.output) == (0, True)
    result = run("cluster in.h5ad -o again.h5ad -k 21 --markers m.csv --labels l.csv")
    assert (result.exit_code, "Could not make m.csv" in result.stderr) == (1, True)
    assert ad.read_h5ad("again.h5ad").obs["sproga"].nunique() == 21
    assert (tmp_path / "l.csv").exists()


@pytest.mark.parametrize(
    ("broken", "exit_code"),
    [
        ("commands.print_summary", 0),
        ("result.Result.gene_table", 1),
        ("outputs.add_maps", 1),
    ],
)
def test_no_extra_costs_the_result(run, cells, tmp_path, monkeypatch, broken, exit_code):
    cells.write_h5ad("in.h5ad")
    monkeypatch.setattr(f"sc_sproga._cli.{broken}", lambda *_, **__: 1 / 0)
    result = run(
        "cluster in.h5ad -o out.h5ad --genes g.csv --splits s.csv" + " --umap" * ("maps" in broken)
    )
    assert (result.exit_code, "division by zero" in result.stderr) == (exit_code, True)
    assert same_partition(ad.read_h5ad("out.h5ad").obs["sproga"], cells.obs["type"])
    assert (tmp_path / "s.csv").exists()


def test_a_limit_on_the_size_of_files(run, tmp_path, cells):
    resource = pytest.importorskip("resource")
    cells.raw = cells.copy()
    cells.write_h5ad("in.h5ad")
    assert run("cluster in.h5ad -o first.h5ad").exit_code == 0
    size, usual = (
        (tmp_path / "first.h5ad").stat().st_size,
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    for limit, exit_code in ((size // 2, 1), (size + 10_000, 0)):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, usual[1]))
        try:
            result = run("cluster in.h5ad -o out.h5ad")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert (result.exit_code, result.stderr.count("\n")) == (exit_code, exit_code)
        assert len(list(tmp_path.iterdir())) == 3 - exit_code
    adata = ad.read_h5ad("out.h5ad")
    assert same_partition(adata.obs["sproga"], cells.obs["type"])
    assert np.array_equal(adata.raw.X, cells.X)


def test_the_command_is_the_three_calls(run):
    for seed in range(2):
        counts = make_counts(n_genes=2300, seed=seed)
        counts.var_names = [*counts.var_names[:-2], "MT-CO1", "IGKV3-20"]
        counts.obs["sproga_confidence"] = 0.5
        counts.write_h5ad(f"{seed}.h5ad")
    pd.DataFrame({"tube": ["a", "b"], "other": ["b", "a"], "arm": ["x", "y"]}).to_csv("s.csv")
    line = "cluster a=0.h5ad b=1.h5ad -o out.h5ad --metadata s.csv --max-mito 0.1 -r 2"
    assert "--join-on 'tube' or --join-on 'other'" in run(line).stderr
    output = run(f"{line} --join-on tube --batch-key sample").output
    assert "Pass --keep-receptors to keep them" in output
    adata = sc_sproga.read({"a": "0.h5ad", "b": "1.h5ad"}, metadata="s.csv", join_on="tube")
    sc_sproga.pp.prepare(adata, max_mito=0.1, batch_key="sample")
    with pytest.warns(UserWarning, match="Moved adata.obs.'sproga_confidence'"):
        sc_sproga.tl.sproga(adata, 2, batch_key="sample")
    written = ad.read_h5ad("out.h5ad").obs
    assert 300 < adata.n_obs < 480
    for column in ("sproga", "arm", "sproga_input_confidence"):
        assert written[column].to_dict() == adata.obs[column].to_dict()
