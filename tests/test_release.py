"""What each release offered. Later work adds to it, and never removes."""

import inspect
from functools import reduce
from pathlib import Path

import anndata as ad
import click
import numpy as np
import pandas as pd
import pytest
from plot_checks import check_plot

import sc_sproga
from helpers import labels, reloaded
from sc_sproga._cli import main

FIXTURES = Path(__file__).parent / "fixtures"
SIGNATURES = [
    line
    for release in ("9ef8a3d", "257763c", "a17f654", "5599d50", "64957d0")
    for line in (FIXTURES / f"signatures_{release}.txt").read_text().splitlines()
]
# The labels that a release gave to cuts of its fixture, and of four in five of its cells.
CUTS, CUTS_OF_A17F654, CUTS_OF_5599D50, CUTS_OF_64957D0 = (
    pd.read_csv(FIXTURES / f"cuts_{release}.csv", index_col="cell", dtype=str)
    for release in ("257763c", "a17f654", "5599d50", "64957d0")
)

# `None` has taken the place of these defaults, and means the same in a first call.
NOW_NONE = {
    "pp.prepare": ("n_top_genes=2000", "keep_receptors=False"),
    "tl.sproga": ("n_top_genes=2000",),
}

# A command line, and the parameter and value that it stands for.
CLUSTER_FLAGS = {
    "-o b.h5ad": ("output", Path("b.h5ad")),
    "--output b.h5ad": ("output", Path("b.h5ad")),
    "--labels l.csv": ("labels", Path("l.csv")),
    "--genes g.csv": ("genes", Path("g.csv")),
    "--plots p": ("plots", Path("p")),
    "-r 0.5": ("resolution", 0.5),
    "--resolution 2": ("resolution", 2.0),
    "-k 3": ("n_clusters", 3),
    "--n-clusters 3": ("n_clusters", 3),
    "--n-genes 7": ("n_genes", 7),
    "--n-neighbors 9": ("n_neighbors", 9),
    "--min-cluster-size 4": ("min_cluster_size", 4),
    "--use-rep X": ("use_rep", "X"),
    "--key-added mine": ("key_added", "mine"),
    "--normalize": ("normalize", True),
    "--no-normalize": ("normalize", False),
    "--genes-in-rows": ("genes_in_rows", True),
    "--cells-in-rows": ("genes_in_rows", False),
    "--decimal ,": ("decimal", ","),
    "--decimal .": ("decimal", "."),
    "--genome hg19": ("genome", "hg19"),
    # From 257763c on.
    "-r auto": ("resolution", "auto"),
    "--splits s.csv": ("splits", Path("s.csv")),
    "--feature-type Peaks": ("feature_type", "Peaks"),
    "--min-counts 2.5": ("min_counts", 2.5),
    "--min-genes 200": ("min_genes", 200),
    "--gene-symbols name": ("gene_symbols", "name"),
    "--encoding cp1251": ("encoding", "cp1251"),
    # From a17f654 on.
    "--report r.html": ("report", Path("r.html")),
    "--markers m.csv": ("markers", Path("m.csv")),
    # From 5599d50 on.
    "--max-mito 12.5": ("max_mito", 12.5),
    "--condition disease": ("condition", "disease"),
    "--abundance a.csv": ("abundance", Path("a.csv")),
}

# The kind of each array or the keys of each mapping, after a run at a given λ.
SLOTS = {
    "obs/sproga": "O",
    "obs/sproga_attached": "b",
    "obsm/sproga_tree": "i",
    "var/sproga_candidate": "b",
    "var/sproga_selected": "b",
    "var/sproga_score": "f",
    "obsp/sproga_neighbors_connectivities": "f",
    "obsp/sproga_neighbors_distances": "f",
    "obsp/sproga_neighbors_unfiltered": "f",
    "uns/sproga": "format_version params gamma tree path solution",
    "uns/sproga/params": "lam gamma gene_weights n_pcs random_state norm solver tol max_iter",
    "uns/sproga/tree": "n_cells n_distinct heights height_starts split_gaps parents cross expected",
    "uns/sproga/path": "lams objectives n_clusters gaps n_iter trails trail_positions",
    "uns/sproga/solution": "lam objective gap n_iter converged history",
    "uns/sproga_neighbors": "connectivities_key distances_key params",
    "uns/sproga_neighbors/params": "n_neighbors method metric use_rep",
    "uns/dendrogram_sproga": "groupby linkage categories_ordered categories_idx_ordered "
    "dendrogram_info",
}
SLOTS_OF_257763C = {
    "obsm/sproga_pcs": "f",
    "uns/sproga/tree": "ranks n_large",
    "uns/sproga/graph": "key n_neighbors n_dimensions metric",
    "uns/sproga_neighbors/params": "recall",
}


