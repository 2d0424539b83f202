/** The panel that says what the selected cluster is, and takes its name. */

import { tidy } from "explore/annotation.js";
import { byId, counted, fill, html, percent, rounded, swatch } from "explore/dom.js";
import { dotLegend, dotPlot } from "explore/dot_plot.js";
import { mapName } from "explore/map_view.js";
import { sharesSection } from "explore/shares.js";
import { ancestors, descend, NO_PLACE, reasonToDivide, siblingOf } from "explore/study.js";

/**
 * @typedef {import("explore/page.js").Page} Page
 * @typedef {import("explore/study.js").Node} Node
 */

const [N_HIGHER_HERE, N_HIGHER_IN_SIBLING, MOST_SUGGESTED] = [6, 3, 12];

/** The two fields stay in the page, so that drawing the rest never disturbs typing. @param {Page} page */
export function panelView(page) {
  const { annotation, study } = page;
  const fields = {
    names: byId("name", HTMLInputElement),
    parents: byId("parent", HTMLInputElement),
  };
  for (const kind of /** @type {const} */ (["names", "parents"])) {
    const field = fields[kind];
    field.addEventListener("input", () =>
      page.update(() => page.selected && annotation.write(kind, page.selected, field.value)),
    );
    field.addEventListener("blur", () => (annotation.subject = ""));
    field.addEventListener(
      "keydown",
      (event) => event.key === "Enter" && !event.isComposing && byId("tree", HTMLElement).focus(),
    );
  }
  return () => {
    const node = page.selected;
    byId("welcome", HTMLElement).hidden = node !== null;
    byId("cluster", HTMLElement).hidden = node === null;
    if (!node) return fill(byId("suggested", HTMLElement), ...suggestions(page));

    const isDivided = annotation.isDivided(node);
    const cluster = isDivided ? null : annotation.ofLeaf[node.first];
    for (const kind of /** @type {const} */ (["names", "parents"])) {
      const text = annotation[kind].get(node.label) ?? "";
      if (tidy(fields[kind].value) !== text) fields[kind].value = text;
    }
    fields.names.placeholder = isDivided ? "Name this group" : "Name this cluster";
    fields.parents.placeholder = cluster?.parent || "None";
    byId("parent-field", HTMLElement).hidden = isDivided;
    const parents = new Set(
      annotation.clusters
        .map(({ parent }) => parent)
        .filter((name) => name && name !== fields.parents.value),
    );
    fill(byId("parents", HTMLElement), ...[...parents].map((value) => html("option", { value })));

    const merged = cluster?.nodes.filter((other) => other !== node) ?? [];
    fill(
      byId("heading", HTMLElement),
      html("h2", {}, swatch(cluster?.color ?? node.color), annotation.nameOf(node)),
      html(
        "p",
        { class: "aside" },
        annotation.names.has(node.label) && `${node.label} · `,
        `${counted(node.size, "cell")} · ${percent(node.size / study.root.size)} of all`,
      ),
    );
    fill(
      byId("facts", HTMLElement),
      isDivided &&
        html(
          "p",
          { class: "aside" },
          "A name given here becomes the parent of the clusters in this group.",
        ),
      merged.length > 0 &&
        html(
          "p",
          { class: "aside" },
          `One cluster with ${merged.map(({ label }) => label).join(" and ")}, by its name. Below is ${node.label} alone.`,
        ),
      actions(page, node),
      flags(page, node),
      markers(page, node),
      border(page, node),
      parts(page, node),
      ...(node.above
        ? study.compositions.map((composition) => sharesSection(page, node, composition))
        : []),
      quality(page, node),
    );
  };
}

/** @param {Page} page @param {Node} node */
function chip(page, node) {
  const button = {
    class: "chip",
    "data-focus": `chip ${node.label}`,
    click: () => page.select(node),
  };
  return html("button", button, swatch(node.color), page.annotation.nameOf(node));
}

/** Where to look first. @param {Page} page */
function suggestions(page) {
  /** @param {string} title @param {(node: Node) => unknown} applies */
  const list = (title, applies) => {
    const chips = page.annotation.shown
      .filter(applies)
      .slice(0, MOST_SUGGESTED)
      .map((node) => chip(page, node));
    return (
      chips.length > 0 &&
      html("section", {}, html("h3", {}, title), html("div", { class: "buttons" }, ...chips))
    );
  };
  return [
    list("Worth dividing", reasonToDivide),
    list("Flagged as possible artefacts", (node) => node.flags?.length),
  ];
}

/** @param {Page} page @param {Node} node */
function actions(page, node) {
  const { above } = node;
  /** @param {string} id @param {string} text @param {string} title @param {() => void} click */
  const button = (id, text, title, click) =>
    html("button", { id, "data-focus": id, title, click }, text);
  const isDivided = page.annotation.isDivided(node);
  const divide = button("divide", "Divide", "Show its parts", () => page.divide(node));
  divide.classList.toggle("worth", reasonToDivide(node) !== "");
  const cell = page.study.leafOfCell.indexOf(node.first);
  const lastCell = page.study.leafOfCell.indexOf(node.stop - 1);
  const ownMap = page.study.maps
    .slice(1)
    .findLast(({ points }) => points[2 * cell] !== NO_PLACE && points[2 * lastCell] !== NO_PLACE);
  const otherMap =
    page.map === page.study.maps[0] || (ownMap && ownMap !== page.map)
      ? ownMap
      : page.study.maps[0];
  return html(
    "div",
    { class: "buttons" },
    isDivided
      ? button("fold", "Fold its parts", "Show it as one cluster", () => page.fold(node))
      : node.children.length > 0 && divide,
    !isDivided &&
      above &&
      button("fold", "Fold", `Fold it into ${page.annotation.nameOf(above)}`, () =>
        page.fold(above),
      ),
    above &&
      button("up", "Select its group", `Select ${page.annotation.nameOf(above)}`, () =>
        page.select(above),
      ),
    otherMap &&
      button(
        "own-map",
        otherMap === ownMap ? "Its lineage’s map" : "Map of all cells",
        mapName(page, otherMap),
        () => page.update(() => (page.map = otherMap)),
      ),
  );
}

/** A union shows those of its stored clusters. @param {Page} page @param {Node} node */
function flags(page, node) {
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
function markers(page, node) {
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

/** The verdict on the split of `node` into its children. @param {Node} node */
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
function border(page, node) {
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
function parts(page, node) {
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
function quality({ study, genes }, node) {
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
