"""The code of the README and the manual, and each public function's example, run as written."""

import doctest
import inspect
import re
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import sc_sproga
from helpers import quiet, tenx_files, write_folder
from sc_sproga.datasets import _deng, _pbmc68k

ROOT = Path(__file__).parents[1]
PAGES = [
    "reading", "preparing", "clustering", "batches", "maps", "flags", "subtypes", "conditions",
    "report", "explore", "from_leiden",
]  # fmt: skip
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sc_sproga, *(getattr(sc_sproga, name) for name in sc_sproga.__all__))
    if inspect.ismodule(module)
    for name in module.__all__
    if callable(getattr(module, name)) and name not in ("Path", "Solution")
}


@pytest.fixture(scope="module")
def counts():
    """Scanpy's 700 cells as counts again, dealt into six samples of three donors."""
    cells = sc.datasets.pbmc68k_reduced()
    X = np.rint(np.expm1(cells.raw.X.toarray()) * cells.obs[["n_counts"]].to_numpy() / 1e4)
    obs = pd.DataFrame({"sample": np.resize(list("abcdef"), len(X))}, cells.obs_names)
    return ad.AnnData(X.astype(np.float32), obs, cells.raw.var[[]])


@pytest.fixture(scope="module")
def sheet():
    conditions = np.repeat(["control", "treated"], 3)
    return pd.DataFrame({"sample": [*"abcdef"], "condition": conditions, "donor": [*"xyzxyz"]})


@pytest.fixture(scope="module")
def study(counts, sheet):
    adata = counts.copy()
    adata.obs = adata.obs.join(sheet.set_index("sample"), on="sample").astype("category")
    sc_sproga.pp.prepare(adata)
    with quiet():
        sc.pp.pca(adata, key_added="X_pca")
        sc.pp.neighbors(adata)
    adata.obsm["X_umap"] = adata.obsm["X_pca"][:, :2].copy()
    sc_sproga.tl.sproga(adata, "auto")
    return adata


@pytest.fixture(autouse=True)
def _files(counts, sheet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    samples = {name: counts[counts.obs["sample"] == name] for name in sheet["sample"]}
    for folder in ("runs", "a"):
        Path(folder).mkdir()
    for name, cells in samples.items():
        write_folder(Path("runs", name), tenx_files(cells, new_layout=True))
    write_folder(Path("a/filtered_feature_bc_matrix"), tenx_files(samples["a"], new_layout=True))
    with ad.settings.override(allow_write_nullable_strings=True):
        ad.AnnData(samples["b"].X.copy(), samples["b"].obs[[]], counts.var).write_h5ad("b.h5ad")
    sheet.to_csv("samples.csv", index=False)


def run(page, **names):
    """All of a page's Python, block after block. Returns the names that it leaves."""
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)
    assert blocks
    with quiet():
        for block in blocks:
            exec(compile(block, page, "exec"), names)
    return names


def test_the_readme_ends_in_a_picture_of_the_clusters():
    adata = run("README.md")["adata"]
    assert 5 <= adata.obs["sproga"].nunique() <= 12
    drawn = plt.figure(plt.get_fignums()[0]).axes[0].collections[0].get_offsets()
    assert len(drawn) == adata.n_obs == 700


def test_the_quick_start_goes_from_folders_to_a_report():
    names = run("docs/quickstart.md")
    assert {"T", "cytotoxic"} < set(names["adata"].obs["sproga"])
    assert "Subtypes of T and NK" in Path("report.html").read_text("utf-8")


def test_the_recipe_names_new_cells(study):
    names = run("docs/names.md", adata=study.copy(), sc=sc, sc_sproga=sc_sproga)
    assert np.mean(names["predicted"] == names["new"].obs["sproga"]) > 0.85


def test_the_joint_problem_does_better_on_the_embryos(data_folder, monkeypatch):
    monkeypatch.setattr(_deng, "load", lambda *_: ad.read_h5ad(data_folder / "deng.h5ad"))
    names = run("docs/paper.md", sc=sc, sc_sproga=sc_sproga)
    assert names["scores"][1] > names["scores"][0] + 0.15
    assert names["solution"].converged


@pytest.mark.parametrize("page", PAGES)
def test_a_page_of_the_manual_runs(page, study):
    adata = study.copy()
    adata.obsm["X_pca_harmony"] = adata.obsm["X_pca"]
    run(f"docs/{page}.md", adata=adata, sc=sc, pd=pd, sc_sproga=sc_sproga)


def test_no_page_with_code_is_forgotten():
    pages = (ROOT / "docs").glob("*.md")
    with_code = {page.stem for page in pages if "```python" in page.read_text("utf-8")}
    assert with_code == {*PAGES, "quickstart", "names", "paper", "recipes"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_function_has_an_example_that_runs(name, study, monkeypatch):
    for module in (_deng, _pbmc68k):  # their downloads have tests of their own
        monkeypatch.setattr(module, "load", lambda *_: study)
    names = {"adata": study.copy(), "sc": sc, "sc_sproga": sc_sproga}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert any(f"{name}(" in example.source for example in test.examples)
    with quiet():
        assert not doctest.DocTestRunner(verbose=False).run(test).failed
