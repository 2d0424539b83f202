"""Each claim of the methods paragraph, beside a run where it would be false."""

import numpy as np
import pytest
import scanpy as sc

from helpers import make_counts, quiet
from sc_sproga import pp, tl
from sc_sproga._groups.grouping import Grouping
from sc_sproga._report.analysis import Analysis
from sc_sproga._report.methods import methods


def paragraph(prepare=None, run=None, then=None, condition=None):
    adata = make_counts((60, 50, 40))
    adata.var_names = [*adata.var_names[:-2], "MT-CO1", "IGKV3-20"]
    adata.obs["sample"], adata.obs["arm"] = (np.arange(150) % n for n in (6, 2))
    with quiet():
        pp.prepare(adata, **prepare or {})
        if "use_rep" in (run or {}):
            adata.obsm["X_mine"] = adata.X[:, :30]
        tl.sproga(adata, **run or {})
        if then:
            then(adata)
        return methods(Analysis.of(Grouping.checked(adata, "sproga", 1), condition))


@pytest.fixture(scope="module")
def paragraph_of():
    """Many claims are checked on the same few runs."""
    made = {}

    def lookup(steps):
        if repr(steps) not in made:
            made[repr(steps)] = paragraph(**steps)
        return made[repr(steps)]

    return lookup


def merge_by_hand(adata):
    adata.obs["sproga"] = adata.obs["sproga"].astype(str).replace("2", "1")


def prepare_again(adata):
    pp.prepare(adata, exclude="g1")


EXCLUDING = {"prepare": {"exclude": "g1"}}


@pytest.mark.parametrize(
    ("claim", "true_of", "false_of"),
    [
        ("gap of at most 0.0001", {}, {"run": {"max_iter": 1}}),
        ("did not converge", {"run": {"max_iter": 1}}, {}),
        ("excluded 1 feature (g1)", EXCLUDING, {"prepare": {"exclude": "nothing"}}),
        ("we excluded 1", EXCLUDING, EXCLUDING | {"run": {"use_rep": "X_mine"}}),
        ("we excluded 1", EXCLUDING, EXCLUDING | {"run": {"mask_var": None}}),
        ("we excluded 1", EXCLUDING, {"then": prepare_again}),
        ("receptors", {}, {"prepare": {"keep_receptors": True}}),
        ("fewer than 80 genes were removed", {"prepare": {"min_genes": 80}}, {}),
        ("over 1% mitochondrial counts", {"prepare": {"max_mito": 1}}, {}),
        ("log(1 + x)", {}, {"prepare": {"normalize": False}}),
        ("60 variable genes", {"prepare": {"n_top_genes": 60}}, {"prepare": {"features": "g*"}}),
        ("50 principal components", {}, {"run": {"use_rep": "X"}}),
        (
            "batch correction",
            {"run": {"batch_key": "sample"}},
            {"prepare": {"batch_key": "sample"}},
        ),
        ("within batches", {"run": {"batch_key": "sample"}}, {}),
        (
            "merged, giving 2 clusters",
            {"then": lambda adata: tl.annotate(adata, {"2": "1"})},
            {"then": lambda adata: tl.annotate(adata, {"2": "NK"})},
        ),
        (
            "split along the tree",
            {"then": lambda adata: tl.split(adata, "0")},
            {"then": lambda adata: (tl.split(adata, "0"), tl.cut(adata))},
        ),
        ("edited by hand", {"then": merge_by_hand}, {}),
        ("with the sample as the unit (n = 6)", {"condition": "arm"}, {}),
        ("did not shape them", {}, {"run": {"use_rep": "X"}}),
        ("longest tenth", {}, {"run": {"edge_filter": None}}),
        ("totals left out the 1 feature", EXCLUDING, {}),
    ],
)
def test_a_claim_is_made_only_where_it_is_true(paragraph_of, claim, true_of, false_of):
    text = paragraph_of(true_of)
    assert claim in text
    assert "arXiv:2006.12592" in text
    assert claim not in paragraph_of(false_of)


def test_its_steps_give_the_same_values_and_genes():
    counts = make_counts(n_genes=600)
    counts.var_names = [*counts.var_names[:-3], "MT-CO1", "MT-ND1", "IGKV3-20"]
    counts.X[2:, 500:560] = 0
    adata = pp.prepare(counts, exclude="MT-*", n_top_genes=100, copy=True)
    tl.sproga(adata)
    text = methods(Analysis.of(Grouping.checked(adata, "sproga")))
    for step in ("totals left out the 2", "fewer than 3 cells", '"seurat"', "1 V, D or J segment"):
        assert step in text

    totals = counts.X[:, ~counts.var_names.str.startswith("MT-")].sum(axis=1, keepdims=True)
    counts.X = np.log1p(counts.X / totals * np.median(totals))
    np.testing.assert_allclose(adata.X, counts.X, rtol=1e-5)
    candidates = counts[:, :-3].copy()
    with quiet():
        sc.pp.filter_genes(candidates, min_cells=3)
        sc.pp.highly_variable_genes(candidates, n_top_genes=100, flavor="seurat")
    ours, theirs = (set(a.var_names[a.var["highly_variable"]]) for a in (adata, candidates))
    assert ours == theirs
