"""Two levels of names that always nest, and the slots that follow every change of labels."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sc_sproga
from helpers import embedded, labels, make_counts, nests, quiet, reloaded, same_partition, snapshot
from sc_sproga import get, pp, tl
from sc_sproga._groups.grouping import Grouping
from sc_sproga._report.analysis import Analysis
from sc_sproga._report.methods import methods
from sc_sproga._result.colors import colors_of
from sc_sproga._result.read import StoredResult


def parents(adata, key="sproga"):
    return dict(zip(labels(adata, key), labels(adata, f"{key}_parent"), strict=True))


def paragraph(adata):
    with quiet():
        return methods(Analysis.of(Grouping.checked(adata, "sproga", 1)))


def page_of(adata, folder):
    with quiet():
        sc_sproga.report(adata, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


def test_parents_move_no_cell(clustered):
    before, colors = labels(clustered), colors_of(clustered, "sproga")
    tl.annotate(clustered, {"1": "Vein"}, parents={"Endothelium": ["Vein", 3]})
    assert same_partition(labels(clustered), before)
    assert parents(clustered) == {"0": "0", "Vein": "Endothelium", "2": "2", "3": "Endothelium"}
    assert list(clustered.uns["sproga_colors"]) == list(colors.values())
    tl.split(clustered, "3")
    tl.split(clustered, "0")
    assert [parents(clustered)[name] for name in ("3,1", "0,1")] == ["Endothelium", "0"]
    tl.annotate(clustered, {"Endothelium": "Vessels", "2": "B"})
    assert set(labels(clustered, "sproga_parent")) == {"0", "Vessels", "B"}
    with pytest.warns(UserWarning, match="such as 'Vessels'"):
        tl.annotate(clustered, {}, parents={"Stroma": ["Vessels", "0"]})


def test_a_name_across_two_parents_is_its_own_parent(clustered):
    tl.subcluster(clustered, "0", n_clusters=2)
    tl.annotate(clustered, {"0,1": "cyto", "3": "cyto"})
    assert parents(clustered) == {"0,0": "0", "cyto": "cyto", "1": "1", "2": "2"}


@pytest.mark.parametrize("as_in_version_0_3", [False, True])
def test_clusters_that_are_divided_together_get_one_parent(clustered, as_in_version_0_3):
    before = clustered.obs["sproga"].copy()
    tl.subcluster(clustered, ["0", "1"], n_clusters=5)
    if as_in_version_0_3:
        before.iloc[np.flatnonzero(labels(clustered) == "0-1,0")[:2]] = ["0", "1"]
        clustered.obs["sproga_parent"] = before
    tl.annotate(clustered, {"0-1": "T"})
    assert {parents(clustered)[f"0-1,{part}"] for part in range(5)} == {"T"}


def test_a_name_with_two_meanings(clustered):
    tl.annotate(clustered, {"0": "B"}, parents={"B": ["0", "1"]})
    tl.annotate(clustered, {"B": "naive"})
    assert parents(clustered) == {"naive": "B", "1": "B", "2": "2", "3": "3"}
    with pytest.warns(UserWarning, match="give that name to each cluster"):
        tl.annotate(clustered, {"naive": "B"})
    tl.annotate(clustered, {"1": "B"})
    assert parents(clustered) == {"B": "B", "2": "2", "3": "3"}


def test_a_merger_by_hand_still_nests(clustered):
    tl.split(clustered, "0")
    clustered.obs["sproga"] = clustered.obs["sproga"].astype(str).replace("0,1", "1")
    tl.annotate(clustered, {})
    assert nests(labels(clustered), labels(clustered, "sproga_parent"))


def test_the_users_own_column_of_parents_is_kept(clustered):
    clustered.obs["sproga_parent"] = mine = np.arange(240)
    tl.cut(clustered)
    with pytest.warns(UserWarning, match="to 'sproga_input_parent'"):
        tl.split(clustered, "0")
    assert (clustered.obs["sproga_input_parent"] == mine).all()


def test_names_of_subtypes_and_parents_are_not_lost_without_a_word(clustered):
    tl.subcluster(clustered, "0", n_clusters=2)
    tl.annotate(clustered, {"0": "T"})
    with pytest.warns(UserWarning, match="such as 'T'"):
        tl.cut(clustered.copy())
    tl.annotate(clustered, {"0,0": "naive"})
    with pytest.warns(UserWarning, match="such as 'naive'"):
        tl.subcluster(clustered, "T", n_clusters=3)
    tl.subcluster(clustered, "T", n_clusters=2)
    tl.cut(clustered, key_added="other")
    with pytest.warns(UserWarning, match="such as 'T,0'"):
        tl.split(clustered, "0", key="other", key_added="sproga")


ROWS = [["0,0,1", "Treg", "T"], ["0,1", "CD8", "T"], ["1", "B", ""], ["2", "", "Myeloid"]]


@pytest.mark.parametrize("is_file", [False, True])
def test_a_table_makes_parts_as_repeated_splits_do(clustered, tmp_path, is_file):
    expected = tl.split(tl.split(clustered, "0", copy=True), "0,0", copy=True)
    names = {"0,0,1": "Treg", "0,1": "CD8", "1": "B"}
    tl.annotate(expected, names, parents={"T": ["0,0,1", "0,1"], "Myeloid": "2"})
    table = pd.DataFrame(ROWS, columns=["cluster", "name", "parent"])
    table.to_csv(tmp_path / "names.csv", index=False)
    tl.annotate(clustered, str(tmp_path / "names.csv") if is_file else table)
    pd.testing.assert_frame_equal(clustered.obs, expected.obs)
    assert clustered.uns["sproga_colors"] == expected.uns["sproga_colors"]
    assert parents(clustered) == {
        "0,0,0": "0", "Treg": "T", "CD8": "T", "B": "B", "2": "Myeloid", "3": "3",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,T\n1,B\n", {"0": "T", "1": "B"}),
        ("\ufeffMy names;;\r\nCell type;Cluster;n\r\nT, naive;0;5\r\n;1;3\r\n", {"0": "T, naive"}),
        (',cluster,name\n0,"2,0",NK\n1,1.0,B\n', {"2,0": "NK", "1": "B"}),
        ("0\tT", {"0": "T"}),
        ("0,naive\xa0T\n1,naive  T\n", {"0": "naive T", "1": "naive T"}),
        ("cluster,name\n0,T\n1,NA\n3,#N/A\n", {"0": "T"}),
        ("leiden,what\n0,T\n1,B\n", {"0": "T", "1": "B"}),
        ("cluster,name\n2,Myeloid\n", {"2": "Myeloid"}),
        ("cluster,name\n0,'-/-\n", {"0": "-/-"}),
        ("cluster,name,result\n0,NA,{identity}\n", {"0": "NA"}),
        ("cluster,name,result\n0,T,r0123456789ab\n", "another result"),
        ("7,NK\n0,T\n1,B\n", "names '7'"),
        ("cluster,name\n0,T\n0,B\n", "two names for cluster '0'"),
        ("cluster,name\n0,T\n9,B\n", "names '9', but the result has"),
        ('cluster,name\n"0,2",T\n', "splits in two give '0,0', '0,1'"),
        ('cluster,name\n"0,0",T\n"0,0,1",U\n', "both '0,0' and its parts"),
        ("cluster,name,parent\n0,T,a\n1,T,b\n", "under both 'a' and 'b'"),
        ("cluster,name,parent\n0,T,a\n1,B,T\n", "also the parent of other cells"),
        ("cluster,name,parent\n2,0,NK\n", "quotes around a label"),
        ("cluster,first,second\n0,T,B\n", "not clear which columns"),
        ("cluster,name\n0,T, naive\n", "put quotes"),
        ("a,b\nc,d\n", "No row"),
    ],
)
@pytest.mark.filterwarnings("ignore:The name .* has a slash")
def test_a_table_as_users_save_it(clustered, tmp_path, text, expected):
    tl.split(clustered, "2")
    identity = StoredResult.open(clustered[::-1].copy(), "sproga").identity
    (path := tmp_path / "names.csv").write_bytes(text.format(identity=identity).encode())
    if isinstance(expected, dict):
        named = tl.annotate(clustered, expected, copy=True)
        pd.testing.assert_frame_equal(tl.annotate(clustered, path, copy=True).obs, named.obs)
    else:
        before = snapshot(clustered)
        with pytest.raises(ValueError, match=expected):
            tl.annotate(clustered, path)
        assert snapshot(clustered) == before


def test_frames_with_numbers_gaps_and_an_index(clustered):
    expected = labels(tl.annotate(clustered, {"1": "B"}, copy=True)).tolist()
    table = pd.DataFrame({"cluster": [1, 0], "name": ["B", None]})
    for frame in (table, table.set_index("cluster"), table.astype({"cluster": float})[::-1]):
        assert labels(tl.annotate(clustered, frame, copy=True)).tolist() == expected


def test_the_methods_tell_the_edits_in_their_order(clustered):
    tl.annotate(clustered, {"2": "M", "3": "M"})
    tl.subcluster(clustered, "M", n_clusters=2)
    tl.split(clustered, "0", 3)
    text = paragraph(clustered[labels(clustered) != "1"].copy())
    steps = ["merged, giving 3", "M into 2", "split along the tree, giving 6", "kept 170, in 5"]
    places = [text.index(step) for step in steps]
    assert places == sorted(places)


def test_dropped_cells_are_counted():
    adata = pp.prepare(make_counts(), copy=True)
    tl.sproga(adata, "auto")
    assert "We removed" not in paragraph(adata)
    adata = adata[adata.obs["type"] != "3"].copy()
    for _ in range(2):
        pp.prepare(adata)
        tl.sproga(adata, "auto")
        assert "We removed 30 cells" in paragraph(adata)


@pytest.mark.parametrize("edit", [lambda a: tl.cut(a, n_clusters=4), lambda a: tl.split(a, "0")])
def test_the_warning_of_one_cluster_goes_with_it(edit, tmp_path):
    adata = embedded(np.random.default_rng(0).normal(size=(200, 10)))
    with pytest.warns(UserWarning, match="gives one cluster"):
        tl.sproga(adata, "auto")
    assert "gives one cluster" in adata.uns["sproga"]["warnings"][0]
    edit(adata)
    assert "gives one cluster" not in page_of(adata, tmp_path)


def test_twins_follow_the_clusters():
    rng, cells = np.random.default_rng(0), np.arange(600)
    types, batch = np.searchsorted([300, 500], cells, "right"), cells % 2
    X = rng.normal(size=(600, 10)) + 30 * np.eye(10)[types] + 12 * np.eye(10)[5 + batch]
    adata = embedded(X, types)
    adata.obs["batch"] = pd.Categorical(batch)
    tl.sproga(adata, "auto", batch_key="batch")
    before = adata.uns["sproga"]["twins"]["cluster"]
    assert set(before) == {0, 1, 2}
    named = tl.annotate(adata, {"0": "a", "1": "b", "2": "c"}, copy=True)
    assert list(named.uns["sproga"]["twins"]["cluster"]) == ["abc"[number] for number in before]
    tl.cut(adata, n_clusters=1)
    assert set(pd.DataFrame(adata.uns["sproga"]["twins"])["cluster"]) == {0}


def test_a_map_of_a_part_does_not_silently_replace_that_of_the_study(clustered):
    tl.umap(clustered)
    tl.sproga(clustered, n_clusters=2, restrict_to=("sproga", ["0"]))
    with pytest.warns(UserWarning, match="only the 90 cells.*key_added"):
        tl.umap(clustered, "sproga_R")
    tl.umap(clustered)
    tl.umap(clustered, "sproga_R", key_added="part")
    assert np.isfinite(clustered.obsm["X_umap"]).all()


def test_entries_that_we_do_not_know_are_kept(clustered):
    clustered.uns["sproga"]["mine"] = {"note": "first try"}
    tl.split(clustered, "0")
    assert clustered.uns["sproga"]["mine"] == {"note": "first try"}


def random_step(adata, key, rng):
    """The object and the key after one step, and the labels that the step was meant to change."""
    sizes = adata.obs[key].value_counts()
    names = sorted(sizes.index)
    in_tree = labels(adata, key)[adata.obsm[f"{key}_tree"][:, 0] >= 0]
    whole = [n for n in names if sizes[n] >= 25 and (in_tree == n).sum() == sizes[n]]
    some = rng.permutation(names)[:2].tolist()
    large = rng.permutation(whole)[: rng.integers(1, 3)].tolist()
    step = rng.choice(
        ["split", "subcluster", "restrict", "name", "parent", "merge", "cut", "subset"]
    )
    if step == "split" and large:
        tl.split(adata, large[0], key=key)
        return adata, key, large[:1]
    if step == "subcluster" and large:
        tl.subcluster(adata, large, n_clusters=2, key=key)
        return adata, key, large
    if step == "restrict" and large:
        tl.sproga(adata, n_clusters=2, restrict_to=(key, large), key_added=f"{key}R")
        return adata, f"{key}R", large
    if step == "name":
        tl.annotate(adata, {name: f"type {rng.integers(2)} of {len(names)}" for name in some}, key)
        return adata, key, some + [name for name in names if name.endswith(f"of {len(names)}")]
    if step == "parent":
        tl.annotate(adata, {}, key, parents={f"lineage {rng.integers(2)}": some})
    elif step == "merge" and len(names) > 1:
        tl.merge(adata, key, key_added=key)
        table = pd.DataFrame(adata.uns[key]["merged"])
        return adata, key, table["cluster"][table["cluster"] != table["into"]].tolist()
    elif step == "cut":
        tl.cut(adata, n_clusters=3, key=key)
        return adata, key, set(in_tree)
    elif step == "subset":
        adata = adata[rng.permutation(adata.n_obs)[: int(0.9 * adata.n_obs)]].copy()
    return adata, key, []


@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_the_six_tools(clustered, seed, tmp_path):
    adata, key, rng = clustered, "sproga", np.random.default_rng(seed)
    for step in range(8):
        before, colors = adata.obs[key].astype(str), colors_of(adata, key)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            adata, key, touched = random_step(adata, key, rng)
            saved = reloaded(adata, tmp_path / f"{step}.{'zarr' if step == 5 else 'h5ad'}")
            if adata.obs[key].nunique() > 1:
                pd.testing.assert_frame_equal(
                    get.splits(saved, key=key), get.splits(adata, key=key)
                )
                pd.testing.assert_frame_equal(get.clusters(saved, key), get.clusters(adata, key))
        after, before = adata.obs[key].astype(str), before[adata.obs_names]
        untouched = before[~before.isin(touched)]
        assert (after[untouched.index] == untouched).all()
        now = colors_of(adata, key)
        kept = set(untouched) - set(after[before.isin(touched)])
        assert {name: now[name] for name in kept} == {name: colors[name] for name in kept}
        if f"{key}_parent" in adata.obs:
            assert nests(after, labels(adata, f"{key}_parent"))
        adata = saved if step % 2 else adata
