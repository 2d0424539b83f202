/** `names.csv`, as `tl.annotate` reads it. */

import { tidy } from "explore/annotation.js";
import { ancestors, descend } from "explore/study.js";

/**
 * @typedef {import("explore/annotation.js").Annotation} Annotation
 * @typedef {import("explore/study.js").Node} Node
 */

const BYTE_ORDER_MARK = "\uFEFF"; // without it, Excel misreads letters beyond ASCII

/**
 * A folded union has a row for each of its stored clusters.
 * @param {Annotation} annotation
 */
export function writeTable(annotation) {
  const { root, identity } = annotation.study;
  const hasParents = annotation.clusters.some((cluster) => cluster.parent);
  const rows = descend(root, (node) => node.round < 0 || annotation.isDivided(node)).map((node) => {
    const { name, parent } = annotation.ofLeaf[node.first];
    const hadParent = node.storedParent || ancestors(node).some((above) => above.isLineage);
    const shownParent = parent || (hasParents || hadParent ? name : "");
    return [node.label, name === node.label ? "" : name, shownParent, identity];
  });
  const lines = [["cluster", "name", "parent", "result"], ...rows].map((row) => row.map(field));
  return BYTE_ORDER_MARK + lines.map((line) => `${line.join(",")}\r\n`).join("");
}

/**
 * A spreadsheet would run text that starts like a formula.
 * @param {string} text
 */
function field(text) {
  const guarded = text.replace(/^(?='*[=+\-@])/, "'");
  return /[",;\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
}

/**
 * Replace the reader's work by a table's. Throws, and changes nothing, if the table does not fit.
 * @param {Annotation} annotation
 * @param {string} text
 */
export function loadTable(annotation, text) {
  const { study } = annotation;
  const [header = [], ...rows] = parse(text);
  const places = ["cluster", "name", "parent", "result"].map((column) =>
    header.findIndex((title) => title.toLowerCase() === column),
  );
  if (places[0] < 0 || places[1] < 0) throw new Error("It needs the columns cluster and name.");
  /** @type {Map<Node, {name: string, parent: string}>} */
  const entries = new Map();
  for (const row of rows) {
    const [label, name, parent, result] = places.map((place) => row[place] ?? "");
    const node = study.byLabel.get(label);
    if (result && result !== study.identity) throw new Error("It was made for another result.");
    if (!node) throw new Error(`This page has no cluster “${label}”.`);
    if (entries.has(node)) throw new Error(`It has two rows for cluster “${label}”.`);
    entries.set(node, { name, parent });
  }
  const above = [...entries.keys()].flatMap(ancestors).map((node) => node.label);
  const divided = new Set([...annotation.storedSplits(), ...above]);
  for (const union of study.splits.filter((node) => node.round < 0).reverse()) {
    const [left, right] = union.children.map((child) =>
      divided.has(child.label) ? undefined : entries.get(child),
    );
    if (left?.name && left.name === right?.name) {
      divided.delete(union.label);
      for (const child of union.children) entries.delete(child);
      entries.set(union, left);
    }
  }
  const listed = [...entries];
  const named = listed.filter(([node, { name }]) => name && name !== node.label);
  annotation.change(
    { divided: [...divided], names: named.map(([n, e]) => [n.label, e.name]), parents: [] },
    "table",
  );
  const moved = listed.filter(
    ([node, { parent }]) =>
      parent && parent !== (annotation.parentOf(node) || annotation.nameOf(node)),
  );
  annotation.change({ parents: moved.map(([node, { parent }]) => [node.label, parent]) }, "table");
  annotation.subject = "";
}

/**
 * Rows of fields, split at the first line's comma, semicolon or tab.
 * @param {string} text
 */
function parse(text) {
  const separator = text.match(/[,;\t]/)?.[0] ?? ",";
  const fields = new RegExp(
    `(?:"((?:[^"]|"")*)"|([^${separator}\\r\\n]*))(${separator}|[\\r\\n]+|$)`,
    "g",
  );
  /** @type {string[][]} */
  const rows = [[]];
  for (const [, quoted, bare, end] of text.matchAll(fields)) {
    const value = quoted?.replaceAll('""', '"') ?? bare;
    rows[rows.length - 1].push(tidy(value).replace(/^'(?='*[=+\-@])/, ""));
    if (end !== separator) rows.push([]);
  }
  return rows.filter((row) => row.some(Boolean));
}
