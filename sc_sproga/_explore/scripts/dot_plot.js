/** Dot plots, as tables with a row for each gene and a column for each group of cells. */

import { colorAt, GRADIENT } from "explore/colors.js";
import { html } from "explore/dom.js";

/**
 * @typedef {object} DotColumn
 * @property {string} name
 * @property {import("explore/dom.js").Child} heading
 * @property {import("explore/study.js").Node[]} nodes
 * @property {boolean} [isSelected]
 */

const WIDEST_DOT = 17;

/**
 * A dot's colour runs up to its gene's highest mean, in these columns or in any shown cluster.
 * @param {import("explore/page.js").Page} page
 * @param {string} id Tells this plot's buttons from those of another plot with the same gene.
 * @param {number[]} rows
 * @param {DotColumn[]} columns
 */
export function dotPlot(page, id, rows, columns) {
  const { genes, annotation } = page;
  if (!genes) return null;
  const lines = rows.map((gene) => {
    const levels = columns.map(({ nodes }) => genes.within(gene, nodes));
    const means = [
      ...levels,
      ...annotation.clusters.map(({ nodes }) => genes.within(gene, nodes)),
    ].map(({ mean }) => mean);
    const [low, high] = [Math.min(0, ...means), Math.max(...means)];
    const name = genes.names[gene];
    const button = {
      class: /\d{8}/.test(name) ? "gene identifier" : "gene",
      title: `Show ${name} on the map`,
      "data-focus": `${id} ${gene}`,
      click: () => page.showGenes([gene]),
    };
    const cells = levels.map(({ mean, share }, k) => {
      const figures = `${Math.round(100 * share)}% of cells, mean ${mean.toFixed(2)}`;
      const title = `${name} in ${columns[k].name}: ${figures}`;
      return html(
        "td",
        { title, class: columns[k].isSelected && "chosen" },
        dot(share, colorAt((mean - low) / (high - low))),
      );
    });
    const isShown = page.shownGene?.gene === gene;
    return html(
      "tr",
      { class: isShown && "shown" },
      html("th", { scope: "row" }, html("button", button, name)),
      ...cells,
    );
  });
  const headings = columns.map(({ heading, name, isSelected }) =>
    html("th", { scope: "col", title: name, class: isSelected && "chosen" }, heading),
  );
  return html(
    "table",
    { class: "dots" },
    html("thead", {}, html("tr", {}, html("td"), ...headings)),
    html("tbody", {}, ...lines),
  );
}

/** @param {number} share @param {string} color */
function dot(share, color) {
  const side = Math.max(WIDEST_DOT * Math.sqrt(share), 2).toFixed(1);
  return html("span", {
    class: "dot",
    style: `width: ${side}px; height: ${side}px; background: ${color}`,
  });
}

export function dotLegend() {
  return html(
    "div",
    { class: "legend" },
    html("span", {}, "Cells with the gene", dot(0.1, "#8a93a0"), "10%", dot(1, "#8a93a0"), "100%"),
    html(
      "span",
      {},
      "Mean",
      html("span", { class: "scale", style: `background: ${GRADIENT}` }),
      "highest",
    ),
  );
}
