"""The report, as a file and in a browser."""

import re
import shutil
from html.parser import HTMLParser

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.font_manager import fontManager

import sc_sproga
from helpers import FORMAT_1, labels, make_cells, snapshot
from sc_sproga import get, pl, tl
from sc_sproga._cli import main
from sc_sproga._report import layout

HOSTILE = '<script>alert("x")</script>$^^$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def reported(adata, tmp_path, **options):
    before = snapshot(adata)
    sc_sproga.report(adata, tmp_path / "report.html", **options)
    assert snapshot(adata) == before
    return Page(tmp_path / "report.html")


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    adata, folder = make_cells(), tmp_path_factory.mktemp("report")
    adata.var_names = [HOSTILE + name for name in adata.var_names]
    adata.obs["sample"] = np.array([HOSTILE, "肝臓", *"abcd"])[np.arange(240) % 6]
    adata.obs["arm"] = np.where(np.arange(240) % 2, HOSTILE + "!", "control")
    (folder / "names.csv").write_text("cluster,name\n3,<iframe>\n")
    adata.write_h5ad(folder / "in.h5ad")
    lines = (
        f"cluster {folder}/in.h5ad -o {folder}/out.h5ad --batch-key sample --exclude <b> "
        f"--condition arm --by type --abundance {folder}/shares.csv",
        f"report {folder}/out.h5ad -o {folder}/report.html --title <b> --names {folder}/names.csv",
    )
    for line in lines:
        assert CliRunner().invoke(main, line.split(), catch_exceptions=False).exit_code == 0
    return folder


def test_what_it_holds_and_that_text_stays_text(hostile):
    page, adata = Page(hostile / "report.html"), ad.read_h5ad(hostile / "out.h5ad")
    text = " ".join(page.texts)
    assert not {"script", "b", "iframe"} & set(page.tags)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert page.tags.count("img") == 7
    assert {
        HOSTILE,
        "肝臓",
        "<b>",
        "<iframe>",
        "type",
        *get.clusters(adata, n_genes=6)["markers"],
    } <= set(page.texts)
    for words in ("Read 240 cells", "no feature matches '<b>'", "corrected for 6 batches", "Zhou"):
        assert words in text
    assert pd.read_csv(hostile / "shares.csv").shape == get.abundance(adata, "arm").shape
    html = (hostile / "report.html").read_text("utf-8")
    order = [
        "found",
        "map",
        "clusters",
        "conditions",
        "samples",
        "quality",
        "tree",
        "methods",
        "done",
    ]
    assert re.findall(r'id="(\w+)"', html) == order
    assert html.index('class="warning"') < html.index('id="found"')


