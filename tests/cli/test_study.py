"""Several inputs, metadata, and the choice of features."""

import os
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from helpers import ari, make_counts, quiet, same_partition, tenx_files, write_folder
from sc_sproga import get, pp, read, tl
from sc_sproga._io import limits
from sc_sproga._io.study.samples import find_samples

FOLDER = "outs/filtered_feature_bc_matrix"
STUDY = f"01/{FOLDER} b.csv c.h5ad"


@pytest.fixture
def study(run):
    """Three samples with the same barcodes: by identifier and symbol, by symbol, by identifier."""
    samples = [make_counts(seed=seed) for seed in range(3)]
    Path("01/outs").mkdir(parents=True)
    write_folder(Path(f"01/{FOLDER}"), tenx_files(samples[0], new_layout=True))
    samples[1].to_df().iloc[:, :1:-1].assign(extra=1).to_csv("b.csv")
    last = samples[2].copy()
    last.var_names = [f"ENSG{k:011}.7" for k in range(120)]
    last[:, np.random.default_rng(0).permutation(120)].copy().write_h5ad("c.h5ad")
    return samples


def succeeds(run, line):
    result = run(f"cluster {line} -o out.h5ad")
    assert result.exit_code == 0, result.output
    with quiet():
        return ad.read_h5ad("out.h5ad"), result.output


def test_formats_and_orders_of_genes_may_differ(run, study):
    adata, output = succeeds(run, f"{STUDY} -r auto --batch-key sample --markers m.csv")
    assert "share 118 genes; 3 were not shared" in output
    assert np.array_equal(adata.to_df("counts"), np.vstack([sample.X[:, 2:] for sample in study]))
    assert adata.var_names.tolist() == study[0].var_names[2:].tolist()
    assert adata.obs["sample"].tolist() == ["01"] * 240 + ["b"] * 240 + ["c"] * 240
    assert adata.obs_names[[0, 240]].tolist() == ["01_c0", "b_c0"]
    assert same_partition(adata.obs["sproga"], pd.concat([sample.obs["type"] for sample in study]))
    pd.testing.assert_frame_equal(
        pd.read_csv("m.csv", dtype={"cluster": str}),
        get.markers(adata, rank_by="specificity"),
        check_dtype=False,
    )


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ([f"x/a/{FOLDER}.h5", f"x/b/{FOLDER}/matrix.mtx.gz"], ["a", "b"]),
        (
            ["S1_filtered_feature_bc_matrix.h5", "S2.Solo.out/Gene/filtered/matrix.mtx"],
            ["S1", "S2"],
        ),
        (["one/data.csv", "two/data.csv", "other.csv"], ["one_data", "two_data", "other"]),
        (["a.h5ad", "a.csv.gz"], ["a.h5ad", "a.csv.gz"]),
    ],
)
def test_samples_are_named_from_their_paths(tmp_path, paths, names):
    for path in paths:
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).touch()
    assert list(find_samples([tmp_path / path for path in paths])) == names


def test_samples_that_explain_the_splits_are_pointed_out(run, study):
    assert "--batch-key" not in succeeds(run, f"{STUDY} -r auto")[1]
    (study[1].to_df() * np.where(np.arange(120) > 60, 30, 1)).to_csv("b.csv")
    assert "pass --batch-key sample" in succeeds(run, f"{STUDY} -r auto")[1]


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_variable_genes_are_scanpys(run, batch_key):
    counts = make_counts(n_genes=2400)
    counts.obs["batch"] = pd.Categorical(np.arange(240) % 2)
    counts.X[::2, 300:400] *= 9
    counts.X = sparse.csr_matrix(counts.X)
    counts.write_h5ad("in.h5ad")
    adata, _ = succeeds(run, "in.h5ad" + " --batch-key batch" * bool(batch_key))
    with quiet():
        sc.pp.normalize_total(counts)
        sc.pp.log1p(counts)
        sc.pp.highly_variable_genes(counts, n_top_genes=2000, batch_key=batch_key, flavor="seurat")
    np.testing.assert_allclose(adata.to_df(), counts.to_df(), 1e-6)
    ours, theirs = adata.var["highly_variable"], counts.var["highly_variable"]
    assert (theirs & ~ours).sum() <= 1
    assert (ours.sum() > 2000) == bool(batch_key)  # the genes of states are added


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bad.csv", "Cannot read bad.csv: line 3"),
        ("mouse.csv", "mouse.csv and 01/"),
        ("logs.h5ad", "logs.h5ad holds logarithms"),
        ("empty.csv", "empty.csv: Only 0"),
        ("./b.csv", "same input"),
        ("--genome hg19", "not any of these inputs"),
        ("--batch-key donor", "--batch-key='donor' is not in"),
        ("--use-rep X_scVI", "in every input"),
        ("--metadata bad.csv", "No column of bad.csv names the samples"),
        ("--metadata bad.csv --labels bad.csv", "named twice"),
        ("--report link.html", "named twice"),
        ("--labels A.csv --markers a.csv", "named twice"),
        ("--features nothing", "matches none"),
        ("--exclude genes.txt", "no file genes.txt"),
        ("-o c.h5ad", "named twice"),
    ],
)
def test_one_bad_input_stops_the_command(run, study, line, message):
    Path("bad.csv").write_text("cell,a,b\nx,1,2\ny,3")
    study[0].to_df().rename(columns=str.upper).to_csv("mouse.csv")
    (study[0].to_df() * 0).to_csv("empty.csv")
    logarithms = study[0].copy()
    sc.pp.log1p(logarithms)
    logarithms.write_h5ad("logs.h5ad")
    os.link("b.csv", "link.html")  # as another case of letters is, on some file systems
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    result = run(f"cluster -o out.h5ad {STUDY} {line}")
    assert result.exit_code == 1
    assert message in result.stderr
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_the_limits_hold_for_the_sum(run, study, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 500)
    result = run(f"cluster {STUDY} -o out.h5ad")
    assert "c.h5ad: its header claims 240 cells beside the 480 of earlier" in result.stderr


