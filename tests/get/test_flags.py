"""The flags of `get.clusters`, on counts with one planted artefact of each kind."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from benchmarks import flags as benchmark
from helpers import embedded, quiet, snapshot
from sc_sproga import get, pl, pp, tl
from sc_sproga._cli import main
from sc_sproga.core.evidence.artefacts import find_groups_of_samples

KINDS = {
    "doublet": ["doublets"],
    "dying": ["mitochondrial", "one gene"],  # here all of it is one gene
    "debris": ["few genes"],
    "clone": ["one gene"],
    "tumour": ["one sample"],
}


def planted(seed=0):
    rng = np.random.default_rng(seed)
    a, b, c, tumour = rng.lognormal(-0.7, 1, 400) * np.where(rng.random((4, 400)) < 0.15, 6, 1)
    a[:2] = b[:2] = c[:2] = tumour[:2] = 6, 0.001  # a mitochondrial gene, and a light chain
    rates = {"a": a, "b": b, "c": c, "doublet": a + b, "between": (a + c) / 2, "tumour": tumour}
    rates |= {"dying": np.r_[200, b[1:]], "debris": c / 12, "clone": np.r_[6, 60, a[2:]]}
    kinds = np.repeat(list(rates), [300, 300, 300] + [60] * 6)
    samples = np.where(kinds == "tumour", 0, rng.integers(4, size=len(kinds)))
    obs = pd.DataFrame({"kind": kinds, "sample": samples.astype(str)}).rename(index=str)
    X = rng.poisson([rates[kind] for kind in kinds]).astype(np.float32)
    names = ["MT-CO1", "IGKV3-20", *(f"g{k}" for k in range(2, 400))]
    return ad.AnnData(X, obs, pd.DataFrame(index=names))


def kinds_of(table):
    return {
        name: [flag.partition(":")[0] for flag in text.split("; ")]
        for name, text in table["flags"].items()
        if text
    }


@pytest.mark.parametrize("seed", range(3))
def test_each_artefact_and_nothing_else(seed):
    adata = planted(seed)
    pp.prepare(adata, exclude="MT-*")
    before, table = snapshot(adata), get.clusters(adata, "kind")
    assert kinds_of(table) == KINDS
    assert {"a", "b"} <= set(table.loc["doublet", "flags"].split())
    assert table.loc["clone", "flags"].startswith("one gene: IGKV3-20 makes")
    expected = adata.obs.groupby("kind")[["total_counts", "n_genes_by_counts", "pct_counts_mt"]]
    np.testing.assert_allclose(table.filter(like="median_"), expected.median())
    assert set(table["not_checked"]) == {"unstable (stability was not measured)"}
    assert snapshot(adata) == before


def test_what_the_values_do_not_allow_is_said():
    adata = planted()
    pp.prepare(adata)
    del adata.layers["counts"]
    assert kinds_of(get.clusters(adata, "kind")) == KINDS  # the totals are still there
    adata.obs = adata.obs[["kind"]]
    table = get.clusters(adata[:, 1:].copy(), "kind")
    assert kinds_of(table) == {"debris": ["few genes"], "clone": ["one gene"]}
    for words in ("doublets (no counts)", "(no mitochondrial genes)", "(fewer than three samples)"):
        assert words in table["not_checked"].iloc[0]
    types = np.arange(200) % 2
    cytometry = embedded(np.random.default_rng(0).random((200, 8)) + 3 * np.eye(8)[types], types)
    table = get.clusters(cytometry, "type")
    assert not kinds_of(table)
    assert "few genes, one gene (the values are a cytometer's" in table["not_checked"].iloc[0]


def test_damaged_cells_among_sound_ones():
    adata = planted()
    adata.obs["kind"] = adata.obs["kind"].replace({"dying": "b", "debris": "c"})
    pp.prepare(adata)
    with pytest.warns(UserWarning, match=r"120 cells \(9.5%\) look damaged.*By sample: "):
        table = get.clusters(adata, "kind")
    np.testing.assert_allclose(table["share_damaged"][["a", "b", "c"]], [0, 1 / 6, 1 / 6])


def test_one_cell_no_counts_two_clusters_and_a_column_of_our_name():
    adata = planted()[:600].copy()
    adata.X[-5:] = 0
    pp.prepare(adata)
    adata.obs["flags"] = "mine"
    table = get.clusters(adata, "kind", by="flags")
    assert (set(table["flags"]), set(table["cluster_flags"])) == ({"mine 100%"}, {""})
    adata.obs["kind"] = ["single", *adata.obs["kind"][1:-5], *["empty"] * 5]
    assert kinds_of(get.clusters(adata, "kind")) == {"empty": ["few genes"]}


def subtypes_of_one_lineage():
    """Beside a type with few genes and many mitochondrial counts, which sets the study's limits."""
    rng = np.random.default_rng(0)
    sound = np.r_[8, 8, 150, rng.lognormal(-0.7, 1, 397)]
    rates = {"sound": sound, "nuclei": sound * np.r_[1, 2.5, 0.25, [1] * 397]}
    rates |= {"leaky": sound * np.r_[5, [1] * 399], "thin": sound / 5, "donors": sound}
    rates["other"] = np.r_[10, 2, 40, rng.lognormal(-2, 1, 397)]
    kinds = np.repeat(list(rates), [300, 40, 40, 40, 100, 700])
    samples = rng.integers(2, size=len(kinds)) + 2 * (kinds == "donors")
    obs = pd.DataFrame({"kind": kinds, "sample": samples.astype(str)}).rename(index=str)
    X = rng.poisson([rates[kind] for kind in kinds]).astype(np.float32)
    names = ["MT-CO1", "Malat1", "Rpl13a", *(f"g{k}" for k in range(3, 400))]
    return pp.prepare(ad.AnnData(X, obs, pd.DataFrame(index=names)), copy=True)