@pytest.mark.parametrize("width", [1280, 375])
def test_in_a_browser(hostile, width):
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("there is no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    address, requests = (hostile / "report.html").as_uri(), []
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser)
        page = chromium.new_page(
            viewport={"width": width, "height": 800}, java_script_enabled=False
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert HOSTILE in page.inner_text("table")
        chromium.close()
    assert [url for url in requests if not url.startswith("data:")] == [address]


@pytest.mark.parametrize("n_clusters", [1, 150])
def test_one_cluster_and_many(pbmc, tmp_path, n_clusters):
    tl.sproga(pbmc, n_clusters=n_clusters)
    assert reported(pbmc, tmp_path).tags.count("tr") == (151 if n_clusters > 1 else 0)
    assert (tmp_path / "report.html").stat().st_size < 10**7


def test_named_split_subsetted_restricted_and_old_results(clustered, tmp_path):
    tl.sproga(clustered, restrict_to=("type", ["0", "1"]))
    assert "240 cells in 4 clusters" in " ".join(
        reported(clustered, tmp_path, key="sproga_R").texts
    )
    tl.split(clustered, "0")
    tl.annotate(clustered, {"1": "NK"})
    page = reported(clustered[labels(clustered) != "2"].copy(), tmp_path, by="type")
    assert {"0,0", "NK", "gradient"} <= set(page.texts)
    assert "cut down to the 190" in " ".join(page.texts)
    assert "version not recorded" in " ".join(reported(ad.read_h5ad(FORMAT_1), tmp_path).texts)


def test_a_lineage_that_rises_and_a_subtype_that_falls_within_it(tmp_path):
    rng, adata = np.random.default_rng(0), make_cells()
    adata.var["feature_name"] = [f"SYMBOL{k}" for k in range(adata.n_vars)]
    sizes = rng.poisson(np.repeat([[60, 60, 200, 200], [240, 80, 200, 200]], 4, axis=0))
    pools = [np.flatnonzero(labels(adata, "type") == name) for name in "0123"]
    cells = [rng.choice(pools[kind], size) for row in sizes for kind, size in enumerate(row)]
    samples, cells = np.repeat(np.arange(8), sizes.sum(axis=1)), np.concatenate(cells)
    types = labels(adata, "type")[cells]
    obs = {"type": types, "type_parent": np.where(types < "2", "<T>", types), "sample": samples}
    obs = pd.DataFrame(obs | {"arm": np.where(samples < 4, "control", "ill")}).rename(index=str)
    X = adata.X[cells] + rng.normal(0, 0.3, (len(cells), adata.n_vars))
    adata = ad.AnnData(X, obs.astype(str).astype("category"), adata.var)
    text = " ".join(reported(adata, tmp_path, groupby="type", condition="arm").texts)
    lineage = re.search(r"Shares of lineages that differ.*?<T> \(([\d.]+)% against ([\d.]+)%", text)
    subtype = re.search(
        r"within their parent.*?subtype 1 \(([\d.]+)% of <T> against ([\d.]+)%", text
    )
    np.testing.assert_allclose(
        np.r_[lineage.groups(), subtype.groups()].astype(float), [44, 23, 25, 50], atol=4
    )
    assert "Subtypes of <T>" in text
    assert "SYMBOL1" in text
    assert re.search(r"\d+% in sample \d, and the rest in 5 others", text)
    ax = pl.markers(adata, "type", show=False)
    assert [each.get_text().strip() for each in ax.texts] == ["<T>"]


def test_the_warnings_of_a_run_in_python(cells, tmp_path):
    cells.obsm["X_scVI"] = cells.X[:, :10] - 1
    with pytest.warns(UserWarning, match="X_scVI"):
        tl.sproga(cells)
    assert "use_rep='X_scVI'" in " ".join(reported(cells, tmp_path).texts)


def test_a_sampled_map_keeps_small_clusters(monkeypatch):
    monkeypatch.setattr(layout, "_MOST_DRAWN", 1000)
    clusters = np.repeat([0, 1, 2], [50_000, 60, 7])
    points = np.random.default_rng(0).normal(size=(len(clusters), 2))
    cells = layout.drawn(points, np.arange(len(clusters)), clusters, "umap", "").cells
    assert np.bincount(clusters[np.unique(cells)]).tolist() == [999, 20, 7]


def test_the_command_needs_a_result_and_spares_it(cells, tmp_path):
    cells.write_h5ad(path := tmp_path / "in.h5ad")
    for output, message in ((tmp_path / "a.html", "holds no result"), (path, "named twice")):
        result = CliRunner().invoke(main, ["report", str(path), "-o", str(output)])
        assert (result.exit_code, message in result.stderr) == (1, True)


def test_the_callers_style_is_ignored(clustered, tmp_path):
    sc_sproga.report(clustered, tmp_path / "a.html", title="t")
    with plt.style.context("dark_background"):
        sc_sproga.report(clustered, tmp_path / "b.html", title="t")
        assert plt.rcParams["text.color"] == "white"
    assert (tmp_path / "a.html").read_text() == (tmp_path / "b.html").read_text()


def test_only_marks_that_are_drawn_are_explained(clustered, tmp_path):
    clustered.obs["coin"] = np.arange(240) % 2
    for by, legend in (("coin", ["distinct"]), ("type", ["distinct", "explained by type"])):
        texts = sc_sproga.pl.tree(clustered, by=by, show=False).get_legend().texts
        assert [text.get_text() for text in texts] == legend
        text = " ".join(reported(clustered, tmp_path, by=by).texts)
        assert ("An orange mark" in text, "A dashed split" in text) == (by == "type", False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--abundance a.csv", "--condition"),
        ("--condition type", "needs several independent samples"),
    ],
)
def test_a_comparison_that_cannot_be_made_stops_the_command(cells, tmp_path, flags, message):
    cells.write_h5ad(tmp_path / "in.h5ad")
    line = f"cluster {tmp_path}/in.h5ad -o {tmp_path}/out.h5ad {flags}"
    result = CliRunner().invoke(main, line.split())
    assert (result.exit_code, message in result.stderr) == (1, True)
    assert not (tmp_path / "out.h5ad").exists()


def test_the_samples_are_the_donors_and_are_named(cells, tmp_path):
    donors = np.arange(240) % 8
    cells.obs = cells.obs.assign(donor_id=donors, assay=donors % 2, arm=donors // 4, tube=donors)
    cells.obs = cells.obs.astype(str).astype("category")
    cells.write_h5ad(tmp_path / "in.h5ad")
    line = f"cluster {tmp_path}/in.h5ad -o {tmp_path}/out.h5ad --condition arm --batch-key assay"
    for flags, column in (("", "donor_id"), ("--sample tube", "tube")):
        result = CliRunner().invoke(main, f"{line} {flags}".split(), catch_exceptions=False)
        assert f"with each {column} as one unit" in result.stdout
    adata = ad.read_h5ad(tmp_path / "out.h5ad")
    assert "with the tube as the unit (n = 8)" in " ".join(reported(adata, tmp_path).texts)
    assert "donor_id as the unit" in " ".join(reported(adata, tmp_path, sample="donor_id").texts)
    assert "Conditions" not in reported(adata[adata.obs["arm"] == "1"].copy(), tmp_path).texts


def test_letters_that_no_font_has(clustered, tmp_path, monkeypatch):
    fonts = [font for font in fontManager.ttflist if font.name in ("DejaVu Sans", "STIXGeneral")]
    monkeypatch.setattr(fontManager, "ttflist", fonts)
    tl.annotate(clustered, {"0": "ⓐ"})  # which only the second has
    pl.tree(clustered, show=False).figure.canvas.draw()
    tl.annotate(clustered, {"1": "肝細胞"})
    with pytest.warns(UserWarning, match="No installed font"):
        assert "No installed font" in " ".join(reported(clustered, tmp_path).texts)