@pytest.mark.parametrize(
    "text",
    [
        "sample,dose,donor\n01,0.5,007\nb,2,1.10\nd,3,x\n",
        "\ufeffMy study;;\r\n\r\ndonor;sample;dose\r\n007;01;0,5\r\n1.10; b ;2\r\nx;d;3\r\n;;\r\n",
        'dose\tdonor\n"01"\t0.5\t007\nb.csv\t2\t1.10\nd\tNA\tx',
    ],
)
def test_a_table_of_samples(run, study, text):
    Path("meta.csv").write_bytes(text.encode())
    adata, output = succeeds(run, f"{STUDY} --metadata meta.csv")
    rows = adata.obs.iloc[[0, 240, 480]]
    np.testing.assert_array_equal(rows["dose"], [0.5, 2, np.nan])
    assert rows["donor"].tolist()[:2] == ["007", "1.10"]
    assert "match no sample: 'd'" in output
    assert "have no row in meta.csv: 'c'" in output


@pytest.mark.parametrize("columns", [["cell"], ["sample", "barcode"]])
def test_a_table_of_cells(run, study, columns):
    with quiet():
        cells = read(STUDY.split()).obs.reset_index(names="cell")
    cells = cells[columns].assign(depth=np.arange(720), pool=np.arange(720) % 2)
    cells[::-1].to_csv("meta.csv", index=False)
    adata, _ = succeeds(run, f"{STUDY} --metadata meta.csv --batch-key pool")
    assert adata.obs["depth"].tolist() == list(range(720))


def test_barcodes_alone_cannot_tell_the_samples(run, study):
    study[0].obs.rename_axis("barcode").to_csv("meta.csv")
    assert (
        "occur in several samples" in run(f"cluster {STUDY} -o o.h5ad --metadata meta.csv").stderr
    )
    assert same_partition(
        succeeds(run, "b.csv --metadata meta.csv")[0].obs["type"], study[0].obs["type"]
    )


@pytest.fixture(scope="module")
def plain():
    adata = make_counts()
    adata.X = sparse.csr_matrix(adata.X)
    pp.prepare(adata)
    tl.sproga(adata)
    return adata


@pytest.mark.parametrize(
    "flags",
    [
        "--exclude MT-*",
        "--exclude ^mt-",
        "--exclude MT-[0-4]* --exclude MT-[5-9]*,MT-19",
        "--exclude list.txt",
        "--features g*",
    ],
)
def test_excluded_features_do_not_shape_the_clusters(run, plain, flags):
    table = make_counts().to_df()
    names = [f"MT-{k}" for k in range(20)]
    table[names] = np.outer(np.arange(240) % 2, np.full(20, 90))
    table.to_csv("in.csv")
    Path("list.txt").write_text("\r\n".join(names))
    adata, _ = succeeds(run, f"in.csv {flags}")
    assert np.array_equal(adata.obsm["sproga_tree"], plain.obsm["sproga_tree"])
    assert adata.n_vars == 140
    assert adata.var["sproga_candidate"].sum() == 120


def test_a_cytometers_own_columns(run):
    rng, types = np.random.default_rng(0), np.arange(600) % 3
    table = pd.DataFrame(rng.normal(1, 0.4, (600, 6)) + 3 * np.eye(6)[types]).add_prefix("CD")
    table.assign(Time=np.arange(600) * 90.5, **{"FSC-A": rng.uniform(1e4, 9e4, 600)}).to_csv(
        "in.csv"
    )
    assert "--exclude 'Time,FSC-A'" in succeeds(run, "in.csv -r auto")[1]
    adata, output = succeeds(run, "in.csv -r auto --exclude Time,FSC-A")
    assert ari(adata.obs["sproga"], types) == 1
    assert "Warning" not in output
