/** The picture of the map: its panels, their cells, and the names on them. */

import { codesOf, coloringOf, drawingOrder, groupsOf } from "explore/coloring.js";
import { channels } from "explore/colors.js";
import { packed, Pixels } from "explore/points.js";
import { holds, NO_PLACE } from "explore/study.js";

/**
 * @typedef {import("explore/page.js").Page} Page
 * @typedef {{x: number, y: number, zoom: number}} Camera The point in the middle of each panel.
 * @typedef {{left: number, top: number, width: number, height: number}} Box In the page's pixels.
 */

const [TITLE_HEIGHT, MARGIN] = [22, 26];
const [BACKGROUND, OUTLINE, WHITE] = ["#f3f4f7", "#39424e", "#ffffff"].map((color) =>
  packed(channels(color)),
);
const STRENGTH_OF_UNSELECTED = 0.3;
// The cells of a cluster are drawn larger until together they cover so many pixels.
const [LEAST_AREA_OF_CLUSTER, MOST_ENLARGED_RADIUS] = [400, 2.75];
const MOST_CELLS_FOR_MIDDLE = 300;

/**
 * All that does not change while the reader zooms and pans.
 * @param {Page} page
 */
export function sceneOf(page) {
  const { points } = page.map;
  const groups = groupsOf(page);
  const groupOfCell = codesOf(page, groups);
  const coloring = coloringOf(page, groups, groupOfCell);
  /** @type {number[][]} */
  const members = groups.map(() => []);
  const extent = [1, 1];
  groupOfCell.forEach((group, cell) => {
    if (points[2 * cell] === NO_PLACE) return;
    members[group].push(cell);
    extent[0] = Math.max(extent[0], points[2 * cell]);
    extent[1] = Math.max(extent[1], points[2 * cell + 1]);
  });
  const order = drawingOrder(coloring).filter((cell) => points[2 * cell] !== NO_PLACE);
  const middles = members.map((cells) => middleCell(points, cells));
  return { groups, groupOfCell, coloring, members, extent, order, middles };
}

/**
 * The cell nearest to the median, which itself may lie between two islands.
 * @param {Uint16Array} points
 * @param {number[]} members
 */
function middleCell(points, members) {
  const cells = members.slice(0, MOST_CELLS_FOR_MIDDLE);
  const [x, y] = [0, 1].map(
    (axis) => Uint16Array.from(cells, (cell) => points[2 * cell + axis]).sort()[cells.length >> 1],
  );
  const distances = cells.map((cell) => Math.hypot(points[2 * cell] - x, points[2 * cell + 1] - y));
  return cells[distances.indexOf(Math.min(...distances))];
}

export class MapPicture {
  pixels = new Pixels(1, 1);
  /** @type {Box[]} */ panels = [];
  /** Pixels for one step of the map. */ scale = 1;
  /** Each cell's place on the canvas, or NaN if it is out of sight. */ places = new Float32Array();

  /** @param {Page} page @param {HTMLCanvasElement} canvas */
  constructor(page, canvas) {
    this.page = page;
    this.canvas = canvas;
    this.scene = sceneOf(page);
    this.camera = this.wholeMap();
  }

  /** @returns {Camera} */
  wholeMap() {
    return { x: this.scene.extent[0] / 2, y: this.scene.extent[1] / 2, zoom: 1 };
  }

