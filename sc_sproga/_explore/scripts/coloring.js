/** The colour of each drawn cell, the order in which to draw them, and the legend. */

import { colorAt, GRADIENT } from "explore/colors.js";
import { html, rounded, swatch, whole } from "explore/dom.js";
import { STEPS_BY_CELL } from "explore/genes.js";
import { NO_NUMBER } from "explore/study.js";

/**
 * @typedef {import("explore/page.js").Page} Page
 *
 * @typedef {object} Coloring
 * @property {ArrayLike<number>} codes Each cell's place in `colors`; -1 if it is not drawn.
 * @property {string[]} colors
 * @property {"clusters" | "categories" | "numbers"} kind Clusters are listed from the largest down.
 * @property {(code: number) => string} describe For the cell under the pointer.
 * @property {Element[]} legend
 *
 * @typedef {Omit<import("explore/annotation.js").Cluster, "parent">} Group
 */

const MOST_IN_LEGEND = 40;

/**
 * The clusters, or their parents if those colour the map, from the largest down.
 * @param {Page} page
 */
export function groupsOf(page) {
  /** @type {Map<string, Group>} */
  const groups = new Map();
  for (const cluster of [...page.annotation.clusters].sort((a, b) => b.size - a.size)) {
    const name = (page.colorBy === "parent" && cluster.parent) || cluster.name;
    const { color = cluster.color, size = 0, nodes = [] } = groups.get(name) ?? {};
    groups.set(name, {
      name,
      color,
      size: size + cluster.size,
      nodes: [...nodes, ...cluster.nodes],
    });
  }
  return [...groups.values()].sort((a, b) => b.size - a.size);
}

/**
 * Each drawn cell's place among `groups`.
 * @param {Page} page
 * @param {Group[]} groups
 */
export function codesOf(page, groups) {
  const ofLeaf = new Uint16Array(page.study.leaves.length);
  groups.forEach(({ nodes }, code) =>
    nodes.forEach((node) => ofLeaf.fill(code, node.first, node.stop)),
  );
  return page.study.leafOfCell.map((leaf) => ofLeaf[leaf]);
}

/** @param {Page} page @param {Group[]} groups @param {Uint16Array} codes @returns {Coloring} */
export function coloringOf(page, groups, codes) {
  const { colorBy } = page;
  if (typeof colorBy === "string") {
    return {
      codes,
      colors: groups.map(({ color }) => color),
      kind: "clusters",
      describe: () => "",
      legend: [],
    };
  }
  if ("gene" in colorBy) return byGene(page, colorBy, groups, codes);
  if (colorBy.range) {
    const coloring = byNumbers(colorBy.name, colorBy.codes, NO_NUMBER - 1, ...colorBy.range);
    return {
      ...coloring,
      codes: Int16Array.from(colorBy.codes, (code) => (code === NO_NUMBER ? -1 : code)),
    };
  }
  const { name, categories = [], colors = [] } = colorBy;
  const legend = categories
    .slice(0, MOST_IN_LEGEND)
    .map((text, k) => html("span", {}, swatch(colors[k]), text));
  if (categories.length > MOST_IN_LEGEND) {
    legend.push(html("span", {}, `and ${whole(categories.length - MOST_IN_LEGEND)} more`));
  }
  const describe = (/** @type {number} */ code) => `${name}: ${categories[code]}`;
  return { codes: colorBy.codes, colors, kind: "categories", describe, legend };
}

/**
 * @param {Page} page
 * @param {import("explore/page.js").ShownGene} shown
 * @param {Group[]} groups
 * @param {Uint16Array} groupOfCell
 */
function byGene({ genes }, { gene, cells }, groups, groupOfCell) {
  const name = genes?.names[gene] ?? "";
  const codes = new Int16Array(groupOfCell.length).fill(-1);
  if (cells) {
    genes?.measured.forEach((cell, place) => (codes[cell] = cells.steps[place]));
    const coloring = byNumbers(name, codes, STEPS_BY_CELL, cells.low, cells.high);
    if (cells.steps.length < codes.length)
      coloring.legend.push(html("span", {}, `in ${whole(cells.steps.length)} cells`));
    return coloring;
  }
  const means = groups.map(({ nodes }) => genes?.within(gene, nodes).mean ?? 0);
  const [low, high] = [Math.min(0, ...means), Math.max(...means)];
  const steps = means.map((mean) => Math.round((100 * (mean - low)) / (high - low || 1)));
  groupOfCell.forEach((group, cell) => (codes[cell] = steps[group]));
  const coloring = byNumbers(`${name}, cluster mean`, codes, 100, low, high);
  coloring.legend.push(html("span", {}, "This page holds no single cells’ values of this gene."));
  return coloring;
}

/**
 * @param {string} name
 * @param {ArrayLike<number>} codes From 0 at `low` to `nSteps` at `high`.
 * @param {number} nSteps
 * @param {number} low
 * @param {number} high
 * @returns {Coloring}
 */
function byNumbers(name, codes, nSteps, low, high) {
  const scale = html("span", { class: "scale", style: `background: ${GRADIENT}` });
  return {
    codes,
    colors: Array.from({ length: nSteps + 1 }, (_, step) => colorAt(step / nSteps)),
    kind: "numbers",
    describe: (code) => `${name}: about ${rounded(low + ((high - low) * code) / nSteps)}`,
    legend: [html("span", {}, html("b", {}, name), rounded(low), scale, rounded(high))],
  };
}

/**
 * The cells to draw, from the bottom up: small clusters and high numbers lie on top.
 * @param {Coloring} coloring
 */
export function drawingOrder({ codes, colors, kind }) {
  /** @type {number[][]} */
  const layers = colors.map(() => []);
  for (let cell = 0; cell < codes.length; cell++) {
    if (codes[cell] >= 0) layers[kind === "categories" ? 0 : codes[cell]].push(cell);
  }
  return /** @type {number[]} */ ([]).concat(...layers);
}
