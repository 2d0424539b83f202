/** The tree with a row for each shown cluster, and the slider above it. */

import { byId, counted, fill, html, svg, swatch, whole } from "explore/dom.js";
import { descend, holds, reasonToDivide } from "explore/study.js";

/**
 * @typedef {import("explore/page.js").Page} Page
 * @typedef {import("explore/study.js").Node} Node
 */

// In pixels. Among many clusters, a row has no second line for markers.
const [ROW, LOW_ROW, HEADING, BRANCHES, MOST_STEP] = [38, 24, 22, 84, 14];
const MOST_HIGH_ROWS = 40;

/** @param {Page} page */
export function treeView(page) {
  const tree = byId("tree", HTMLElement);
  tree.addEventListener("keydown", (event) => onKey(page, event));
  /** @type {Node | null} */
  let scrolledTo = null;
  return () => {
    const { shown, ofLeaf } = page.annotation;
    const height = shown.length > MOST_HIGH_ROWS ? LOW_ROW : ROW;
    /** @type {Map<Node, number>} */
    const middles = new Map();
    const rows = [];
    let [top, lastParent] = [0, ""];
    for (const node of shown) {
      const { parent } = ofLeaf[node.first];
      if (parent && parent !== lastParent) {
        rows.push(
          html(
            "div",
            { class: "parent", "aria-hidden": true, style: `height: ${HEADING}px` },
            /^\d+$/.test(parent) ? `Cluster ${parent}` : parent,
          ),
        );
        top += HEADING;
      }
      rows.push(row(page, node, height));
      middles.set(node, top + height / 2);
      [top, lastParent] = [top + height, parent];
    }
    fill(
      tree,
      branches(page, middles, top),
      html("div", { class: "rows", role: "presentation" }, ...rows),
    );
    const chosen = tree.querySelector('[aria-selected="true"]');
    tree.setAttribute("aria-activedescendant", chosen?.id ?? "");
    if (page.selected !== scrolledTo) chosen?.scrollIntoView({ block: "nearest" });
    scrolledTo = page.selected;
  };
}

/** @param {Page} page @param {Node} node @param {number} height */
function row(page, node, height) {
  const { name, color, parent } = page.annotation.ofLeaf[node.first];
  // The first genes against all say what it is, and those against its sibling what is special.
  const telling = [
    ...(node.markers ?? []).slice(0, node.round > 0 ? 1 : 2),
    ...(node.againstSibling ?? []),
  ];
  const markers = [...new Set(telling)].slice(0, 3).map((gene) => page.genes?.names[gene]);
  const [reason, flags] = [reasonToDivide(node), (node.flags ?? []).map(([kind]) => kind)];
  const isSelected = page.selected !== null && holds(page.selected, node);
  return html(
    "div",
    {
      id: `row-${node.first}`,
      class: parent ? "row has-parent" : "row",
      role: "option",
      "aria-selected": String(isSelected),
      "data-label": node.label,
      style: `height: ${height}px`,
      click: () => page.select(node === page.selected ? null : node),
    },
    swatch(color),
    html(
      "div",
      { class: "words" },
      html(
        "div",
        { class: "line" },
        html("b", { title: name }, name),
        flags.length > 0 &&
          html("span", { class: "flag", title: `Flags: ${flags.join(", ")}` }, "⚑"),
        html("span", { class: "size" }, whole(node.size)),
      ),
      height === ROW && html("i", {}, markers.join(" ")),
    ),
    html(
      "button",
      {
        class: reason ? "divide worth" : "divide",
        tabindex: -1,
        disabled: !node.children.length,
        title: reason ? `Worth dividing: ${reason}` : "Divide",
        click: (/** @type {Event} */ event) => {
          event.stopPropagation();
          page.divide(node);
        },
      },
      "+",
    ),
  );
}

/**
 * A fork lies one step left of its deeper branch.
 * @param {Page} page
 * @param {Map<Node, number>} middles
 * @param {number} height
 */
