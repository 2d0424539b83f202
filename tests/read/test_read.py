"""`read`: its inputs, and which of them can be one study."""

from contextlib import nullcontext
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

from helpers import make_cells, make_counts, quiet, reloaded, tenx_files, write_folder
from sc_sproga import get, pp, read, tl
from sc_sproga._io.study.samples import find_samples


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(**samples):
    for name, adata in samples.items():
        adata.write_h5ad(f"{name}.h5ad")
    return [f"{name}.h5ad" for name in samples]


def test_a_path_a_list_and_names(tmp_path):
    a, b = written(a=make_counts(), b=make_counts(seed=1))
    assert "sample" not in read(a).obs
    assert set(read({"mine": a}).obs["sample"]) == {"mine"}
    assert list(read(iter([Path(a), b])).obs["sample"].cat.categories) == ["a", "b"]
    study = read({"y": a, 7: b})
    assert study.obs_names[[0, 240]].tolist() == ["y_c0", "7_c0"]
    for suffix in ("h5ad", "zarr"):
        inputs = pd.DataFrame(
            reloaded(study, tmp_path / f"s.{suffix}").uns["sproga_read"]["inputs"]
        )
        assert inputs[["sample", "n_cells"]].to_numpy().tolist() == [["y", 240], ["7", 240]]


@pytest.mark.parametrize(
    ("inputs", "options", "error", "message"),
    [
        ([], {}, ValueError, "inputs is empty"),
        ("nothing.h5", {}, FileNotFoundError, "no file or folder nothing.h5"),
        (ad.AnnData(np.ones((2, 2))), {}, TypeError, "path of a file, not AnnData"),
        ("a.h5ad", {"join_on": "x"}, ValueError, "column of metadata"),
        ("a.h5ad", {"decimal": ","}, ValueError, "^decimal is for tables"),
        ("a.h5ad", {"encoding": "elvish"}, ValueError, "no known encoding"),
        ("a.h5ad", {"feature_type": "Peaks"}, ValueError, "Leave out feature_type"),
    ],
)
def test_errors_name_pythons_arguments(inputs, options, error, message):
    written(a=make_counts())
    with pytest.raises(error, match=message):
        read(inputs, **options)


def test_the_same_cells_twice():
    cells = make_counts()
    write_folder(Path("raw"), tenx_files(cells))
    with pytest.raises(ValueError, match=r"raw and some\.h5ad hold the same cells: 30 "):
        read(["raw", *written(other=make_counts(seed=1), some=cells[:30, ::-1].copy())])


def test_names_that_went_through_r():
    ours, theirs = make_counts(), make_counts(seed=1)
    ours.var_names = ["HLA-DRA", "7SK", "ours", *ours.var_names[3:]]
    theirs.var_names = ["HLA.DRA", "X7SK", "theirs", *theirs.var_names[3:]]
    with pytest.warns(UserWarning, match="'ours', 'theirs'"):
        study = read(written(a=ours, b=theirs))
    assert np.array_equal(study[240:, ["HLA-DRA", "7SK"]].X, theirs.X[:, :2])
    assert list(study.uns["sproga_read"]["joined"]["genes_left_out"]) == ["ours", "theirs"]


def logarithms(seed, base=None, **scaling):
    adata = make_counts(seed=seed)
    adata.X[:3, -20:] = 5000  # outliers, which scaling makes high
    sc.pp.log1p(adata, base=base)
    if scaling:
        sc.pp.scale(adata, **scaling)
    return adata


def test_the_base_of_logarithms_is_kept():
    changes = []
    for base in (None, 2):
        study = read(written(a=logarithms(0, base), b=logarithms(1, base)))
        changes.append(get.markers(study, "type")["logfoldchange"])
    np.testing.assert_allclose(*changes, 1e-4)
    with pytest.raises(ValueError, match=r"to base 10, but a\.h5ad holds logarithms to base 2"):
        read(["a.h5ad", *written(c=logarithms(2, 10))])


@pytest.mark.parametrize("zero_center", [False, True])
def test_scaled_values_are_known_as_such(zero_center):
    paths = written(**{name: logarithms(ord(name), zero_center=zero_center) for name in "ab"})
    for adata in (read(paths[0]), read(paths)):
        before = adata.X.copy()
        pp.prepare(adata)
        assert adata.uns["sproga_prepare"]["values"] == {"kind": "scaled"}
        assert np.array_equal(adata.X, before)
        tl.sproga(adata)
    with pytest.raises(ValueError, match=r"holds scaled values, but plain\.h5ad holds log"):
        read([*written(plain=logarithms(5)), paths[0]])


def test_an_embedding_alone():
    adata = ad.AnnData(obs=make_cells().obs, obsm={"X_spectral": make_cells().X[:, :30]})
    way = r"AnnData\(adata.obsm\['X_spectral'\], obs=adata.obs\)"
    for step in (tl.sproga, pp.prepare, lambda adata: read(written(a=adata))):
        with pytest.raises(ValueError, match=way):
            step(adata)