def breaches(released, present):
    """How a call that fitted the signature `released` could fail or differ with `present`."""
    old, new = inspect.signature(released).parameters, inspect.signature(present).parameters
    for place, (name, before) in enumerate(old.items()):
        if name not in new:
            yield f"{name} is gone"
        elif new[name].default != before.default:
            yield f"{name} has another default"
        elif new[name].kind not in (before.kind, before.POSITIONAL_OR_KEYWORD):
            yield f"{name} is passed in another way"
        elif before.kind != before.KEYWORD_ONLY and list(new).index(name) != place:
            yield f"{name} has moved"
    for name in new.keys() - old.keys():
        if new[name].default is inspect.Parameter.empty:
            yield f"{name} is new and required"


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_signatures(line):
    name, _, parameters = line.partition("(")
    for default in NOW_NONE.get(name, ()):
        parameters = parameters.replace(default, default.partition("=")[0] + "=None")
    present = reduce(getattr, name.split("."), sc_sproga)
    assert list(breaches(eval(f"lambda {parameters[:-1]}: None"), present)) == []


@pytest.mark.parametrize(
    "present",
    [
        lambda a, b=1: None,
        lambda a, b=2, *, c=3: None,
        lambda a, *, b=1, c=3: None,
        lambda a, new=0, b=1, *, c=3: None,
        lambda a, b=1, *, c=3, new: None,
    ],
)
def test_each_kind_of_breach_is_noticed(present):
    assert len(list(breaches(lambda a, b=1, *, c=3: None, present))) == 1


def parsed(command, line):
    return main.commands[command].make_context(command, line.split()).params


@pytest.mark.parametrize("flag", CLUSTER_FLAGS)
def test_the_flags_of_cluster(flag):
    name, value = CLUSTER_FLAGS[flag]
    assert parsed("cluster", f". -o a.h5ad {flag}")[name] == value


def test_the_defaults_of_the_commands():
    defaults = {name: None for name, _ in CLUSTER_FLAGS.values()}
    defaults |= {"source": Path(), "output": Path("a.h5ad"), "key_added": "sproga"}
    assert parsed("cluster", ". -o a.h5ad").items() >= defaults.items()
    assert parsed("demo", "")["output"] == Path("sproga_demo.png")
    assert parsed("demo", "-o a.png") == parsed("demo", "--output a.png")
    for flag in ("-h", "--help", "--version"):
        with pytest.raises(click.exceptions.Exit):
            main.make_context("sc-sproga", [flag])


def test_the_documented_slots(cells):
    sc_sproga.tl.sproga(cells, lam=3.0)
    for slot, expected in (*SLOTS.items(), *SLOTS_OF_257763C.items()):
        attribute, *keys = slot.split("/")
        value = reduce(lambda mapping, key: mapping[key], keys, getattr(cells, attribute))
        if attribute == "uns":
            assert set(value) >= set(expected.split()), slot
        else:
            assert value.dtype.kind == expected, slot
    assert cells.obsm["sproga_tree"].shape == (cells.n_obs, 3)
    assert list(cells.obs["sproga"].cat.categories) == ["0", "1", "2", "3"]


def test_the_columns_of_the_tables(cells):
    tables = {
        "lam gamma n_clusters n_genes attached gap_statistic gap_error objective duality_gap "
        "n_iter chosen": sc_sproga.tl.grid(cells, [3.0], [0.0], n_references=2),
        "gene score selected explained high_in low_in": sc_sproga.get.genes(cells),
        "split lam left right gene score high_in mean_left mean_right": sc_sproga.get.genes(
            cells, per_split=True
        ),
        "split inside lam left right n_left n_right separation contact verdict genes_left "
        "genes_right type": sc_sproga.get.splits(cells, "type"),
    }
    for names, table in tables.items():
        assert list(table)[: len(names.split())] == names.split()
    assert set(cells.uns["sproga"]["grid"]) >= set(next(iter(tables)).split())


