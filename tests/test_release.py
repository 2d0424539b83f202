"""What release 9ef8a3d offered. Later work may add to it, so nothing here is edited or removed."""

import inspect
from functools import reduce
from pathlib import Path

import click
import numpy as np
import pytest

import sc_sproga
from sc_sproga._cli import main

SIGNATURES = (Path(__file__).parent / "fixtures/signatures_9ef8a3d.txt").read_text().splitlines()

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
    for slot, expected in SLOTS.items():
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
