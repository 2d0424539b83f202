/** Making elements and wording numbers. Text only ever becomes a text node, and never markup. */

/**
 * @typedef {Element | string | false | null | undefined} Child
 * @typedef {(event: any) => void} Listener
 * @typedef {Record<string, string | number | boolean | undefined | Listener>} Attributes
 */

const WHOLE = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes A function is a listener, such as `click`.
 * @param {Child[]} children
 */
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== undefined && value !== false) element.setAttribute(name, String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * Replace the content of an element.
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => child || []));
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @template {HTMLElement} E
 * @param {string} id
 * @param {new () => E} kind
 */
export function byId(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`The page lacks the element ${id}.`);
  return element;
}

/** @param {string} color */
export function swatch(color) {
  return html("span", { class: "swatch", style: `background: ${color}` });
}

/** @param {number} value */
export function whole(value) {
  return WHOLE.format(value);
}

/**
 * Such as "1 cell" or "2,300 cells".
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number | null} value */
export function rounded(value) {
  if (value === null) return "–";
  return Math.abs(value) >= 100 ? whole(value) : String(Number(value.toPrecision(2)));
}

/** @param {number} share */
export function percent(share) {
  return `${rounded(100 * share)}%`;
}