def test_the_attributes_of_the_estimator(cells):
    model = sc_sproga.ConvexClustering().fit(cells.X)
    shapes = {
        "labels_": (240,),
        "attached_": (240,),
        "n_clusters_": (),
        "cluster_centers_": (4, 120),
        "selected_": (120,),
        "feature_scores_": (120,),
        "gamma_": (),
        "linkage_": (239, 4),
        "n_iter_": (),
    }
    assert {name: np.shape(getattr(model, name)) for name in shapes} == shapes


@pytest.mark.parametrize("name", ["by", "batch_key", "exclude", "features", "join_on"])
def test_flags_that_can_be_repeated(name):
    flag = "--" + name.replace("_", "-")
    assert parsed("cluster", f". -o a.h5ad {flag} a {flag} b")[name] == ("a", "b")


def test_the_flags_of_a_study_and_of_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a=b.csv").touch()
    found = parsed("cluster", ". a=b.csv -o a.h5ad --metadata a=b.csv")
    assert (found["more_sources"], found["metadata"]) == ((Path("a=b.csv"),), Path("a=b.csv"))
    expected = {"source": Path(), "output": Path("r.html"), "key": "sproga", "gene_symbols": None}
    assert parsed("report", ". -o r.html").items() >= expected.items()
    expected |= {"key": "mine", "gene_symbols": "name"}
    found = parsed("report", ". --output r.html --key mine --gene-symbols name")
    assert found.items() >= expected.items()


@pytest.fixture(params=["h5ad", "zarr"])
def stored_by_257763c(request, tmp_path):
    """A run with "auto" on its own PCs, after a split and with names."""
    adata = ad.read_h5ad(FIXTURES / "format_1_257763c.h5ad")
    return adata if request.param == "h5ad" else reloaded(adata, tmp_path / "a.zarr")


@pytest.mark.filterwarnings("ignore:.*names.*key_added")
def test_a_result_of_257763c_keeps_its_cuts(stored_by_257763c):
    assert labels(stored_by_257763c).tolist() == CUTS["labels"].tolist()
    check_cuts(stored_by_257763c, CUTS.drop(columns="labels"))


def check_cuts(stored, cuts):
    for name, expected in cuts.items():
        argument, value = name.removeprefix("subset ").split("=")
        adata = stored[expected.notna().to_numpy()].copy()
        sc_sproga.tl.cut(adata, **{argument: eval(value)})
        assert labels(adata).tolist() == expected.dropna().tolist(), name


def test_a_result_of_257763c_opens_whole(stored_by_257763c):
    adata = stored_by_257763c
    assert {"early", "late", "B/Plasma"} < set(sc_sproga.get.genes(adata)["high_in"])
    assert (sc_sproga.get.splits(adata)["inside"] == "").sum() == 6
    for plot in ("tree", "path", "genes", "convergence"):
        check_plot(getattr(sc_sproga.pl, plot), adata)
    sc_sproga.tl.cut(adata, "auto", key_added="auto")
    assert (labels(adata, "auto") == labels(adata, "label")).all()
    sc_sproga.tl.split(adata, "early")
    assert (labels(adata) == CUTS["labels"])[CUTS["labels"] != "early"].all()


@pytest.fixture(params=["h5ad", "zarr"])
def stored_by_a17f654(request, tmp_path):
    """A run with `batch_key` and seven clusters, after `tl.merge` and `tl.confidence`."""
    adata = ad.read_h5ad(FIXTURES / "format_1_a17f654.h5ad")
    return adata if request.param == "h5ad" else reloaded(adata, tmp_path / "a.zarr")


def test_a_result_of_a17f654_keeps_its_cuts(stored_by_a17f654):
    for key, column in (("sproga", "labels"), ("sproga_merged", "merged")):
        assert labels(stored_by_a17f654, key).tolist() == CUTS_OF_A17F654[column].tolist()
    check_cuts(stored_by_a17f654, CUTS_OF_A17F654.drop(columns=["labels", "merged"]))


