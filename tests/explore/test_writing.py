"""What `explore` and its command write, and what they refuse."""

import json
import re
import zlib
from base64 import b64decode

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sc_sproga
from helpers import make_cells, reloaded, snapshot
from sc_sproga import get, tl
from sc_sproga._cli.explore import explore as command


def unpacked(text, dtype="u1"):
    return np.frombuffer(zlib.decompress(b64decode(text)), dtype)


def written(adata, folder, **options):
    """The study, and the values of single cells."""
    sc_sproga.explore(adata, path := folder / "page.html", **options)
    study, cells = re.findall(r'<script id="\w+".*?>(.*?)</script>', path.read_text("utf-8"))
    return json.loads(unpacked(study).tobytes()), json.loads(cells)


def test_the_order_of_the_cells_does_not_matter_and_adata_stays(clustered, tmp_path):
    tl.umap(clustered)
    before = snapshot(clustered)
    assert written(clustered, tmp_path) == written(clustered[::-1].copy(), tmp_path)
    assert snapshot(clustered) == before


def test_a_cluster_of_two_types_is_marked_and_one_of_a_single_type_is_not(cells, tmp_path):
    tl.sproga(cells, n_clusters=3)
    n_types = cells.obs.groupby("sproga", observed=True)["type"].nunique()
    nodes = [node for node in written(cells, tmp_path)[0]["nodes"] if node["round"] >= 0]
    marked = [node["label"] for node in nodes if node.get("isDistinct") or node.get("hasOwnGenes")]
    assert marked == list(n_types.index[n_types == 2])


def test_a_part_has_the_flags_that_it_gets_from_a_split(cells, tmp_path):
    tl.sproga(cells, n_clusters=2)
    pairs = 2 * cells.obs["type"].cat.codes + np.arange(len(cells)) % 2
    cells.obs["sample"] = pd.Categorical(pairs.astype(str))
    nodes = [node for node in written(cells, tmp_path)[0]["nodes"] if node["round"] == 1]
    shown = {node["label"]: "; ".join(map(": ".join, node["flags"])) for node in nodes}
    tl.split(cells, "0")
    tl.split(cells, "1")
    assert shown == get.clusters(cells)["flags"].to_dict()
    assert "of its parent" in " ".join(shown.values())


def test_a_sampled_page_keeps_its_small_clusters(tmp_path, monkeypatch):
    monkeypatch.setattr("sc_sproga._explore.cells._MOST_DRAWN", 400)
    monkeypatch.setattr("sc_sproga._explore.nodes._MOST_LEAVES", 4)
    monkeypatch.setattr("sc_sproga._explore.content._MOST_CHARACTERS", 20_000)
    adata = make_cells((1500, 480, 20))
    tl.sproga(adata, "auto")
    study, cells = written(adata, tmp_path)
    leaves = [node["label"] for node in study["nodes"] if not node["children"]]
    drawn, has_genes = unpacked(study["leafOfCell"], "<u2"), unpacked(cells["hasGenes"]) > 0
    assert has_genes.sum() < len(drawn) < 450
    assert (drawn == leaves.index("2")).sum() == 20
    assert np.mean(drawn[has_genes] == leaves.index("2")) > 0.05


def test_conditions_that_allow_no_test_still_show(clustered, tmp_path):
    clustered.obs["condition"] = pd.Categorical(np.resize(["a", "b"], len(clustered)))
    with pytest.warns(UserWarning, match="no p-values"):
        study = written(clustered, tmp_path, condition="condition")[0]
    assert np.sum(study["compositions"][0]["counts"], axis=0).tolist() == [120, 120]


def test_bad_arguments(cells, clustered, tmp_path):
    path, clustered.obs["barcode"] = tmp_path / "page.html", clustered.obs_names
    with pytest.raises(KeyError, match="holds no result"):
        sc_sproga.explore(cells, path)
    for argument in ("by", "condition"):
        with pytest.raises(KeyError, match=argument):
            sc_sproga.explore(clustered, path, **{argument: "missing"})
        with pytest.raises(ValueError, match="nearly every cell"):
            sc_sproga.explore(clustered, path, **{argument: "barcode"})
    assert not path.exists()
    with pytest.warns(UserWarning, match="no feature matches 'CD4'"):
        sc_sproga.explore(clustered, path, genes=["g1", "CD4"])


def test_the_command(clustered, tmp_path):
    reloaded(clustered, source := tmp_path / "study.h5ad")

    def run(*arguments):
        return CliRunner().invoke(command, [str(source), "-o", *map(str, arguments)])

    assert run(tmp_path / "page.html", "--by", "type", "--title", "Blood").exit_code == 0
    assert "<h1>Blood</h1>" in (tmp_path / "page.html").read_text("utf-8")
    assert "holds no result 'other'" in run(tmp_path / "page.html", "--key", "other").output
    assert "would be overwritten" in run(source).output
