/** The reader's work: which nodes are divided and how they are named, with undo and storage. */

import { ancestors, descend, holds } from "explore/study.js";

/**
 * @typedef {import("explore/study.js").Node} Node
 *
 * @typedef {object} Edits Nodes stand here by their labels. Edits are replaced, and never changed.
 * @property {string[]} divided
 * @property {[label: string, name: string][]} names
 * @property {[label: string, parent: string][]} parents Those that the reader has typed.
 *
 * @typedef {object} Cluster What `tl.annotate` will make of the shown nodes that have one name.
 * @property {string} name
 * @property {string} parent Empty if it has none.
 * @property {string} color
 * @property {number} size
 * @property {Node[]} nodes
 */

const MOST_UNDOS = 100;

/**
 * With single spaces, as `tl.annotate` reads a name.
 * @param {string} text
 */
export function tidy(text) {
  return text.trim().replace(/\s+/g, " ");
}

export class Annotation {
  /** @type {Edits[]} */ past = [];
  /** @type {Edits[]} */ future = [];
  /** @type {Set<string>} */ divided = new Set();
  /** @type {Map<string, string>} */ names = new Map();
  /** @type {Map<string, string>} */ parents = new Map();
  /** The nodes that are not divided, from the top of the tree's picture. @type {Node[]} */
  shown = [];
  /** @type {Cluster[]} */ clusters = [];
  /** The cluster of each leaf. @type {Cluster[]} */ ofLeaf = [];
  /** Whether the browser has kept the last edit. */ isSaved = true;
  /** A run of edits with one subject, such as the letters of a name, is undone at once. */
  subject = "";

  /** @param {import("explore/study.js").Study} study */
  constructor(study) {
    this.study = study;
    this.storageKey = JSON.stringify([study.identity, this.storedSplits()]);
    /** @type {Edits} */
    this.edits = { divided: this.storedSplits(), names: [], parents: [] };
    try {
      const saved = JSON.parse(localStorage.getItem(this.storageKey) ?? "null");
      if (saved) [this.edits, this.past] = saved;
    } catch {
      this.isSaved = false;
    }
    this.derive();
  }

  /** The labels of the nodes that must be divided to show the stored clusters. */
  storedSplits() {
    return this.study.splits.filter((node) => node.round < 0).map((node) => node.label);
  }

  /** @param {Node} node */
  isDivided(node) {
    return node.children.length > 0 && this.divided.has(node.label);
  }

  /** @param {Node} node */
  nameOf(node) {
    return this.names.get(node.label) ?? node.label;
  }

  /**
   * The nearest parent that the reader has typed or named on the way up from `node`, or else the
   * stored one. A part without any has the stored cluster that it is from, as after `tl.split`.
   * @param {Node} node
   */
  parentOf(node) {
    const above = ancestors(node);
    const candidates = [
      this.parents.get(node.label),
      ...above.flatMap(({ label }) => [this.names.get(label), this.parents.get(label)]),
      node.storedParent,
      ...above.map((step) => (step.isLineage ? step.label : step.storedParent)),
      above.find((step) => step.round === 0)?.label,
    ];
    return candidates.find(Boolean) ?? "";
  }

  /** The named nodes that lie inside a folded one, and so are in no table. */
  hiddenNames() {
    const isHidden = (/** @type {Node} */ node) =>
      this.shown.some((outer) => outer !== node && holds(outer, node));
    return this.study.nodes.filter((node) => this.names.has(node.label) && isHidden(node));
  }

  /**
   * A lineage opens into its stored subtypes, and any other node in two.
   * @param {Node} node
   */
  divide(node) {
    const opened = this.study.splits.filter(
      (inner) => inner === node || (node.isLineage && inner.round < 0 && holds(node, inner)),
    );
    this.change({ divided: [...this.divided, ...opened.map((inner) => inner.label)] });
  }

  /**
   * Show `node` whole again.
   * @param {Node} node
   */
  fold(node) {
    const kept = this.study.splits.filter((other) => this.isDivided(other) && !holds(node, other));
    this.change({ divided: kept.map((other) => other.label) });
  }

  /** @param {number} count */
  cutInto(count) {
    const divided = this.study.splits.slice(0, count - 1).map((node) => node.label);
    this.change({ divided }, "slider");
  }

  /** @param {"names" | "parents"} field @param {Node} node @param {string} text */
  write(field, node, text) {
    const entries = this.edits[field].filter(([label]) => label !== node.label);
    if (tidy(text)) entries.push([node.label, tidy(text)]);
    this.change({ [field]: entries }, `${field} of ${node.label}`);
  }

  /** @param {Partial<Edits>} changes */
  change(changes, subject = "") {
    if (!subject || subject !== this.subject)
      this.past = [...this.past, this.edits].slice(-MOST_UNDOS);
    this.future = [];
    this.adopt({ ...this.edits, ...changes }, subject);
  }

  undo() {
    this.step(this.past, this.future);
  }

  redo() {
    this.step(this.future, this.past);
  }

  /** @param {Edits[]} from @param {Edits[]} to */
  step(from, to) {
    const edits = from.pop();
    if (!edits) return;
    to.push(this.edits);
    this.adopt(edits, "");
  }

  /** @param {Edits} edits @param {string} subject */
  adopt(edits, subject) {
    [this.edits, this.subject] = [edits, subject];
    this.derive();
    try {
      localStorage.setItem(this.storageKey, JSON.stringify([edits, this.past]));
      this.isSaved = true;
    } catch {
      this.isSaved = false;
    }
  }

  /** Nodes with one name are one cluster, with the colour and the parent of the largest. */
  derive() {
    this.divided = new Set(this.edits.divided);
    this.names = new Map(this.edits.names);
    this.parents = new Map(this.edits.parents);
    this.shown = descend(this.study.root, (node) => this.isDivided(node));
    /** @type {Map<string, Cluster>} */
    const byName = new Map();
    this.ofLeaf = new Array(this.study.leaves.length);
    for (const node of [...this.shown].sort((a, b) => b.size - a.size)) {
      const name = this.nameOf(node);
      const cluster = byName.get(name) ?? {
        name,
        parent: "",
        color: node.color,
        size: 0,
        nodes: [],
      };
      cluster.parent ||= this.parentOf(node);
      cluster.size += node.size;
      cluster.nodes.push(node);
      byName.set(name, cluster);
      this.ofLeaf.fill(cluster, node.first, node.stop);
    }
    this.clusters = [...new Set(this.ofLeaf)];
    // There are only two levels, so a cluster whose name is a parent's stands under that parent.
    const parents = new Set(this.clusters.map(({ parent }) => parent));
    for (const cluster of this.clusters) {
      if (parents.has(cluster.name)) cluster.parent = cluster.name;
    }
  }
}