def test_subtypes_are_judged_against_their_siblings():
    def kinds(adata):
        found = kinds_of(get.clusters(adata, "kind")).items()
        return {(name, kind) for name, flags in found for kind in flags if kind != "one gene"}

    adata = subtypes_of_one_lineage()
    assert kinds(adata) == {("nuclei", "stripped nuclei")}
    adata.obs["kind_parent"] = adata.obs["kind"].astype(str).eq("other").astype(str)
    expected = {
        ("nuclei", "stripped nuclei"),
        ("leaky", "mitochondrial"),
        ("thin", "few genes"),
        *((name, "groups of samples") for name in ("donors", "sound", "nuclei", "leaky", "thin")),
    }
    assert kinds(adata) == expected
    assert (
        "100% of its parent in '2', '3', and 0%" in get.clusters(adata, "kind")["flags"]["donors"]
    )
    del adata.layers["counts"]
    assert kinds(adata) == expected


def test_mixed_subtypes_and_a_state_of_some_patients_are_no_groups_of_samples():
    assert not find_groups_of_samples(np.array([[100, 100, 50, 50], [0, 0, 50, 50]]))
    in_tiny_samples = np.random.default_rng(0).binomial(2, 0.5, 200)
    assert not find_groups_of_samples(np.array([in_tiny_samples, 2 - in_tiny_samples]))


def test_an_arbitrary_group_is_unstable(cells):
    cells.obs["group"] = np.where(np.arange(240) % 12, cells.obs["type"].astype(str), "arbitrary")
    assert kinds_of(get.clusters(cells, "group", stability=True)) == {"arbitrary": ["unstable"]}


def test_flags_are_shown_wherever_clusters_are_listed(tmp_path):
    planted().write_h5ad(path := tmp_path / "a.h5ad")
    line = f"cluster {path} -r auto -o {path} --report {tmp_path}/r.html"
    assert "! mitochondrial: " in CliRunner().invoke(main, line.split()).stdout
    assert "mitochondrial</strong>" in (tmp_path / "r.html").read_text()
    texts = {text.get_text() for text in pl.tree(ad.read_h5ad(path), show=False).texts}
    assert {"! doublets", "! mitochondrial, one gene", "! one sample"} <= texts


def test_markers_for_a_figure(cells):
    table = get.markers(cells, "type", 5, exclude=["g?", "^g1[0-4]$"])
    assert set(table.query("cluster == '1'")["gene"]) == {f"g{k}" for k in range(15, 20)}
    assert table["gene"].str.len().min() == 3
    for options, shown in (
        ({"genes": {"first": ["g3", "g1"], "last": "g35"}}, ["g3", "g1", "g35"]),
        ({"n_genes": 1, "exclude": r"^g(?!(0|10|20|30)$)"}, ["g0", "g10", "g20", "g30"]),
    ):
        ax = pl.markers(cells, "type", show=False, **options)
        assert [tick.get_text() for tick in ax.get_xticklabels()] == shown
    with pytest.raises(KeyError, match="nothing"):
        pl.markers(cells, "type", genes=["nothing"])


def test_real_cells(data_folder):
    adata = ad.read_h5ad(data_folder / "pbmc3k.h5ad")
    with quiet():
        table = benchmark.flagged(benchmark.spoiled(adata))
    damaged = table[table["damaged"] > 0.5]
    assert len(damaged)
    assert damaged["flags"].str.contains(benchmark.DAMAGE).all()
    pp.prepare(adata)
    tl.sproga(adata, "auto")
    table = get.clusters(adata, "label")
    assert not table["flags"].str.contains("doublets|one gene").any()
    assert table.loc["B", "nearest"].endswith(" T")
