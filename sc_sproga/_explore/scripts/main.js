/** Starts the page, and serves its header: undo, and the table of names. */

import { Annotation } from "explore/annotation.js";
import { byId, counted } from "explore/dom.js";
import { geneView } from "explore/gene_view.js";
import { Genes } from "explore/genes.js";
import { mapView } from "explore/map_view.js";
import { loadTable, writeTable } from "explore/names_table.js";
import { Page } from "explore/page.js";
import { panelView } from "explore/panel.js";
import { unpackStudy } from "explore/study.js";
import { sliderView, treeView } from "explore/tree_view.js";

/** @param {Page} page */
function headerView(page) {
  const { annotation, study, genes } = page;
  const [undo, redo] = [byId("undo", HTMLButtonElement), byId("redo", HTMLButtonElement)];
  const file = byId("file", HTMLInputElement);
  byId("summary", HTMLElement).textContent =
    counted(study.root.size, "cell") + (genes ? ` · ${counted(genes.names.length, "gene")}` : "");
  undo.addEventListener("click", () => page.update(() => annotation.undo()));
  redo.addEventListener("click", () => page.update(() => annotation.redo()));
  byId("download", HTMLButtonElement).addEventListener("click", () => download(page));
  byId("load", HTMLButtonElement).addEventListener("click", () => file.click());
  file.addEventListener("change", async () => {
    if (file.files?.length) await load(page, file.files[0]);
    file.value = "";
  });
  document.addEventListener("keydown", (event) => {
    const isTyping = event.target instanceof HTMLInputElement && event.target.type !== "range";
    if (isTyping && event.key === "Escape") byId("tree", HTMLElement).focus();
    if (isTyping) return;
    if (event.key.toLowerCase() === "z" && (event.ctrlKey || event.metaKey))
      (event.shiftKey ? redo : undo).click();
    else if (event.key === "Escape") page.select(null);
    else if (event.key === "/") byId("search", HTMLInputElement).focus();
    else return;
    event.preventDefault();
  });
  return () => {
    undo.disabled = !annotation.past.length;
    redo.disabled = !annotation.future.length;
    byId("unsaved", HTMLElement).hidden = annotation.isSaved;
  };
}

/** @param {Page} page */
function download(page) {
  const href = URL.createObjectURL(new Blob([writeTable(page.annotation)], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "names.csv" }).click();
  const hidden = page.annotation.hiddenNames().map((node) => page.annotation.nameOf(node));
  const clusters = counted(page.annotation.clusters.length, "cluster");
  const warning = hidden.length
    ? ` It lacks these names, which are inside folded clusters: ${hidden.join(", ")}.`
    : "";
  page.say(`names.csv holds the ${clusters} that you see.${warning}`);
}

/** @param {Page} page @param {File} file */
async function load(page, file) {
  try {
    const text = await file.text();
    if (text.includes("\uFFFD")) throw new Error("Save it as “CSV UTF-8”, and load it again.");
    page.update(() => loadTable(page.annotation, text));
    page.say(`Loaded ${file.name}. Undo brings back what you had.`);
  } catch (error) {
    page.say(`${file.name} was not loaded. ${error instanceof Error ? error.message : error}`);
  }
}

const study = await unpackStudy(byId("study", HTMLScriptElement).text);
const cells = JSON.parse(byId("cells", HTMLScriptElement).text);
const page = new Page(
  new Annotation(study),
  study.genes && (await Genes.unpack(study.genes, cells, study.leaves)),
);
document.body.classList.remove("loading");
page.views = [headerView, sliderView, treeView, geneView, panelView, mapView].map((view) =>
  view(page),
);
page.update();
performance.mark("drawn");