function branches(page, middles, height) {
  const { annotation, selected, study } = page;
  /** @type {(node: Node) => number} */
  const depthOf = (node) => (middles.has(node) ? 0 : 1 + Math.max(...node.children.map(depthOf)));
  const step = Math.min((BRANCHES - 14) / depthOf(study.root), MOST_STEP);
  /** @type {Element[]} */ const lines = [];
  /** @type {Element[]} */ const forks = [];
  /** @type {(node: Node) => [x: number, y: number]} */
  const draw = (node) => {
    const middle = middles.get(node);
    if (middle !== undefined) return [BRANCHES, middle];
    const [[x0, y0], [x1, y1]] = node.children.map(draw);
    const [x, y] = [Math.min(x0, x1, BRANCHES - 4) - step, (y0 + y1) / 2];
    const isChosen = selected && holds(selected, node);
    const state = `${isChosen ? "chosen" : ""} ${node.isDistinct ? "" : "gradient"}`;
    const size = counted(node.size, "cell");
    const title = `${annotation.nameOf(node)}: ${size}. Click to name or fold it.`;
    lines.push(svg("path", { class: state, d: `M${x0} ${y0}H${x}V${y1}H${x1}` }));
    const fork = {
      class: state,
      cx: x,
      cy: y,
      r: 3.5,
      "data-label": node.label,
      click: () => page.select(node),
    };
    forks.push(svg("circle", fork, svg("title", {}, title)));
    return [x, y];
  };
  draw(study.root);
  return svg("svg", { width: BRANCHES, height, "aria-hidden": true }, ...lines, ...forks);
}

/** @param {Page} page @param {KeyboardEvent} event */
function onKey(page, event) {
  const { annotation, selected } = page;
  const { shown } = annotation;
  const place = selected ? shown.findIndex((node) => holds(selected, node)) : -1;
  const isShown = shown[place] === selected;
  /** @type {Record<string, () => unknown>} */
  const actions = {
    ArrowDown: () =>
      page.select(shown[Math.min(place + Number(isShown || !selected), shown.length - 1)]),
    ArrowUp: () => page.select(shown[Math.max(place - 1, 0)]),
    ArrowRight: () => {
      if (selected?.children.length && isShown) page.divide(selected);
      else if (selected) page.select(descend(selected, (node) => annotation.isDivided(node))[0]);
    },
    ArrowLeft: () => {
      if (selected && !isShown) page.fold(selected);
      else if (selected?.above) page.select(selected.above);
    },
    Enter: () => byId("name", HTMLInputElement).focus(),
  };
  if (!Object.hasOwn(actions, event.key)) return;
  event.preventDefault();
  actions[event.key]();
}

/** @param {Page} page */
export function sliderView(page) {
  const { annotation, study } = page;
  const [slider, reset] = [byId("slider", HTMLInputElement), byId("reset", HTMLButtonElement)];
  const stored = annotation.storedSplits();
  // One cluster at a time at first, and then steps of a tenth.
  const counts = [Math.min(2, study.leaves.length)];
  for (let count = counts[0]; count < study.leaves.length; counts.push(count)) {
    const limit = count <= stored.length ? stored.length + 1 : study.leaves.length;
    count = Math.min(Math.max(count + 1, Math.floor(1.1 * count)), limit);
  }
  slider.max = String(counts.length - 1);
  slider.addEventListener("input", () =>
    page.update(() => annotation.cutInto(counts[slider.valueAsNumber])),
  );
  reset.addEventListener("click", () => page.update(() => annotation.change({ divided: stored })));
  reset.textContent = `Back to the stored ${whole(stored.length + 1)}`;
  return () => {
    const text = counted(annotation.clusters.length, "cluster");
    slider.valueAsNumber = counts.findIndex((count) => count >= annotation.shown.length);
    slider.setAttribute("aria-valuetext", text);
    byId("count", HTMLElement).textContent = text;
    reset.hidden = annotation.shown.every((node) => node.round === 0);
  };
}
