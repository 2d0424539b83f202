"""Accuracy against published labels, with the preparation of the benchmarks."""

import numpy as np
import pytest
from sklearn.metrics import normalized_mutual_info_score

from benchmarks import accuracy, data
from helpers import ari, quiet
from sc_sproga import tl


@pytest.mark.usefixtures("data_folder")
def test_six_labelled_sets_against_leiden_and_kmeans():
    with quiet():
        sets = {name: data.prepared(name) for name in data.LABELLED}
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
