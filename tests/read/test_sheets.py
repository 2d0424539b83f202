"""A sheet gives each cell its true row or an error, never another row."""

import gzip
import warnings

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest

from helpers import make_counts, quiet, tenx_files, write_folder
from sc_sproga import pp, read
from sc_sproga._io import limits
from sc_sproga.core.machine import memory


def write_sample(adata, stem, kind):
    if kind == "folder":
        return write_folder(stem, tenx_files(adata, new_layout=True))
    path = stem.with_name(f"{stem.name}.{kind}")
    if kind == "h5ad":
        adata.write_h5ad(path)
    elif kind == "csv":
        adata.to_df().to_csv(path)
    else:
        with h5py.File(path, "w") as file:
            file["matrix"] = adata.X.T
            file["row_attrs/Gene"], file["col_attrs/CellID"] = (
                [*adata.var_names],
                [*adata.obs_names],
            )
    return path


def write_study(folder, names, kinds=None):
    return [
        write_sample(make_counts((6, 5), 20, seed), folder / name, kind)
        for seed, (name, kind) in enumerate(zip(names, kinds or ["h5ad"] * len(names), strict=True))
    ]


def by_sample(adata, column):
    return adata.obs.groupby("sample", observed=True)[column].first().to_dict()


def random_case(seed, folder):
    """The inputs, a sheet, each sample's true condition, and whether the header names samples."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 6)
    pool = [["1", "2", "3", "4", "5"], ["P1", "P14", "P141", "P4", "P41"], list("ABCDE")][seed % 3]
    names = list(rng.choice(pool, count, replace=False))
    stems = [f"GSM70{i}_{name}" for i, name in enumerate(names)] if seed % 6 == 1 else names
    paths = write_study(folder, stems, [*rng.choice(["h5ad", "csv", "loom", "folder"], count)])
    is_announced = rng.random() < 0.6
    header = rng.choice(["sample", "Sample ID", "sample_name"] if is_announced else ["id", "lib"])
    spell = [str, str.lower, lambda name: f" {name} ", lambda name: name.zfill(2 * name.isdigit())]
    columns = {header: [spell[rng.integers(4)](name) for name in names]}
    columns["condition"] = [f"of {stem}" for stem in stems]
    decoys = {
        "paired_with": np.roll(names, 1),
        "mouse": rng.permutation(count) + 1,
        "replicate": np.arange(count) % 2 + 1,
        "control_sample": [names[0]] * count,
    }
    columns |= {name: values for name, values in decoys.items() if rng.random() < 0.5}
    sheet = pd.DataFrame(columns)
    if rng.random() < 0.3:
        sheet = pd.concat([sheet.assign(fastq=f"L{lane}.fq") for lane in (1, 2)])
    sheet = sheet.iloc[rng.permutation(len(sheet)), rng.permutation(sheet.shape[1])]
    if rng.random() < 0.7:
        sheet.to_csv(folder / "sheet.txt", sep=rng.choice([",", ";", "\t"]), index=False)
        sheet = folder / "sheet.txt"
    return paths, sheet, str(header), is_announced


@pytest.mark.parametrize("seed", range(15))
def test_each_cell_gets_its_true_row_or_an_error(tmp_path, seed):
    paths, sheet, header, is_announced = random_case(seed, tmp_path)
    samples = read(paths).obs["sample"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            adata = read(paths, metadata=sheet)
        except ValueError as error:
            if is_announced or "join_on" not in str(error):
                raise
            adata = read(paths, metadata=sheet, join_on=header)
    assert adata.obs["sample"].equals(samples)
    assert adata.obs["condition"].tolist() == [f"of {name}" for name in samples]


def test_two_readings_are_both_named(tmp_path):
    paths = write_study(tmp_path, ["1", "2", "3"])
    sheet = pd.DataFrame({"mouse": [1, 2, 3], "tube": [3, 1, 2], "dose": [0.5, 1.5, 2.5]})
    with pytest.raises(ValueError, match="join_on='mouse' or join_on='tube'"):
        read(paths, metadata=sheet)
    assert by_sample(read(paths, metadata=sheet, join_on="tube"), "dose")["3"] == 0.5
    with pytest.raises(KeyError, match="'tubes' is no column"):
        read(paths, metadata=sheet, join_on="tubes")
    with pytest.raises(ValueError, match="Nothing in 'dose'"):
        read(paths, metadata=sheet, join_on="dose")


def test_a_decoy_does_not_stand_in_for_misspelled_samples(tmp_path):
    paths = write_study(tmp_path, ["A", "B"])
    sheet = pd.DataFrame({"sample": ["tumour A", "normal B"], "paired_with": ["B", "A"]})
    with pytest.raises(ValueError, match=r"'sample' of the metadata.*join_on='paired_with'"):
        read(paths, metadata=sheet)
    with pytest.warns(UserWarning, match="differs from the cells' own, which stays"):
        adata = read(paths, metadata=sheet.assign(file=["A.h5ad", "B.h5ad"]).iloc[:, [0, 2]])
    assert by_sample(adata, "sample_sheet") == {"A": "tumour A", "B": "normal B"}


def test_a_longer_name_does_not_lend_its_row(tmp_path):
    paths = write_study(tmp_path, ["GSM1_P14_counts", "GSM2_P52_counts"])
    sheet = pd.DataFrame({"group": ["severe", "healthy"]}, pd.Index(["P141", "P52"], name="sample"))
    with pytest.warns(UserWarning, match="'P141'|'GSM1_P14_counts'"):
        groups = by_sample(read(paths, metadata=sheet), "group")
    assert pd.isna(groups["GSM1_P14_counts"])
    assert groups["GSM2_P52_counts"] == "healthy"


def test_lanes_that_disagree(tmp_path):
    paths = write_study(tmp_path, ["a", "b"])
    sheet = pd.DataFrame(
        {"sample": list("aabb"), "sex": ["f", None, "m", "m"], "arm": list("xyzz")}
    )
    with pytest.warns(UserWarning, match="Left out the column.s. 'arm'"):
        adata = read(paths, metadata=sheet)
    assert (by_sample(adata, "sex"), "arm" in adata.obs) == ({"a": "f", "b": "m"}, False)
    with pytest.raises(ValueError, match="different rows for 'a'"):
        read(paths, metadata=sheet[["sample", "arm"]])


def test_the_inputs_own_samples(tmp_path):
    for seed in range(2):
        adata = make_counts((6, 6), 20, seed)
        adata.obs["sample"] = ["x", "y", "z"] * 4
        adata.write_h5ad(tmp_path / f"pool{seed}.h5ad")
    sheet = pd.DataFrame({"sample_id": ["z", "y", "x"], "age": [30, 20, 10]})
    for paths in (tmp_path / "pool0.h5ad", sorted(tmp_path.iterdir())):
        assert read(paths, metadata=sheet).obs["age"].tolist()[:12] == [10, 20, 30] * 4


def test_the_suffixes_of_barcodes(tmp_path):
    adata = make_counts((6, 6), 20)
    adata.obs_names = [f"AAACCCGGGT{'ACGT'[i // 3]}-{3 - i % 3}" for i in range(12)]
    adata.write_h5ad(path := tmp_path / "a.h5ad")
    sheet = pd.DataFrame({"sample_id": ["f", "b", "d"], "molecule_h5": ["1.h5", "2.h5", "3.h5"]})
    assert read(path, metadata=sheet).obs["sample"].tolist() == ["d", "b", "f"] * 4
    sheet = pd.DataFrame({"donor": ["f", "b", "d"], "well": [3, 2, 1]})
    with pytest.raises(ValueError, match="join_on='COLUMN=suffix'"):
        read(path, metadata=sheet)
    assert read(path, metadata=sheet, join_on="well=suffix").obs["donor"].tolist() == [*"fbd"] * 4


def test_a_barcode_does_not_take_the_row_of_another_sample(tmp_path):
    paths = write_study(tmp_path, ["a", "b"])
    cells = read(paths).obs[["sample", "barcode"]].astype(str).assign(depth=np.arange(22))
    cells.loc[cells["sample"] == "b", "sample"] = "c"
    with pytest.warns(UserWarning, match="11 "):
        depths = read(paths, metadata=cells.reset_index(drop=True)).obs["depth"]
    np.testing.assert_array_equal(depths, [*range(11), *[np.nan] * 11])


def test_an_archive_that_holds_too_much(tmp_path, monkeypatch):
    paths, sheet = write_study(tmp_path, ["a", "b"]), tmp_path / "sheet.csv.gz"
    monkeypatch.setattr(limits, "LONGEST_LINE", 2**21)
    sheet.write_bytes(gzip.compress(b"a," * 2**22))
    with pytest.raises(ValueError, match="longer than the limit of 2,097,152"):
        read(paths, metadata=sheet)
    monkeypatch.setattr(memory, "available", lambda: 10**8)
    sheet.write_bytes(gzip.compress(b"a,b\n" * 2**22))
    with pytest.raises(MemoryError, match="Reading this table needs"):
        read(paths, metadata=sheet)


def with_sheet(tmp_path, text, names="abc"):
    (tmp_path / "sheet.csv").write_text(text, "utf-8")
    return read(write_study(tmp_path, names), metadata=tmp_path / "sheet.csv")


@pytest.mark.parametrize("pair", [("Control", "control"), ("no drug", "no\xa0drug")])
def test_conditions_that_look_alike(tmp_path, pair):
    with pytest.warns(UserWarning, match="spell them alike"):
        with_sheet(tmp_path, "sample,arm\na,{}\nb,{}\nc,drug\n".format(*pair))


def test_values_decide_what_a_column_is(tmp_path):
    text = "sample,genotype,age_of_donor,day\na,WT,30.5,d14\nb,null,null,d7\nc,NA,41,d7\n"
    obs = with_sheet(tmp_path, text).obs.groupby("sample", observed=True).first()
    assert (obs["genotype"]["b"], pd.isna(obs["genotype"]["c"])) == ("null", True)
    np.testing.assert_array_equal(obs["age_of_donor"], [30.5, np.nan, 41])
    assert list(obs["day"].cat.categories) == ["d7", "d14"]


@pytest.mark.parametrize("layout", ["{}_cellbender_filtered", "{}/outs/multi/count/a", "x_{}_v2"])
def test_a_pipelines_words_around_the_names(tmp_path, layout):
    names = ["s1", "s10", "s2"]
    for name in names:
        (tmp_path / layout.format(name)).parent.mkdir(parents=True, exist_ok=True)
    paths = write_study(tmp_path, [layout.format(name) for name in names])
    sheet = pd.DataFrame({"sample": names[::-1], "arm": ["of s2", "of s10", "of s1"]})
    for header in ("sample", "tube"):
        arms = read(paths, metadata=sheet.rename(columns={"sample": header})).obs["arm"]
        assert list(arms[::11]) == ["of s1", "of s10", "of s2"]


def with_barcodes(folder, name, seed):
    adata = make_counts((8, 8), 20, seed)
    adata.obs_names = [f"AAACCCGGGT{a}{b}-1" for a in "ACGT" for b in "ACGT"]
    adata.obsm = {"spatial": np.full((16, 2), seed), "X_pca": np.zeros((16, 2))}
    return write_sample(adata, folder / name, "h5ad")


def test_seurats_barcodes_and_positions_in_space(tmp_path):
    paths = [with_barcodes(tmp_path, name, seed) for seed, name in enumerate("ab")]
    adata = read(paths)
    assert list(adata.obsm) == ["spatial"]
    assert adata.obsm["spatial"][:, 0].tolist() == [0] * 16 + [1] * 16
    cells = [f"{code[:-2]}_{1 + i // 16}" for i, code in enumerate(adata.obs["barcode"])]
    sheet = pd.DataFrame({"sample": np.repeat([*"ab"], 16), "number": range(32)}, cells)
    assert read(paths, metadata=sheet[::-1]).obs["number"].tolist() == list(range(32))
    with pytest.raises(ValueError, match="like 'a_AAACCCGGGTAA-1'"):
        read(paths, metadata=sheet.reset_index(drop=True))


def test_positions_without_a_header_whose_first_spot_is_off_the_tissue(tmp_path):
    path = with_barcodes(tmp_path, "a", 0)
    spots = ["TTTTTTTTTTTT-1", *read(path).obs_names]
    rows = [f"{spot},{int(i > 0)},{i},{2 * i}\n" for i, spot in enumerate(spots)]
    (sheet := tmp_path / "tissue_positions_list.csv").write_text("".join(rows))
    with pytest.raises(ValueError, match="Put a header above it"):
        read(path, metadata=sheet)


def test_an_expressed_gene_that_another_sample_does_not_list(tmp_path):
    a, b = (make_counts((6, 5), 20, seed) for seed in range(2))
    a.var_names = [*a.var_names[:-1], "CD79A"]
    paths = write_sample(a, tmp_path / "a", "csv"), write_sample(b[:, :-1], tmp_path / "b", "csv")
    with pytest.warns(UserWarning, match="1 gene that some inputs express.*'CD79A'"):
        read(paths)
    parts = dict(zip("ab", map(read, paths), strict=True))
    joined = ad.concat(parts, join="outer", fill_value=0, index_unique="-")
    assert joined[:, "CD79A"].X.sum() == a[:, "CD79A"].X.sum()


def test_faults_of_arguments_are_named(tmp_path):
    (path,) = write_study(tmp_path, ["a"])
    with pytest.raises(TypeError, match="feature_type takes one name"):
        read(path, feature_type=["Gene Expression"])
    with pytest.raises(ValueError, match="is broken"):
        pp.prepare(read(path), exclude="^RP[LS")


@pytest.mark.parametrize("kind", ["h5ad", "csv"])
def test_the_encoding_is_also_that_of_the_sheet(tmp_path, kind):
    (tmp_path / "sheet.csv").write_text("sample,city\na,Łódź\nb,Plzeň\n", "cp1250")
    paths = write_study(tmp_path, "ab", [kind] * 2)
    for inputs, cities in ((paths, {"Łódź", "Plzeň"}), ({"a": paths[0]}, {"Łódź"})):
        with quiet():
            adata = read(inputs, metadata=tmp_path / "sheet.csv", encoding="cp1250")
        assert set(adata.obs["city"]) == cities
