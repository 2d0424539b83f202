/** What the views share: the study, the reader's work, and what the reader is looking at. */

import { byId } from "explore/dom.js";
import { holds } from "explore/study.js";

/**
 * @typedef {import("explore/study.js").Node} Node
 * @typedef {import("explore/study.js").Column} Column
 * @typedef {import("explore/genes.js").Genes} Genes
 * @typedef {{gene: number, cells: Awaited<ReturnType<Genes["inCells"]>>}} ShownGene
 */

const SECONDS_OF_MESSAGE = 8;

export class Page {
  /** @type {Node | null} */ selected = null;
  /** @type {"cluster" | "parent" | Column | ShownGene} */ colorBy = "cluster";
  /** @type {Column | null} */ splitBy = null;
  /** The genes in the dot plot under the map. @type {number[]} */ listedGenes = [];
  /** Each draws one view anew. @type {(() => void)[]} */ views = [];
  messageTimer = 0;

  /** @param {import("explore/annotation.js").Annotation} annotation @param {Genes | null} genes */
  constructor(annotation, genes) {
    this.annotation = annotation;
    this.study = annotation.study;
    this.genes = genes;
    this.map = this.study.maps[0];
  }

  get shownGene() {
    return typeof this.colorBy === "object" && "gene" in this.colorBy ? this.colorBy : null;
  }

  /**
   * Make a change, and draw all views. The keyboard's focus stays.
   * @param {() => void} change
   */
  update(change = () => {}) {
    const focus = document.activeElement?.getAttribute("data-focus");
    change();
    const chosen = this.selected;
    // A node that has been folded away gives its place to the one that holds it.
    if (chosen) this.selected = this.annotation.shown.find((node) => holds(node, chosen)) ?? chosen;
    for (const draw of this.views) draw();
    if (focus && document.activeElement === document.body) {
      const same = document.querySelector(`[data-focus="${CSS.escape(focus)}"]`);
      (same instanceof HTMLElement ? same : byId("tree", HTMLElement)).focus({
        preventScroll: true,
      });
    }
  }

  /** @param {Node | null} node */
  select(node) {
    this.update(() => (this.selected = node));
  }

  /** @param {Node} node */
  divide(node) {
    this.update(() => this.annotation.divide((this.selected = node)));
  }

  /** @param {Node} node */
  fold(node) {
    this.update(() => this.annotation.fold((this.selected = node)));
  }

  /**
   * List genes under the map, and colour the map by the first.
   * @param {number[]} genes
   */
  async showGenes(genes) {
    const cells = (await this.genes?.inCells(genes[0])) ?? null;
    this.update(() => {
      this.colorBy = { gene: genes[0], cells };
      this.listedGenes = [
        ...genes.filter((gene) => !this.listedGenes.includes(gene)),
        ...this.listedGenes,
      ];
    });
  }

  /** @param {string} text */
  say(text) {
    const message = byId("message", HTMLElement);
    message.textContent = text;
    clearTimeout(this.messageTimer);
    this.messageTimer = setTimeout(() => (message.textContent = ""), 1000 * SECONDS_OF_MESSAGE);
  }
}