  draw() {
    const { canvas } = this;
    const context = canvas.getContext("2d");
    const ratio = Math.min(devicePixelRatio, 2);
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) =>
      Math.round(side * ratio),
    );
    if (!context || !width || !height) return;
    if (this.pixels.image.width !== width || this.pixels.image.height !== height) {
      [canvas.width, canvas.height, this.pixels] = [width, height, new Pixels(width, height)];
    }
    this.layOut();
    this.drawCells(ratio);
    context.putImageData(this.pixels.image, 0, 0);
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    context.textAlign = "center";
    context.textBaseline = "middle";
    this.drawTitles(context);
    this.drawNames(context);
  }

  /** Choose the grid of panels in which the map is largest. */
  layOut() {
    const { clientWidth, clientHeight } = this.canvas;
    const count = this.page.splitBy?.categories?.length ?? 1;
    const [title, margin] = this.page.splitBy ? [TITLE_HEIGHT, MARGIN / 2] : [0, MARGIN];
    const [wide, high] = this.scene.extent;
    const grids = Array.from({ length: count }, (_, k) => {
      const [width, height] = [
        clientWidth / (k + 1),
        clientHeight / Math.ceil(count / (k + 1)) - title,
      ];
      const scale = Math.min((width - 2 * margin) / wide, (height - 2 * margin) / high);
      return { columns: k + 1, width, height, scale };
    });
    const { columns, width, height, scale } = grids.reduce((a, b) => (b.scale > a.scale ? b : a));
    this.scale = scale * this.camera.zoom;
    this.panels = grids.map((_, k) => {
      return {
        left: (k % columns) * width,
        top: Math.floor(k / columns) * (height + title) + title,
        width,
        height,
      };
    });
  }

  /**
   * Where a cell lies in a panel, in `out`; false if it is out of sight.
   * @param {number} cell
   * @param {Box} panel
   * @param {number[]} out
   */
  place(cell, panel, out) {
    const { points } = this.page.map;
    const x = (points[2 * cell] - this.camera.x) * this.scale;
    const y = (this.camera.y - points[2 * cell + 1]) * this.scale;
    out[0] = panel.left + panel.width / 2 + x;
    out[1] = panel.top + panel.height / 2 + y;
    return Math.abs(x) < panel.width / 2 - 10 && Math.abs(y) < panel.height / 2 - 10;
  }

  /** @param {number} ratio The screen's pixels for one of the page's. */
  drawCells(ratio) {
    const { pixels, panels } = this;
    const { selected, splitBy, study } = this.page;
    const { coloring, order, members, groupOfCell, extent } = this.scene;
    const areaOfCell = (extent[0] * extent[1] * this.scale ** 2) / (order.length || 1);
    const radius = Math.min(Math.max(0.25 * Math.sqrt(areaOfCell), 0.8), 4);
    const discOf = (/** @type {number} */ size) => pixels.disc(Math.round(4 * size * ratio) / 4);
    const radii = members.map(({ length }) =>
      Math.max(
        radius,
        Math.min(Math.sqrt(LEAST_AREA_OF_CLUSTER / Math.PI / length), MOST_ENLARGED_RADIUS),
      ),
    );
    const discs = radii.map(discOf);
    const isSelected = (/** @type {number} */ cell) =>
      selected !== null &&
      selected.first <= study.leafOfCell[cell] &&
      study.leafOfCell[cell] < selected.stop;
    const at = [0, 0];

    /**
     * Cells that fall on one spot are drawn once.
     * @param {number[]} cells
     * @param {Box[]} boxes
     * @param {number} widening
     * @param {number} color
     */
    const underlay = (cells, boxes, widening, color) => {
      const wider = radii.map((size) => discOf(size + widening));
      const width = this.canvas.clientWidth;
      const isTaken = new Uint8Array(width * this.canvas.clientHeight);
      for (const box of boxes.length ? boxes : [null]) {
        for (const cell of cells) {
          if (!this.place(cell, box ?? panels[splitBy?.codes[cell] ?? 0], at)) continue;
          if (isTaken[(at[1] >> 1) * width + (at[0] >> 1)]) continue;
          isTaken[(at[1] >> 1) * width + (at[0] >> 1)] = 1;
          pixels.stamp(at[0] * ratio, at[1] * ratio, wider[groupOfCell[cell]], color);
        }
      }
    };

    pixels.clear();
    if (splitBy) underlay(order, panels, 0.5, BACKGROUND);
    // Paling the other cells would hide their values, so there the selection gets an outline.
    const isPaling = selected !== null && coloring.kind === "clusters";
    const chosen = order.filter(isSelected);
    if (!isPaling) {
      underlay(chosen, [], 3.5, OUTLINE);
      underlay(chosen, [], 2.25, WHITE);
    }
    this.places = new Float32Array(2 * groupOfCell.length).fill(NaN);
    /** @type {[cells: number[], strength: number][]} */
    const layers = isPaling
      ? [
          [order.filter((cell) => !isSelected(cell)), STRENGTH_OF_UNSELECTED],
          [chosen, 1],
        ]
      : [[order, 1]];
    for (const [cells, strength] of layers) {
      const colors = coloring.colors.map((color) => packed(channels(color), strength));
      for (const cell of cells) {
        if (!this.place(cell, panels[splitBy?.codes[cell] ?? 0], at)) continue;
        this.places[2 * cell] = at[0];
        this.places[2 * cell + 1] = at[1];
        pixels.stamp(
          at[0] * ratio,
          at[1] * ratio,
          discs[groupOfCell[cell]],
          colors[coloring.codes[cell]],
        );
      }
    }
  }

  /** @param {CanvasRenderingContext2D} context */
  drawTitles(context) {
    context.font = `600 13px ${getComputedStyle(this.canvas).fontFamily}`;
    this.page.splitBy?.categories?.forEach((title, k) => {
      const { left, top, width, height } = this.panels[k];
      Object.assign(context, { fillStyle: "#1c2430", strokeStyle: "#e3e6eb", lineWidth: 1 });
      context.strokeRect(left, top - TITLE_HEIGHT, width, height + TITLE_HEIGHT);
      context.fillText(title, left + width / 2, top - TITLE_HEIGHT / 2 + 4, width - 8);
    });
  }

  /**
   * A name that would cover another is left out, and comes back on zooming in.
   * @param {CanvasRenderingContext2D} context
   */
  drawNames(context) {
    const { selected, splitBy } = this.page;
    const { groups, middles, members } = this.scene;
    const isSelected = groups.map(({ nodes }) =>
      nodes.some((node) => selected && holds(selected, node)),
    );
    const order = [...groups.keys()].sort((a, b) => Number(isSelected[b]) - Number(isSelected[a]));
    context.font = `600 ${splitBy ? 11 : 13}px ${getComputedStyle(this.canvas).fontFamily}`;
    Object.assign(context, { strokeStyle: "#ffffffe6", lineWidth: 3.5, lineJoin: "round" });
    /** @type {number[][]} */
    const taken = [];
    const at = [0, 0];
    for (const panel of this.panels) {
      for (const group of order) {
        if (!members[group].length || !this.place(middles[group], panel, at)) continue;
        const { name } = groups[group];
        const half = context.measureText(name).width / 2 + 3;
        const x = Math.min(Math.max(at[0], panel.left + half), panel.left + panel.width - half);
        // On a small cluster, the name would hide the cells.
        const shifts =
          members[group].length < 0.015 * this.scene.order.length ? [-15, 15] : [0, -15, 15];
        const isFree = (/** @type {number} */ y) =>
          taken.every(
            (other) => Math.abs(other[0] - x) > other[2] + half || Math.abs(other[1] - y) >= 15,
          );
        const y = shifts.map((shift) => at[1] + shift).find((y) => y > panel.top + 7 && isFree(y));
        if (y === undefined) continue;
        taken.push([x, y, half]);
        context.fillStyle =
          !selected || isSelected[group] || this.scene.coloring.kind !== "clusters"
            ? "#10161f"
            : "#6b7480";
        context.strokeText(name, x, y);
        context.fillText(name, x, y);
      }
    }
  }

  /**
   * The drawn cell at a place on the canvas, or -1.
   * @param {number} x
   * @param {number} y
   */
  cellAt(x, y) {
    let [nearest, least] = [-1, 12 ** 2];
    for (let cell = 0; 2 * cell < this.places.length; cell++) {
      const square = (this.places[2 * cell] - x) ** 2 + (this.places[2 * cell + 1] - y) ** 2;
      if (square < least) [nearest, least] = [cell, square];
    }
    return nearest;
  }
}
