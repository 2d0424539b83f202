/** The one scale for expression and other numbers, on the map and in dot plots. */

const STOPS = ["#dde1e7", "#f6c98f", "#ee7c50", "#bd2a5b", "#4b1268"];
export const GRADIENT = `linear-gradient(to right, ${STOPS.join(", ")})`;

/**
 * Red, green and blue.
 * @param {string} color Such as "#ff8000".
 */
export function channels(color) {
  return [1, 3, 5].map((start) => parseInt(color.slice(start, start + 2), 16));
}

/** @param {number} level From 0 to 1. */
export function colorAt(level) {
  const place = Math.min(Math.max(level || 0, 0), 1) * (STOPS.length - 1);
  const below = Math.min(Math.floor(place), STOPS.length - 2);
  const [from, to] = [channels(STOPS[below]), channels(STOPS[below + 1])];
  const mixed = from.map((value, k) => Math.round(value + (to[k] - value) * (place - below)));
  return `#${mixed.map((value) => value.toString(16).padStart(2, "0")).join("")}`;
}
