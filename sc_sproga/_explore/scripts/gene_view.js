/** The search for genes, and their dot plot over all shown clusters. */

import { byId, fill, html, swatch } from "explore/dom.js";
import { dotLegend, dotPlot } from "explore/dot_plot.js";
import { holds } from "explore/study.js";

const [MOST_SUGGESTED, MOST_UNKNOWN_NAMED] = [8, 12];

/** @param {import("explore/page.js").Page} page */
export function geneView(page) {
  const { genes } = page;
  const [search, drawer] = [byId("search", HTMLInputElement), byId("genes", HTMLElement)];
  search.hidden = !genes;
  if (!genes) return () => {};

  /** @param {string} text */
  const show = (text) => {
    const { found, unknown } = genes.findAll(text);
    const named = unknown.slice(0, MOST_UNKNOWN_NAMED).join(", ");
    const more = unknown.length > MOST_UNKNOWN_NAMED ? ", …" : "";
    page.say(unknown.length ? `Not among this study’s genes: ${named}${more}` : "");
    if (!found.length) return;
    search.value = "";
    fill(byId("suggestions", HTMLElement));
    page.showGenes(found);
  };
  search.addEventListener("keydown", (event) => event.key === "Enter" && show(search.value));
  search.addEventListener("paste", (event) => {
    const text = event.clipboardData?.getData("text") ?? "";
    if (search.value || !genes.findAll(text).found.length) return;
    event.preventDefault();
    show(text);
  });
  search.addEventListener("input", (event) => {
    const isPicked = !(event instanceof InputEvent) || event.inputType === "insertReplacementText";
    if (isPicked) return show(search.value);
    const names = search.value.trim() ? genes.suggest(search.value).slice(0, MOST_SUGGESTED) : [];
    fill(byId("suggestions", HTMLElement), ...names.map((value) => html("option", { value })));
  });
  byId("clear-genes", HTMLButtonElement).addEventListener("click", () =>
    page.update(() => {
      page.listedGenes = [];
      if (page.shownGene) page.colorBy = "cluster";
    }),
  );
  fill(byId("gene-legend", HTMLElement), dotLegend());

  return () => {
    drawer.hidden = !page.listedGenes.length;
    const { selected } = page;
    const columns = page.annotation.clusters.map(({ name, color, nodes }) => {
      const button = { tabindex: -1, click: () => page.select(nodes[0]) };
      const isSelected = nodes.some((node) => selected && holds(selected, node));
      return {
        name,
        nodes,
        isSelected,
        heading: html("button", button, html("span", {}, name), swatch(color)),
      };
    });
    fill(byId("gene-plot", HTMLElement), dotPlot(page, "listed", page.listedGenes, columns));
  };
}
