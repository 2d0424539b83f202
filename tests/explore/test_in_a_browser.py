"""The page in Chromium, from the reader's clicks to the labels in `adata`."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import sc_sproga
from helpers import FORMAT_1, embedded, labels, quiet, same_partition
from sc_sproga import get, tl

HOSTILE = '=1+1, "x" </script><img src=x onerror=alert(1)> 细胞'
# With anndata 0.13, `tl.annotate` advises against such names.
pytestmark = pytest.mark.filterwarnings("ignore:The name .* has a slash")


@pytest.fixture(scope="module")
def _study():
    cells = sc.datasets.pbmc68k_reduced()
    samples = np.resize(list("abcdef"), len(cells))
    obs = pd.DataFrame({"sample": samples, "condition": np.where(samples < "d", "ill", "well")})
    var = pd.DataFrame({"gene_ids": [f"ENSG{k:011}" for k in range(765)]}, cells.var_names)
    var["highly_variable"] = np.arange(765) % 2 == 0
    adata = ad.AnnData(cells.raw.X, obs.set_index(cells.obs_names).astype("category"), var)
    adata.obs[HOSTILE] = pd.Categorical(np.resize([HOSTILE, "plain"], len(cells)))
    adata.obsm["X_pca"] = cells.obsm["X_pca"]
    tl.sproga(adata, n_clusters=6, use_rep="X_pca")
    tl.umap(adata)
    return adata


@pytest.fixture(scope="module")
def path(_study, tmp_path_factory):
    path = tmp_path_factory.mktemp("explore") / "page.html"
    sc_sproga.explore(_study, path, condition="condition", by=HOSTILE, title=HOSTILE, genes="CD52")
    return path


@pytest.fixture
def study(_study):
    return _study.copy()


@pytest.fixture
def page(opened, path):
    return opened(path)


def row(page, label):
    return page.locator(f'.row[data-label="{label}"]')


def divide(page, label):
    row(page, label).locator(".divide").click()


def name(page, label, text, field="#name"):
    if row(page, label).get_attribute("aria-selected") != "true" or len(selected(page)) > 1:
        row(page, label).locator("b").click()
    page.fill(field, text)


def selected(page):
    return page.locator('.row[aria-selected="true"] b').all_text_contents()


def seen(page):
    """The number of cells under each name in the tree."""
    names, sizes = (page.locator(f".row {part}").all_text_contents() for part in ("b", ".size"))
    return pd.Series([int(size.replace(",", "")) for size in sizes]).groupby(names).sum().to_dict()


def annotated(page, adata, folder, key="sproga"):
    """Download the names and apply them. They must give the clusters that the page shows."""
    with page.expect_download() as download:
        page.click("#download")
    download.value.save_as(folder / "names.csv")
    adata = tl.annotate(adata, folder / "names.csv", key, copy=True)
    assert adata.obs[key].value_counts().to_dict().items() >= seen(page).items()
    return adata


def parents(adata):
    return dict(zip(labels(adata), labels(adata, "sproga_parent"), strict=True))


def map_pixels(page):
    page.evaluate("new Promise(requestAnimationFrame)")
    return page.evaluate("document.getElementById('map').toDataURL()")


def test_divided_and_named_clusters_come_back_cell_for_cell(page, study, tmp_path):
    colors = page.locator(".row .swatch").evaluate_all("all => all.map(s => s.style.background)")
    divide(page, "0")
    page.fill("#name", "Myeloid")
    divide(page, "0,0")
    after = page.locator(".row .swatch").evaluate_all("all => all.map(s => s.style.background)")
    assert set(colors) < set(after)
    assert len(set(after)) == 8
    for label, text in {"0,0,1": "NA", "0,1": HOSTILE, "2": "two  words", "4": "two words"}.items():
        name(page, label, text)
    name(page, "1", "Lymphoid", "#parent")

    named = annotated(page, study, tmp_path)
    tl.split(study, "0")
    tl.split(study, "0,0")
    names = {"0,0,1": "NA", "0,1": HOSTILE, "2": "two words", "4": "two words"}
    assert list(labels(named)) == [names.get(label, label) for label in labels(study)]
    assert parents(named) == {
        **dict.fromkeys(["0,0,0", "NA", HOSTILE], "Myeloid"),
        **{"1": "Lymphoid", "two words": "two words", "3": "3", "5": "5"},
    }
    assert "\"'=1+1" in (tmp_path / "names.csv").read_text("utf-8-sig")
    assert page.locator("img").count() == 0
    assert page.inner_text("h1") == HOSTILE
    with pytest.raises(ValueError, match="another result"):
        tl.annotate(study, tmp_path / "names.csv")


def test_the_slider_goes_from_lineages_to_the_finest_parts(page, study, tmp_path):
    page.press("#slider", "Home")
    coarse = annotated(page, study, tmp_path)
    top = get.splits(study).iloc[0]
    assert same_partition(labels(coarse), study.obs["sproga"].isin(top["left"].split(" + ")))
    page.press("#slider", "End")
    assert annotated(page, study, tmp_path).obs["sproga"].nunique() == len(seen(page)) > 15
    page.click("#reset")
    assert list(labels(annotated(page, study, tmp_path))) == list(labels(study))


def test_undo_reload_and_loading_a_table(page, opened, path, study, tmp_path):
    start = seen(page)
    divide(page, "1")
    name(page, "1,1", "-/-")
    name(page, "1,1", "T", "#parent")
    work, named = seen(page), annotated(page, study, tmp_path)
    page.reload()
    page.wait_for_selector(".row")
    assert seen(page) == work
    for _ in range(3):
        page.click("#undo")
    assert seen(page) == start

    table = (tmp_path / "names.csv").read_text("utf-8-sig")
    for text, answer in [
        (table.replace(table.split(",")[-1].strip(), "other"), "another result"),
        ("cluster;name\n9;x", "no cluster “9”"),
        (table, "Loaded"),
    ]:
        assert seen(page) == start
        page.set_input_files("#file", {"name": "n.csv", "mimeType": "", "buffer": text.encode()})
        page.wait_for_selector(f"#message:has-text('{answer}')")
    assert parents(annotated(page, study, tmp_path)) == parents(named)
    assert parents(named)["-/-"] == "T"


def test_the_panel_agrees_with_the_tables(page, study):
    table = get.clusters(study, n_genes=9).loc["0"]
    split = get.splits(study).set_index("inside").loc["0"]
    row(page, "0").click()
    assert ", ".join(page.locator("#against-all .gene").all_text_contents()) == table["markers"]
    assert f"{split['separation']:.1f} standard" in page.inner_text("#parts")
    assert split["verdict"] in page.inner_text("#parts .verdict").lower()
    test = get.abundance(study, "condition").set_index("cluster").loc["0"]
    assert f"p = {test['pval_adj']:#.2g}" in page.inner_text(".tests")
    shares = page.locator(".of-group .value").all_text_contents()
    assert shares == [f"{test[column]:.0%}" for column in ("share_reference", "share")]

    page.click("#divide")
    row(page, "0,1").click()
    assert "No p-values" in page.inner_text("#facts")
    assert not page.locator(".tests").count()
    tl.split(study, "0")
    markers = get.markers(study, n_genes=3, groups="0,1", reference="0,0", rank_by="specificity")
    assert page.locator("#against-sibling .gene").all_text_contents()[:3] == list(markers["gene"])


def test_any_gene_is_found_and_has_its_true_means(page, study):
    page.fill("#search", f"cd52; ensg{1:011}.7 nothing")
    page.press("#search", "Enter")
    page.wait_for_selector("#gene-plot .gene")
    assert page.locator("#gene-plot .gene").all_text_contents() == ["CD52", study.var_names[1]]
    assert page.inner_text("#message").endswith(": nothing")
    assert "cluster mean" not in page.inner_text("#legend")
    for title in page.locator("#gene-plot tbody td").evaluate_all("all => all.map(c => c.title)"):
        gene, cluster, share, mean = re.fullmatch(r"(.+) in (.): (.+)% .* (.+)", title).groups()
        values = study[labels(study) == cluster, gene].X.toarray()
        assert float(share) == pytest.approx(100 * np.mean(values > 0), abs=1)
        assert float(mean) == pytest.approx(values.mean(), abs=0.07)
    page.locator("#gene-plot .gene").nth(1).click()
    page.wait_for_selector("#legend:has-text('cluster mean')")


def test_the_map_tells_the_cell_under_the_pointer(page, study):
    page.fill("#search", "CD52")
    page.press("#search", "Enter")
    page.wait_for_selector("#gene-plot .gene")
    before, box = map_pixels(page), page.locator("#map").bounding_box()
    points = study.obsm["X_umap"] * [1, -1]
    size = np.array([box["width"], box["height"]])
    points = points - (points.min(axis=0) + points.max(axis=0)) / 2
    points = points * ((size - 52) / np.ptp(points, axis=0)).min() + size / 2 + [box["x"], box["y"]]
    gaps = np.sort(np.linalg.norm(points[:, None] - points, axis=2))[:, 1]
    values = study[:, "CD52"].X.toarray().ravel()
    for cell in np.argsort(-gaps * (values > 0), kind="stable")[:3]:
        page.mouse.move(*map(float, points[cell]))
        assert page.inner_text("#tip b") == labels(study)[cell]
        assert float(page.inner_text("#tip").split()[-1]) == pytest.approx(values[cell], abs=0.25)
    page.mouse.click(*map(float, points[cell]))
    assert selected(page) == [labels(study)[cell]]

    page.press("#map", "Escape")
    for key in ("+", "ArrowLeft"):
        page.press("#map", key)
        assert map_pixels(page) != before
    page.press("#map", "0")
    assert map_pixels(page) == before
    pictures = {before}
    for menu, choice in [("#split-by", "condition"), ("#color-by", HOSTILE)]:
        page.select_option(menu, label=choice)
        pictures.add(map_pixels(page))
    assert len(pictures) == 3
    assert HOSTILE in page.inner_text("#legend")


def test_the_keyboard_alone_divides_names_and_folds(page):
    first = page.locator(".row b").first.text_content()
    page.focus("#tree")
    for key in ("ArrowDown", "ArrowRight", "ArrowRight", "ArrowDown", "Enter", "B", "Enter"):
        page.keyboard.press(key)
    assert list(page.locator(".row b").all_text_contents()[:2]) == [f"{first},0", "B"]
    for key in ("ArrowLeft", "ArrowLeft"):
        page.keyboard.press(key)
    assert selected(page) == [first]
    page.click("#download")
    assert "inside folded clusters: B" in page.inner_text("#message")
    page.keyboard.press("Control+z")
    assert "B" in seen(page)


def test_subtypes_have_their_parent_and_its_map(opened, study, tmp_path):
    tl.subcluster(study, "0", n_clusters=3)
    tl.annotate(study, {"0": "Myeloid"}, parents={"Odd": ["1", "5"]})
    sc_sproga.explore(study, tmp_path / "page.html")
    page = opened(tmp_path / "page.html")
    assert parents(annotated(page, study, tmp_path)) == parents(study)
    row(page, "0,1").click()
    page.click("#own-map")
    assert page.locator("#which-map option:checked").text_content() == "Subtypes of Myeloid"

    page.click('circle[data-label="Myeloid"]')
    page.fill("#name", "Mono")
    page.click("#fold")
    assert seen(page)["Mono"] == (study.obs["sproga_parent"] == "Myeloid").sum()
    assert parents(annotated(page, study, tmp_path))["Mono"] == "Mono"
    page.click("#divide")
    divide(page, "0,0")
    named = annotated(page, study, tmp_path)
    tl.split(study, "0,0")
    assert list(labels(named)) == list(labels(study))
    assert parents(named)["0,0,1"] == parents(named)["0,2"] == "Mono"


@pytest.mark.parametrize("kind", ["no genes", "one cluster", "subset", "restricted", "released"])
def test_a_bare_or_edited_result_gives_a_useful_page(opened, study, tmp_path, kind):
    key = "sproga_R" if kind == "restricted" else "sproga"
    if kind in ("no genes", "one cluster"):
        study = embedded(study.obsm["X_pca"][:300, :10])
        tl.sproga(study, n_clusters=1 if kind == "one cluster" else 3, use_rep="X_pca")
    elif kind == "restricted":
        tl.sproga(study, n_clusters=2, restrict_to=("sproga", ["0"]), use_rep="X_pca")
    else:
        study = study[::-2].copy() if kind == "subset" else ad.read_h5ad(FORMAT_1)
    shown = study.copy()
    shown.X = None if kind == "no genes" else shown.X
    with quiet():
        sc_sproga.explore(shown, tmp_path / "page.html", key=key)
    page = opened(tmp_path / "page.html")
    page.locator(".row .divide:enabled").first.click()
    assert "standard deviations" in page.inner_text("#parts")
    assert page.is_visible("#search") == (kind != "no genes")
    assert annotated(page, study, tmp_path, key).obs[key].nunique() == study.obs[key].nunique() + 1
