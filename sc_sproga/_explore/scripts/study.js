/** The study as Python packed it: its nodes, its drawn cells, and their maps and columns. */

/**
 * @typedef {object} PackedNode
 * @property {string} label Empty for a union of stored clusters, unless that is a stored parent.
 * @property {number} size
 * @property {number} round 0 for a stored cluster, above 0 for a part, and -1 for a union.
 * @property {string} color
 * @property {number[]} children
 * @property {(number | null)[]} medians One for each of the study's `measures`.
 * @property {string} [storedParent] A stored parent that is no node of the tree.
 * @property {number[]} [markers] Against all other cells.
 * @property {number[]} [againstSibling]
 * @property {[kind: string, evidence: string][]} [flags]
 * @property {[condition: string, reference: string, adjustedP: number][]} [tests]
 * @property {boolean} [isDistinct] This and the next two describe the split between its children.
 * @property {number} [separation]
 * @property {boolean} [hasOwnGenes] Whether several genes clearly set the children apart.
 *
 * @typedef {object} Links
 * @property {Node[]} children
 * @property {Node | null} above
 * @property {number} first Its leaves are those from `first` up to, but without, `stop`.
 * @property {number} stop
 * @property {boolean} isLineage Whether it is a stored parent.
 * @typedef {Omit<PackedNode, "children"> & Links} Node
 *
 * @typedef {object} Column Of `obs`. It has categories with colours, or a range of numbers.
 * @property {string} name
 * @property {string[]} [categories]
 * @property {string[]} [colors]
 * @property {[number, number]} [range]
 * @property {Uint8Array | Uint16Array} codes
 *
 * @typedef {object} CellMap
 * @property {string} name
 * @property {string} note
 * @property {Uint16Array} points The x and y of each drawn cell, or `NO_PLACE`.
 *
 * @typedef {object} Composition The cells of each leaf in each unit, such as a sample.
 * @property {string} column
 * @property {string | null} within The column that groups the units, such as the condition.
 * @property {number[]} categories Each unit's category in `column`.
 * @property {number[]} groups Each unit's category in `within`.
 * @property {number[][]} counts Leaves by units.
 *
 * @typedef {object} PackedStudy
 * @property {string} identity
 * @property {PackedNode[]} nodes Each before its children, from left to right.
 * @property {number[]} splits The nodes in the order in which the slider opens them.
 * @property {string} leafOfCell
 * @property {(Omit<CellMap, "points"> & {points: string})[]} maps
 * @property {(Omit<Column, "codes"> & {codes: string})[]} columns
 * @property {string[]} measures
 * @property {Composition[]} compositions
 * @property {string | null} condition
 * @property {string[]} testNotes
 * @property {string} notChecked
 * @property {import("explore/genes.js").PackedGenes | null} genes
 *
 * @typedef {Awaited<ReturnType<typeof unpackStudy>>} Study
 */

export const NO_PLACE = 16383;
export const NO_NUMBER = 255;
const MOST_IN_LABEL = 3;

/** @param {string} text Deflated bytes in base64. */
export function inflate(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < letters.length; i++) bytes[i] = letters.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

/** @param {string} text */
export async function unpackStudy(text) {
  /** @type {PackedStudy} */
  const packed = JSON.parse(new TextDecoder().decode(await inflate(text)));
  const nodes = linked(packed.nodes);
  /** @type {CellMap[]} */
  const maps = await Promise.all(
    packed.maps.map(async (map) => ({
      ...map,
      points: new Uint16Array(await inflate(map.points)),
    })),
  );
  /** @type {Column[]} */
  const columns = await Promise.all(
    packed.columns.map(async (column) => {
      const bytes = await inflate(column.codes);
      return { ...column, codes: column.range ? new Uint8Array(bytes) : new Uint16Array(bytes) };
    }),
  );
  return {
    ...packed,
    nodes,
    maps,
    columns,
    root: nodes[0],
    leaves: nodes.filter((node) => !node.children.length),
    splits: packed.splits.map((place) => nodes[place]),
    byLabel: new Map(nodes.map((node) => [node.label, node])),
    leafOfCell: new Uint16Array(await inflate(packed.leafOfCell)),
  };
}

/** @param {PackedNode[]} packed */
function linked(packed) {
  /** @type {Node[]} */
  const nodes = packed.map((node) => {
    const isLineage = node.round < 0 && node.label !== "";
    return { ...node, children: [], above: null, first: 0, stop: 0, isLineage };
  });
  let nLeaves = 0;
  nodes.forEach((node, place) => {
    node.children = packed[place].children.map((child) => nodes[child]);
    for (const child of node.children) child.above = node;
    node.first = nLeaves;
    if (!node.children.length) nLeaves++;
  });
  for (const node of [...nodes].reverse()) node.stop = node.children[1]?.stop ?? node.first + 1;
  const taken = new Set(nodes.map((node) => node.label));
  for (const union of nodes.filter((node) => !node.label)) {
    union.label = union.above ? labelOfUnion(union) : "All cells";
    while (taken.has(union.label)) union.label += "*";
    taken.add(union.label);
  }
  return nodes;
}

/**
 * Such as "0+3", or "0+3+4 more".
 * @param {Node} union
 */
function labelOfUnion(union) {
  const members = union.children.flatMap((child) =>
    descend(child, (node) => node.round < 0 && !node.isLineage),
  );
  const labels = members.sort((a, b) => b.size - a.size).map((node) => node.label);
  if (labels.length <= MOST_IN_LABEL) return labels.join("+");
  return `${labels[0]}+${labels[1]}+${labels.length - 2} more`;
}

/**
 * The nodes at which the ways down from `node` end.
 * @param {Node} node
 * @param {(node: Node) => boolean} goesOn
 * @returns {Node[]}
 */
export function descend(node, goesOn) {
  if (!node.children.length || !goesOn(node)) return [node];
  return node.children.flatMap((child) => descend(child, goesOn));
}

/**
 * The nodes above `node`, nearest first.
 * @param {Node} node
 */
export function ancestors(node) {
  const found = [];
  for (let above = node.above; above; above = above.above) found.push(above);
  return found;
}

/** @param {Node} outer @param {Node} inner */
export function holds(outer, inner) {
  return outer.first <= inner.first && inner.stop <= outer.stop;
}

/** @param {Node} node */
export function siblingOf(node) {
  return node.above?.children.find((child) => child !== node);
}

/**
 * Why a node is worth dividing, or nothing if no split in it stands out.
 * @param {Node} node
 * @returns {string}
 */
export function reasonToDivide(node) {
  if (node.isDistinct) return "its parts are distinct populations";
  if (node.hasOwnGenes) return "several genes clearly set its parts apart";
  return node.children.some(reasonToDivide) ? "a split further down stands out" : "";
}
