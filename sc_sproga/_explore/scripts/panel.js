/** The panel that says what the selected cluster is, and takes its name. */

import { tidy } from "explore/annotation.js";
import { byId, counted, fill, html, percent, swatch } from "explore/dom.js";
import { border, chip, flags, markers, parts, quality } from "explore/evidence.js";
import { mapName } from "explore/map_view.js";
import { sharesSection } from "explore/shares.js";
import { NO_PLACE, reasonToDivide } from "explore/study.js";

/**
 * @typedef {import("explore/page.js").Page} Page
 * @typedef {import("explore/study.js").Node} Node
 */

const MOST_SUGGESTED = 12;

/**
 * The two fields stay in the page, so that drawing the rest never disturbs typing.
 * @param {Page} page
 */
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

    const merged = cluster?.nodes.flatMap((other) => (other === node ? [] : other.label)) ?? [];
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
          `One cluster with ${merged.join(" and ")}, by its name. Below is ${node.label} alone.`,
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

/**
 * Where to look first.
 * @param {Page} page
 */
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
      button("up", "Its group", `Select ${page.annotation.nameOf(above)}`, () =>
        page.select(above),
      ),
    otherMap &&
      button(
        "own-map",
        otherMap === ownMap ? "Lineage map" : "Whole map",
        mapName(page, otherMap),
        () => page.update(() => (page.map = otherMap)),
      ),
  );
}
