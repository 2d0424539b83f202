/** The map's menus and legend, and what the pointer and the keys do on it. */

import { byId, counted, fill, html, swatch, whole } from "explore/dom.js";
import { MapPicture, sceneOf } from "explore/map_picture.js";
import { holds } from "explore/study.js";

/** @typedef {import("explore/page.js").Page} Page */

const [MOST_PANELS, MOST_ZOOM, ZOOM_STEP, PAN_STEP, LEAST_DRAG] = [12, 60, 1.5, 60, 4];

/** @param {Page} page */
export function mapView(page) {
  const canvas = byId("map", HTMLCanvasElement);
  const picture = new MapPicture(page, canvas);
  listenForZoom(picture);
  listenForPointer(picture);
  new ResizeObserver(() => picture.draw()).observe(canvas);
  let shownMap = page.map;
  return () => {
    picture.scene = sceneOf(page);
    if (page.map !== shownMap) [picture.camera, shownMap] = [picture.wholeMap(), page.map];
    drawMenus(page);
    const [nDrawn, nCells] = [page.study.leafOfCell.length, page.study.root.size];
    const sampled = nDrawn < nCells ? `. ${whole(nDrawn)} of ${whole(nCells)} cells are drawn` : "";
    const note = html("span", { class: "note" }, page.map.note + sampled);
    fill(byId("legend", HTMLElement), ...picture.scene.coloring.legend, note);
    picture.draw();
  };
}

/** @param {Page} page */
function drawMenus(page) {
  const { study, shownGene } = page;
  /**
   * @template {"colorBy" | "splitBy" | "map"} Field
   * @param {Field} field
   * @param {string} id
   * @param {[text: string, value: Page[Field]][]} choices
   */
  const menu = (field, id, choices) => {
    const select = byId(id, HTMLSelectElement);
    fill(select, ...choices.map(([text]) => html("option", {}, text)));
    select.selectedIndex = choices.findIndex(([, value]) => value === page[field]);
    select.onchange = () => page.update(() => (page[field] = choices[select.selectedIndex][1]));
    if (select.parentElement) select.parentElement.hidden = choices.length < 2;
  };
  /** @type {[string, import("explore/study.js").Column][]} */
  const columns = study.columns.map((column) => [column.name, column]);
  /** @type {[string, Page["colorBy"]][]} */
  const gene = shownGene ? [[page.genes?.names[shownGene.gene] ?? "", shownGene]] : [];
  menu("colorBy", "color-by", [["Cluster", "cluster"], ["Parent", "parent"], ...gene, ...columns]);
  const factors = columns.filter(
    ([, { categories = [] }]) => categories.length > 1 && categories.length <= MOST_PANELS,
  );
  factors.sort(([a], [b]) => Number(b === study.condition) - Number(a === study.condition));
  menu("splitBy", "split-by", [["Nothing", null], ...factors]);
  menu(
    "map",
    "which-map",
    study.maps.map((map) => [mapName(page, map), map]),
  );
}

/**
 * A lineage's map follows the name that the reader gives it.
 * @param {Page} page
 * @param {Page["map"]} map
 */
export function mapName(page, map) {
  const lineage = page.study.byLabel.get(map.name);
  if (map === page.study.maps[0]) return map.name;
  return `Subtypes of ${lineage ? page.annotation.nameOf(lineage) : map.name}`;
}

/** @param {MapPicture} picture */
function listenForZoom(picture) {
  const { canvas } = picture;
  let frame = 0;
  /**
   * Keep the point that lies `dx` and `dy` from a panel's middle in its place.
   * @param {number} factor
   */
  const zoom = (factor, dx = 0, dy = 0) => {
    const { camera } = picture;
    const zoomed = Math.min(Math.max(camera.zoom * factor, 1), MOST_ZOOM);
    const shift = (1 - camera.zoom / zoomed) / picture.scale;
    picture.camera =
      zoomed === 1
        ? picture.wholeMap()
        : { x: camera.x + dx * shift, y: camera.y - dy * shift, zoom: zoomed };
    picture.layOut();
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => picture.draw());
  };
  canvas.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      const { offsetX: x, offsetY: y } = event;
      const panel =
        picture.panels.find((box) => x < box.left + box.width && y < box.top + box.height) ??
        picture.panels[0];
      const factor = Math.exp(-event.deltaY * (event.ctrlKey || event.deltaMode ? 0.02 : 0.003));
      zoom(factor, x - panel.left - panel.width / 2, y - panel.top - panel.height / 2);
    },
    { passive: false },
  );
  /** @type {Record<string, () => void>} */
  const actions = {
    "+": () => zoom(ZOOM_STEP),
    "=": () => zoom(ZOOM_STEP),
    "-": () => zoom(1 / ZOOM_STEP),
    0: () => zoom(0),
    ArrowLeft: () => pan(picture, PAN_STEP, 0),
    ArrowRight: () => pan(picture, -PAN_STEP, 0),
    ArrowUp: () => pan(picture, 0, PAN_STEP),
    ArrowDown: () => pan(picture, 0, -PAN_STEP),
  };
  canvas.addEventListener("keydown", (event) => {
    if (!Object.hasOwn(actions, event.key) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    actions[event.key]();
  });
  for (const [id, key] of [
    ["zoom-in", "+"],
    ["zoom-out", "-"],
    ["zoom-all", "0"],
  ]) {
    byId(id, HTMLButtonElement).addEventListener("click", actions[key]);
  }
}

/** @param {MapPicture} picture @param {number} dx @param {number} dy */
function pan(picture, dx, dy) {
  picture.camera.x -= dx / picture.scale;
  picture.camera.y += dy / picture.scale;
  picture.draw();
}

/** @param {MapPicture} picture */
function listenForPointer(picture) {
  const { canvas, page } = picture;
  const tip = byId("tip", HTMLElement);
  /** @type {{x: number, y: number, isDrag: boolean} | null} */
  let press = null;
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    press = { x: event.offsetX, y: event.offsetY, isDrag: false };
  });
  canvas.addEventListener("pointermove", ({ offsetX: x, offsetY: y }) => {
    if (press && (press.isDrag || Math.hypot(x - press.x, y - press.y) > LEAST_DRAG)) {
      pan(picture, x - press.x, y - press.y);
      press = { x, y, isDrag: true };
    }
    const cell = press ? -1 : picture.cellAt(x, y);
    tip.hidden = cell < 0;
    canvas.style.cursor = cell < 0 ? "" : "pointer";
    if (cell < 0) return;
    const { name, parent, color, size } = page.annotation.ofLeaf[page.study.leafOfCell[cell]];
    const { describe, codes } = picture.scene.coloring;
    const lines = [counted(size, "cell") + (parent && `, in ${parent}`), describe(codes[cell])];
    fill(tip, html("b", {}, swatch(color), name), ...lines.map((line) => html("div", {}, line)));
    tip.style.left = `${Math.min(x + 14, canvas.clientWidth - tip.offsetWidth)}px`;
    tip.style.top = `${Math.min(y + 14, canvas.clientHeight - tip.offsetHeight)}px`;
  });
  canvas.addEventListener("pointerup", (event) => {
    if (press && !press.isDrag) {
      const leaf =
        page.study.leaves[page.study.leafOfCell[picture.cellAt(event.offsetX, event.offsetY)]];
      page.select(page.annotation.shown.find((node) => leaf && holds(node, leaf)) ?? null);
    }
    press = null;
  });
  canvas.addEventListener("pointercancel", () => (press = null));
  canvas.addEventListener("pointerleave", () => (tip.hidden = true));
}