def test_a_result_of_a17f654_opens_whole(stored_by_a17f654, tmp_path):
    adata = stored_by_a17f654
    confidence = adata.obs["sproga_confidence"].copy()
    sc_sproga.tl.confidence(adata)
    np.testing.assert_allclose(adata.obs["sproga_confidence"], confidence, atol=1e-5)
    best = sc_sproga.get.markers(adata, "sproga_merged", 1)["gene"]
    assert [int(gene[1:]) // 8 for gene in best] == [0, 1, 2, 3]
    assert set(sc_sproga.get.clusters(adata, "sproga_merged")["verdict"]) == {"distinct"}
    sc_sproga.report(adata, tmp_path / "report.html", key="sproga_merged")
    assert best[0] in (tmp_path / "report.html").read_text()


def check_slots(new, old):
    def keys(mapping, above=""):
        for name, value in mapping.items():
            yield f"{above}{name}"
            yield from keys(value, f"{above}{name}/") if isinstance(value, dict) else ()

    for attribute in ("obs", "var", "layers", "obsm", "obsp", "uns"):
        assert set(keys(getattr(new, attribute))) >= set(keys(getattr(old, attribute)))


def test_the_slots_and_columns_of_a17f654(stored_by_a17f654):
    """A new run writes every slot that the release wrote for the same calls."""

    old = stored_by_a17f654
    new = ad.AnnData(old.X, old.obs[["label", "sample"]])
    sc_sproga.tl.sproga(new, n_clusters=7, batch_key="sample", n_pcs=12)
    sc_sproga.tl.merge(new, "sproga")
    for key in ("sproga", "sproga_merged"):
        sc_sproga.tl.confidence(new, key)
    check_slots(new, old)
    tables = {
        "cluster gene score logfoldchange share_inside share_outside": sc_sproga.get.markers(new),
        "n_cells markers nearest separation verdict stability label": sc_sproga.get.clusters(
            new, by="label", stability=True
        ),
    }
    for names, table in tables.items():
        assert list(table)[: len(names.split())] == names.split()


def test_the_flags_of_5599d50(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("n.csv").touch()
    found = parsed("cluster", "a=n.csv b=. -o a.h5ad --keep-receptors")
    assert (found["source"], found["more_sources"]) == (("a", Path("n.csv")), (("b", Path()),))
    assert found["keep_receptors"]
    assert not parsed("cluster", ". -o a.h5ad")["keep_receptors"]
    found = parsed("report", ". -o r.html --by a --by b --condition c --title t --names n.csv")
    expected = {"by": ("a", "b"), "condition": "c", "title": "t", "names": Path("n.csv")}
    assert found.items() >= expected.items()


@pytest.fixture(params=["h5ad", "zarr"])
def stored_by_5599d50(request, tmp_path):
    """Four files and a sheet, after the calls of `calls_of_5599d50`."""
    adata = ad.read_h5ad(FIXTURES / "format_1_5599d50.h5ad")
    return adata if request.param == "h5ad" else reloaded(adata, tmp_path / "a.zarr")


def calls_of_5599d50(adata):
    limits = {"min_genes": 58, "max_mito": 4}
    sc_sproga.pp.prepare(adata, batch_key="sample", exclude="^RP[LS]", n_top_genes=80, **limits)
    sc_sproga.tl.sproga(adata, "auto", batch_key="sample", n_pcs=10)


def test_a_result_of_5599d50_keeps_its_cuts(stored_by_5599d50):
    assert labels(stored_by_5599d50).tolist() == CUTS_OF_5599D50["labels"].tolist()
    check_cuts(stored_by_5599d50, CUTS_OF_5599D50.drop(columns="labels"))


def test_a_result_of_5599d50_opens_whole(stored_by_5599d50, tmp_path):
    with pytest.warns(UserWarning, match="only two samples"):
        sc_sproga.report(stored_by_5599d50, tmp_path / "report.html", condition="condition")
    page = (tmp_path / "report.html").read_text()
    for words in ("301 cells in 4 clusters", "(n = 94)", "median total", "80 variable genes"):
        assert words in page


def test_the_slots_and_columns_of_5599d50(stored_by_5599d50, tmp_path):
    old = stored_by_5599d50
    for name, obs in old.obs.groupby("sample", observed=True):
        counts = ad.AnnData(old[obs.index].layers["counts"].copy(), obs[["label"]], old.var[[]])
        reloaded(counts, tmp_path / f"{name}.h5ad")
    sheet = old.obs[["sample", "condition"]].drop_duplicates().reset_index(drop=True)
    new = sc_sproga.read(sorted(tmp_path.glob("*.h5ad")), metadata=sheet)
    calls_of_5599d50(new)
    check_slots(new, old)
    assert labels(new).tolist() == labels(old).tolist()
    with pytest.warns(UserWarning, match="only two samples"):
        abundance = sc_sproga.get.abundance(new, "condition")
    tables = {
        "cluster condition share share_reference logfoldchange logfoldchange_low "
        "logfoldchange_high pval pval_adj reference": abundance,
        "n_cells markers nearest separation verdict flags median_counts median_genes "
        "median_pct_mito share_damaged not_checked": sc_sproga.get.clusters(new),
    }
    for names, table in tables.items():
        assert list(table)[: len(names.split())] == names.split()


def test_the_flags_of_64957d0():
    found = parsed("cluster", ". -o a.h5ad --umap --subcluster --sample donor")
    assert (found["umap"], found["subcluster"], found["sample"]) == (True, True, "donor")
    found = parsed("cluster", ". -o a.h5ad")
    assert (found["umap"], found["subcluster"], found["sample"]) == (False, False, None)
    found = parsed("report", ". -o r.html --groupby mine --sample donor --exclude a --exclude b")
    expected = {"groupby": "mine", "sample": "donor", "exclude": ("a", "b")}
    assert found.items() >= expected.items()


@pytest.fixture(params=["h5ad", "zarr"])
def stored_by_64957d0(request, tmp_path):
    """Subtypes on two levels, names, a map and a restricted run, by `calls_of_64957d0`."""
    adata = ad.read_h5ad(FIXTURES / "format_1_64957d0.h5ad")
    return adata if request.param == "h5ad" else reloaded(adata, tmp_path / "a.zarr")


def calls_of_64957d0(adata):
    tl = sc_sproga.tl
    sc_sproga.pp.prepare(adata)
    tl.sproga(adata, "auto", n_pcs=10)
    tl.subcluster(adata, "0")
    tl.subcluster(adata, "0,1", n_clusters=2)
    tl.split(adata, "2")
    tl.annotate(adata, {"0": "T", "0,0": "naive", "1": "B"})
    tl.umap(adata)
    tl.sproga(adata, n_clusters=2, n_pcs=10, restrict_to=("sproga", ["B"]))


@pytest.mark.filterwarnings("ignore:.*names.*key_added")
def test_a_result_of_64957d0_keeps_its_cuts(stored_by_64957d0):
    adata, expected, tl = stored_by_64957d0, CUTS_OF_64957D0, sc_sproga.tl
    found = {
        "labels": labels(adata),
        "parents": labels(tl.annotate(adata, {}, copy=True), "sproga_parent"),
        "restricted": labels(adata, "sproga_R"),
        "restricted cut": labels(
            tl.cut(adata, n_clusters=3, key="sproga_R", copy=True), "sproga_R"
        ),
        "split": labels(tl.split(adata, "naive", 3, copy=True)),
    }
    for name, values in found.items():
        assert values.tolist() == expected[name].tolist(), name
    check_cuts(adata, expected.drop(columns=list(found)))


def test_a_result_of_64957d0_opens_whole(stored_by_64957d0, tmp_path):
    adata = stored_by_64957d0
    for key in ("sproga", "sproga_R"):
        table = sc_sproga.get.clusters(adata, key)
        assert table["verdict"][["naive", "0,1,0"]].tolist() == ["distinct", "gradient"]
        assert table["nearest"]["0,1,1"] == "0,1,0"
    splits = sc_sproga.get.splits(adata).query("inside == ''").set_index("left")
    assert splits["lam"].isna()[["2,0", "naive", "0,1,0"]].tolist() == [False, True, True]
    sc_sproga.report(adata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("360 cells in 6 clusters", "Subtypes of T", "T into 2", "stored layout X_umap"):
        assert words in page


def test_the_slots_of_64957d0():
    old = ad.read_h5ad(FIXTURES / "format_1_64957d0.h5ad")
    new = ad.AnnData(old.layers["counts"].copy(), old.obs[["type", "subtype"]], old.var[[]])
    new.var["highly_variable"] = old.var["highly_variable"]
    calls_of_64957d0(new)
    del old.uns["sproga_R"]["cut"]["names"]  # it was never documented
    check_slots(new, old)
    for slot in ("sproga_sub_pcs", "sproga_sub_parts"):
        assert new.obsm[slot].shape == old.obsm[slot].shape
