/** Finding genes by name, and their expression in groups of leaves and in single cells. */

import { inflate } from "explore/study.js";

/**
 * @typedef {object} PackedGenes
 * @property {string[]} names
 * @property {[names: string[], genes: number[]]} aliases Identifiers and other names.
 * @property {number[]} lows Each gene's means run from here to its `highs`, in `STEPS_BY_LEAF`.
 * @property {number[]} highs
 * @property {string} means Genes by leaves.
 * @property {string} shares Genes by leaves, in per cent.
 *
 * @typedef {object} PackedCells
 * @property {number[]} genes
 * @property {string} hasGenes For each drawn cell, whether it is in the `blocks`.
 * @property {number} genesPerBlock
 * @property {string[]} blocks Genes by cells, from each gene's `lows` to its `highs`.
 * @property {number[]} lows
 * @property {number[]} highs
 *
 * @typedef {import("explore/study.js").Node} Node
 */

const STEPS_BY_LEAF = 100;
export const STEPS_BY_CELL = 15;

export class Genes {
  /** @param {PackedGenes} packed @param {PackedCells} cells @param {Node[]} leaves */
  static async unpack(packed, cells, leaves) {
    const arrays = await Promise.all([packed.means, packed.shares, cells.hasGenes].map(inflate));
    return new Genes(
      packed,
      cells,
      leaves,
      arrays.map((bytes) => new Uint8Array(bytes)),
    );
  }

  /**
   * @param {PackedGenes} packed
   * @param {PackedCells} cells
   * @param {Node[]} leaves
   * @param {Uint8Array[]} arrays
   */
  constructor(packed, cells, leaves, [means, shares, hasGenes]) {
    this.names = packed.names;
    this.packed = packed;
    this.cells = cells;
    this.leaves = leaves;
    this.means = means;
    this.shares = shares;
    /** The drawn cells that have values of their own. */
    this.measured = [...hasGenes.keys()].filter((cell) => hasGenes[cell]);
    /** @type {Map<string, number>} */
    this.byName = new Map();
    const [aliases, owners] = packed.aliases;
    [...this.names, ...aliases].forEach((name, place) => {
      const gene = place < this.names.length ? place : owners[place - this.names.length];
      if (!this.byName.has(plain(name))) this.byName.set(plain(name), gene);
    });
  }

  /**
   * Two genes may differ only in case, so the exact spelling comes first.
   * @param {string} name
   */
  find(name) {
    const exact = this.names.indexOf(name.trim());
    return exact < 0 ? this.byName.get(plain(name)) : exact;
  }

  /**
   * The genes in a typed or pasted list, and the words that name none.
   * @param {string} text
   */
  findAll(text) {
    const words = text
      .split(/[,;\t\r\n]/)
      .flatMap((item) => (this.find(item) === undefined ? item.split(/[\s"'[\]]+/) : [item]))
      .filter((word) => word.trim());
    return {
      found: [...new Set(words.flatMap((word) => this.find(word) ?? []))],
      unknown: words.filter((word) => this.find(word) === undefined),
    };
  }

  /**
   * The names that begin with `start`, shortest first.
   * @param {string} start
   */
  suggest(start) {
    const wanted = plain(start);
    const names = [...this.byName.keys()].filter((name) => name.startsWith(wanted));
    names.sort((a, b) => a.length - b.length || (a < b ? -1 : 1));
    return [...new Set(names.map((name) => this.names[this.byName.get(name) ?? 0]))];
  }

  /**
   * A gene's mean, and the share of cells that have it.
   * @param {number} gene
   * @param {Node[]} nodes
   */
  within(gene, nodes) {
    let [size, steps, percent] = [0, 0, 0];
    for (const node of nodes) {
      for (let leaf = node.first; leaf < node.stop; leaf++) {
        const [weight, place] = [this.leaves[leaf].size, gene * this.leaves.length + leaf];
        size += weight;
        steps += weight * this.means[place];
        percent += weight * this.shares[place];
      }
    }
    const [low, high] = [this.packed.lows[gene], this.packed.highs[gene]];
    return {
      mean: low + ((high - low) * steps) / size / STEPS_BY_LEAF,
      share: percent / size / 100,
    };
  }

  /**
   * A gene's steps in the `measured` cells, if the page holds them.
   * @param {number} gene
   */
  async inCells(gene) {
    const { genes, genesPerBlock, blocks, lows, highs } = this.cells;
    const place = genes.indexOf(gene);
    if (place < 0) return null;
    const block = await inflate(blocks[Math.floor(place / genesPerBlock)]);
    const count = this.measured.length;
    const steps = new Uint8Array(block, (place % genesPerBlock) * count, count);
    return { steps, low: lows[place], high: highs[place] };
  }
}

/**
 * In lower case, and an Ensembl identifier without its version.
 * @param {string} name
 */
function plain(name) {
  return name
    .trim()
    .toLowerCase()
    .replace(/^(ens[a-z]*\d+)\.\d+$/, "$1");
}