def test_cells_that_are_numbered_in_each_field():
    table = make_counts().to_df()
    table.insert(0, "cell_ID", np.arange(240) % 80 + 1)
    table.insert(0, "fov", np.arange(240) // 80 + 1)
    table.to_csv("cosmx.csv", index=False)
    sheet = table[["cell_ID", "fov"]].assign(area=np.arange(240))[::-1].reset_index(drop=True)
    with pytest.warns(UserWarning, match="hold no expression"):
        adata = read("cosmx.csv", metadata=sheet)
    assert adata.obs_names[[0, 81]].tolist() == ["1_1", "2_2"]
    assert adata.obs["area"].tolist() == list(range(240))


def test_parses_sublibraries_keep_their_samples():
    for seed in range(2):
        files = tenx_files(make_counts((6, 6), 20, seed))
        rows = "".join(f"01_01_{i:02},{'xyz'[i % 3]}\n" for i in range(12))
        files["cell_metadata.csv"] = f"bc_wells,sample\n{rows}".encode()
        del files["barcodes.tsv"]
        write_folder(Path(f"lib{seed}"), files)
    adata = read(["lib0", "lib1"], metadata=pd.DataFrame({"sample": [*"zyx"], "age": [3, 2, 1]}))
    assert adata.obs[["sublibrary", "sample", "age"]].iloc[13].tolist() == ["lib1", "y", 2]


@pytest.mark.parametrize(
    "layout",
    [
        "outs/binned_outputs/square_008um/filtered_feature_bc_matrix.h5",
        "cell_feature_matrix.h5",
        "Solo.out/GeneFull_Ex50pAS/filtered/matrix.mtx",
    ],
)
def test_pipelines_folders_do_not_name_a_sample(layout):
    paths = [Path(name, layout) for name in ("s1", "s2")]
    for path in paths:
        path.parent.mkdir(parents=True)
        path.touch()
    assert list(find_samples(paths)) == ["s1", "s2"]


def test_a_geo_folder_with_other_files():
    Path("geo").mkdir()
    for name in ("GSM1_a", "GSM2_b"):
        for end in ("filtered_feature_bc_matrix.h5", "tissue_positions_list.csv.gz"):
            Path(f"geo/{name}_{end}").touch()
    assert {name: path.suffix for name, path in find_samples([Path("geo")]).items()} == {
        "GSM1_a": ".h5",
        "GSM2_b": ".h5",
    }


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("numbered_mice", "condition", ["control", "control", "treated"]),
        ("pairs_with_a_typo", "condition", ["tumour", "normal", "tumour", "normal"]),
        ("lanes", "condition", ["control", "knockout"]),
        ("geo_names", "group", ["mild", "severe", "healthy"]),
    ],
)
def test_the_shared_studies(data_folder, name, column, expected):
    folder = data_folder.parent / "cases" / "studies" / name
    if not folder.is_dir():
        pytest.skip("there is no folder cases/studies beside SC_SPROGA_DATA")
    with quiet():
        obs = read(sorted(folder.glob("*.h5")), metadata=folder / "sheet.csv").obs
    assert obs.drop_duplicates("sample")[column].tolist() == expected


@pytest.mark.parametrize(
    ("make", "n_genes", "has_pcs", "n_left"),
    [
        (make_cells, 17, False, 240),
        (make_counts, 17, True, 240),
        (make_cells, 120, True, 240),
        (make_cells, 120, False, 120),
        (make_counts, 17, False, 120),
    ],
)
def test_cells_of_zeros_stay_or_get_a_warning(make, n_genes, has_pcs, n_left):
    adata = make(n_genes=n_genes)
    if has_pcs:
        adata.obsm["X_pca"] = adata.X[:, :15].copy()
    adata.X[::2] = 0
    (path,) = written(a=adata)
    with pytest.warns(UserWarning, match="120 of 240 cells") if n_left < 240 else nullcontext():
        found = read(path)
    with quiet():
        pp.prepare(found)
    assert (found.n_obs, np.isfinite(found.X).all()) == (n_left, True)


def test_a_name_that_is_also_a_pattern():
    adata = make_counts()
    adata.var_names = ["CD4", "CD40", "CD44", "CD8+", *adata.var_names[4:]]

    def excluded(item):
        return list(
            pp.prepare(adata, exclude=item, copy=True).uns["sproga_prepare"]["genes"]["excluded"]
        )

    with pytest.warns(UserWarning, match=r"3 names: 'CD4', 'CD40', 'CD44'.* as '\^CD4\+'"):
        assert excluded("CD4+") == ["CD4", "CD40", "CD44"]
    assert excluded("^CD4+") == ["CD4", "CD40", "CD44"]
    assert excluded("CD4,CD8+") == ["CD4", "CD8+"]
