"""`sc-sproga report`, and what gets into a report."""

import warnings

import anndata as ad
import numpy as np
import pytest

from sc_sproga import get, pl, tl
from sc_sproga._io.atomic import write_h5ad
from sc_sproga.core import checks


@pytest.mark.parametrize("command", ["cluster in.h5ad -o out.h5ad", "report in.h5ad -o r.html"])
@pytest.mark.parametrize("pattern", ["^RP[LS", "RP[LS", "^RP(L|S", "g1,^RP[LS"])
def test_a_faulty_pattern_is_an_error(run, clustered, tmp_path, command, pattern):
    write_h5ad(clustered, tmp_path / "in.h5ad")
    result = run(f"{command} --exclude {pattern}")
    assert (result.exit_code, "is broken" in result.stderr) == (1, True)


def test_clusters_that_are_integers(run, clustered, tmp_path):
    clustered.obs["seurat_clusters"] = clustered.obs["type"].astype(np.int32)
    for table in (get.markers, get.clusters):
        assert table(clustered, "seurat_clusters").to_csv() == table(clustered, "type").to_csv()
    write_h5ad(clustered, tmp_path / "in.h5ad")
    result = run("report in.h5ad -o r.html --groupby seurat_clusters")
    assert (result.exit_code, result.stderr) == (0, "")
    pl.markers(clustered, "seurat_clusters", show=False)
    tl.merge(clustered, "seurat_clusters")
    assert clustered.obs["seurat_clusters"].dtype == np.int32


def test_only_our_warnings_are_kept_for_the_report(run, cells, monkeypatch):
    class PyparsingWarning(UserWarning, DeprecationWarning): ...

    def warn(_):
        warnings.warn("oneOf is deprecated", PyparsingWarning, stacklevel=1)
        warnings.warn("From a library", stacklevel=1)
        checks.warn("From us")

    cells.write_h5ad("in.h5ad")
    monkeypatch.setattr("sc_sproga._cli.commands.print_summary", warn)
    result = run("cluster in.h5ad -o out.h5ad")
    assert result.stderr.splitlines() == ["Warning: From a library", "Warning: From us"]
    assert list(ad.read_h5ad("out.h5ad").uns["sproga"]["warnings"]) == ["From us"]


def test_names_with_parents_and_parts(run, clustered, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr("sc_sproga._cli.commands.write_report", lambda a, *_, **__: shown.append(a))
    tl.split(clustered, "2")
    write_h5ad(clustered, tmp_path / "in.h5ad")
    (tmp_path / "names.csv").write_text(
        'cluster,name,parent\n"0,1",Plasma,Lymphoid\n1,Naive,lymphoid\n2,Myeloid,\n'
    )
    result = run("report in.h5ad -o r.html --names names.csv")
    assert (result.exit_code, "both 'Lymphoid' and 'lymphoid'" in result.stderr) == (0, True)
    parents = dict(shown[0].obs[["sproga", "sproga_parent"]].to_numpy())
    assert (parents["Plasma"], parents["2,0"]) == ("Lymphoid", "Myeloid")
