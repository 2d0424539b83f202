/** The panel's sections on a node: its flags, markers, border, parts and quality. */

import { counted, html, rounded, swatch } from "explore/dom.js";
import { dotLegend, dotPlot } from "explore/dot_plot.js";
import { ancestors, descend, reasonToDivide, siblingOf } from "explore/study.js";

/**
 * @typedef {import("explore/page.js").Page} Page
 * @typedef {import("explore/study.js").Node} Node
 */

const [N_HIGHER_HERE, N_HIGHER_IN_SIBLING] = [6, 3];

/** @param {Page} page @param {Node} node */
export function chip(page, node) {
  const button = {
    class: "chip",
    "data-focus": `chip ${node.label}`,
    click: () => page.select(node),
  };
  return html("button", button, swatch(node.color), page.annotation.nameOf(node));
}

/**
 * A union shows those of its stored clusters.
 * @param {Page} page
 * @param {Node} node
 */
export function flags(page, node) {
  const found = descend(node, (inner) => inner.round < 0).flatMap((member) =>
    (member.flags ?? []).map(([kind, evidence]) =>
      html(
        "p",
        {},
        html("b", {}, `⚑ ${kind}`),
        member !== node && ` in ${page.annotation.nameOf(member)}`,
        `: ${evidence}.`,
      ),
    ),
  );
  return found.length > 0 && html("div", { class: "flags" }, ...found);
}

/** @param {Page} page @param {Node} node */
export function markers(page, node) {
  const sibling = siblingOf(node);
  if (!page.genes || !sibling) return null;
  const [name, siblingName] = [node, sibling].map((each) => page.annotation.nameOf(each));
  const own = { name, heading: "This", nodes: [node] };
  const others = [node, ...ancestors(node)].flatMap((step) => siblingOf(step) ?? []);
  const telling = [
    ...(node.againstSibling ?? []).slice(0, N_HIGHER_HERE),
    ...(sibling.againstSibling ?? []).slice(0, N_HIGHER_IN_SIBLING),
  ];
  return html(
    "section",
    {},
    html(
      "div",
      { class: "pair" },
      html(
        "div",
        { id: "against-all" },
        html("h3", {}, "Markers against all"),
        dotPlot(page, "all", node.markers ?? [], [
          own,
          { name: "all other cells", heading: "Rest", nodes: others },
        ]),
      ),
      html(
        "div",
        { id: "against-sibling" },
        html("h3", { title: siblingName }, `Against sibling ${siblingName}`),
        dotPlot(page, "sibling", telling, [
          own,
          { name: siblingName, heading: "Sibling", nodes: [sibling] },
        ]),
      ),
    ),
    dotLegend(),
  );
}

/**
 * The verdict on the split of `node` into its children.
 * @param {Node} node
 */
function verdict(node) {
  const meaning = node.isDistinct
    ? "Cells thin out between the two."
    : "One runs into the other, so the border is a choice.";
  return html(
    "p",
    {},
    html(
      "b",
      { class: node.isDistinct ? "verdict distinct" : "verdict" },
      node.isDistinct ? "Distinct" : "Gradient",
    ),
    ` ${meaning} `,
    html(
      "span",
      {
        class: "aside",
        title: "The halves of one round cloud are 2.7 apart, and those of an even stretch 3.5.",
      },
      `They lie ${node.separation?.toFixed(1)} standard deviations apart.`,
    ),
  );
}

/** @param {Page} page @param {Node} node */
export function border(page, node) {
  const sibling = siblingOf(node);
  return (
    node.above &&
    sibling &&
    html(
      "section",
      { id: "border" },
      html("h3", {}, `Border with ${page.annotation.nameOf(sibling)}`),
      verdict(node.above),
    )
  );
}

/** @param {Page} page @param {Node} node */
export function parts(page, node) {
  if (!node.children.length) {
    return html("p", { class: "aside" }, "This page holds no finer parts of it.");
  }
  const [reason, isDivided] = [reasonToDivide(node), page.annotation.isDivided(node)];
  const lines = node.children.map((child) => {
    const genes = (child.againstSibling ?? []).slice(0, 4).map((gene) => page.genes?.names[gene]);
    const name = isDivided
      ? chip(page, child)
      : html("b", {}, swatch(child.color), page.annotation.nameOf(child));
    return html(
      "div",
      { class: "part" },
      name,
      html("span", { class: "aside" }, counted(child.size, "cell")),
      html("i", {}, genes.join(" ")),
    );
  });
  return html(
    "section",
    { id: "parts" },
    html("h3", {}, isDivided ? "Its two parts" : "If you divide it"),
    ...lines,
    verdict(node),
    !isDivided && reason !== "" && html("p", { class: "reason" }, `Worth dividing: ${reason}.`),
  );
}

/** @param {Page} page @param {Node} node */
export function quality({ study, genes }, node) {
  const compared = [node, siblingOf(node), node.above && study.root].flatMap((each) => each ?? []);
  const line = (/** @type {string} */ title, /** @type {string[]} */ texts) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, title),
      ...texts.map((text) => html("td", {}, text)),
    );
  const rows = study.measures.map((title, k) =>
    line(
      title,
      compared.map(({ medians }) => rounded(medians[k])),
    ),
  );
  const hasNoFlag = genes !== null && node.flags?.length === 0;
  return html(
    "section",
    { id: "quality" },
    rows.length > 0 && html("h3", {}, "Quality"),
    rows.length > 0 &&
      html(
        "table",
        { class: "numbers" },
        html("thead", {}, line("Medians", ["This", "Sibling", "All"].slice(0, compared.length))),
        html("tbody", {}, ...rows),
      ),
    html(
      "p",
      { class: "aside" },
      hasNoFlag && "No flag was raised. ",
      study.notChecked && `Not checked: ${study.notChecked}.`,
    ),
  );
}
