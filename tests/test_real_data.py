"""Accuracy against published labels, with the preparation of the benchmarks."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.metrics import normalized_mutual_info_score

import sc_sproga
from benchmarks import accuracy, batches, data, rare
from helpers import ari, quiet, tenx_files, write_folder
from sc_sproga import get, tl
from sc_sproga._cli import main
from sc_sproga.core.path import following


@pytest.fixture(scope="module")
def prepared(data_folder):
    with quiet():
        return {name: data.prepared(name) for name in (*data.LABELLED, *data.ONE_CELL_LINE)}


@pytest.fixture(scope="module")
def clustered_sets(prepared):
    return {name: tl.sproga(adata, copy=True) for name, adata in prepared.items()}


def test_no_crumbs_at_the_default(clustered_sets):
    for name, adata in clustered_sets.items():
        assert adata.obs["sproga"].nunique() <= 2 * len(set(data.leiden(adata))), name
    scores = [
        accuracy.score(adata.obs["label"], adata.obs["sproga"])
        for adata in map(clustered_sets.get, data.LABELLED)
    ]
    # Release 9ef8a3d had 0.567 and 0.746, with its crumbs.
    assert (np.mean(scores, axis=0)[:2] >= [0.567 - 0.015, 0.746 - 0.015]).all()
    pbmc = clustered_sets["pbmc3k"].obs
    assert accuracy.type_f1(pbmc["label"], pbmc["sproga"])[["Platelet", "DC"]].min() > 0.8


def test_the_accuracy_of_the_automatic_cut_wherever_the_path_starts(prepared, monkeypatch):
    def mean_scores(head_start):
        monkeypatch.setattr(following, "_HEAD_START", head_start)
        runs = (tl.sproga(prepared[name], "auto", copy=True).obs for name in data.LABELLED)
        return np.mean([accuracy.score(obs["label"], obs["sproga"])[:2] for obs in runs], axis=0)

    # A single start gives a mean ARI from 0.69 to 0.73, and a mean F1 from 0.765 to 0.78.
    scores = [mean_scores(start) for start in accuracy.HEAD_STARTS[::2]]
    assert (np.mean(scores, axis=0) >= [0.70, 0.765]).all()


def test_the_automatic_cut_of_one_cell_line_and_of_blood(clustered_sets):
    names = (*data.ONE_CELL_LINE, "pbmc3k")
    found = {name: accuracy.cut(clustered_sets[name], resolution="auto") for name in names}
    assert all(found[name].max() < 4 for name in data.ONE_CELL_LINE)
    types = accuracy.type_f1(clustered_sets["pbmc3k"].obs["label"], found["pbmc3k"])
    assert types[["B", "NK", "CD14+ Mono", "FCGR3A+ Mono", "DC", "Platelet"]].min() > 0.8


@pytest.mark.parametrize("name", ["jurkat_293t", "pbmc_3chem"])
def test_splits_between_samples_and_between_types(clustered_sets, name):
    table = get.splits(tl.cut(clustered_sets[name], "auto", copy=True), ["batch", "label"])
    by_batch, by_type = table[table["batch"] >= 0.75], table[table["label"] >= 0.9]
    assert len(by_batch)
    assert by_batch["label"].max() < 0.2
    assert by_type.index[0] == 0
    assert by_type["batch"].max() < 0.75


@pytest.mark.filterwarnings("ignore:The name .* has a slash")
def test_t_cells_split_from_nk_cells(clustered_sets):
    adata = tl.cut(clustered_sets["pbmc3k"], "auto", copy=True)
    majority = adata.obs.groupby("sproga", observed=True)["label"].agg(
        lambda types: types.mode()[0]
    )
    tl.annotate(
        adata, {name: "T/NK" for name, kind in majority.items() if kind[-2:] in (" T", "NK")}
    )
    tl.split(adata, "T/NK")
    assert accuracy.type_f1(adata.obs["label"], adata.obs["sproga"])["NK"] > 0.9


def test_six_labelled_sets_against_leiden_and_kmeans(prepared):
    sets = {name: prepared[name] for name in data.FIRST_SIX}
    scores = {name: accuracy.scores(adata) for name, adata in sets.items()}
    default, leiden, given, kmeans = np.mean(list(scores.values()), axis=0)
    assert default >= leiden + 0.03
    assert given >= kmeans + 0.05
    assert scores["deng"][2] >= 0.79
    assert accuracy.platelets(sets["pbmc3k"]) >= 0.85
    selected = sets["pbmc3k"].var["sproga_selected"]
    assert selected[accuracy.MARKERS].all()
    assert selected.sum() < 2000


@pytest.mark.usefixtures("data_folder")
def test_the_papers_deng_analysis_on_all_genes():
    adata = data.deng_as_in_the_paper()
    tl.sproga(adata, n_clusters=6, use_rep="X", mask_var=None, n_neighbors=10, edge_filter="global")
    assert adata.n_vars == 21_174 > adata.var["sproga_selected"].sum()
    assert adata.uns["sproga"]["solution"]["converged"]
    assert ari(adata.obs["label"], adata.obs["sproga"]) >= 0.791
    assert normalized_mutual_info_score(adata.obs["label"], adata.obs["sproga"]) >= 0.853


@pytest.mark.parametrize(
    ("name", "genes"),
    [
        (
            "pbmc3k",
            {
                "CD3D": " T",
                "LYZ": "CD14",
                "MS4A1": "B",
                "FCGR3A": "FCGR3A",
                "GNLY": "NK",
                "PPBP": "Plat",
            },
        ),
        (
            "baron_human",
            {"GCG": "alpha", "INS": "beta", "SST": "delta", "PPY": "gamma", "KRT19": "duct"},
        ),
    ],
)
def test_textbook_markers_are_among_the_ten_best(clustered_sets, name, genes):
    adata = tl.cut(clustered_sets[name], "auto", copy=True)
    types, table = (
        pd.crosstab(adata.obs["sproga"], adata.obs["label"]).idxmax(axis=1),
        get.markers(adata),
    )
    for gene, kind in genes.items():
        assert any(kind in found for found in types[table["cluster"][table["gene"] == gene]]), gene


def test_merging_leidens_clusters_and_confidence(clustered_sets):
    sets = [clustered_sets[name].copy() for name in data.LABELLED]
    before, after = np.mean([accuracy.merged_leiden(adata) for adata in sets], axis=0)
    assert after[0] >= before[0] + 0.12
    assert after[1] >= before[1]
    assert np.mean([accuracy.confidence_auroc(adata) for adata in sets]) >= 0.68


@pytest.mark.usefixtures("data_folder")
def test_platelets_survive_subsampling():
    with quiet():
        assert rare.platelets_kept(20) >= 17


def test_two_cell_lines_with_and_without_their_mixed_sample(prepared):
    jurkat = prepared["jurkat_293t"]
    assert batches.auto(jurkat, "batch").ari >= 0.85
    pure = batches.without_the_mixed_sample(jurkat)
    with pytest.warns(UserWarning, match="share no population"):
        tl.sproga(pure, "auto", batch_key="batch")
    assert pd.crosstab(pure.obs["sproga"], pure.obs["label"]).min(axis=1).sum() < 0.01 * pure.n_obs


def test_a_study_from_folders_in_python_as_in_the_command(data_folder, tmp_path):
    study = ad.read_h5ad(data_folder / "studies" / "combat_covid.h5ad")
    sheet = study.obs[["batch", "condition"]].drop_duplicates().rename(columns={"batch": "sample"})
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    folders = [
        write_folder(tmp_path / name, tenx_files(study[study.obs["batch"] == name], True))
        for name in sheet["sample"]
    ]
    flags = "-r", "auto", "--metadata", tmp_path / "sheet.csv", "-o", tmp_path / "out.h5ad"
    assert CliRunner().invoke(main, ["cluster", *map(str, (*folders, *flags))]).exit_code == 0
    adata = sc_sproga.read(folders, metadata=tmp_path / "sheet.csv")
    sc_sproga.pp.prepare(adata)
    sc_sproga.tl.sproga(adata, "auto")
    written = ad.read_h5ad(tmp_path / "out.h5ad")
    assert adata.obs["sproga"].to_dict() == written.obs["sproga"].to_dict()
    leaders = sc_sproga.get.markers(adata, n_genes=1)["gene"]
    assert not leaders.str.match("(IG[HKL]|TR[ABDG])V").any()
