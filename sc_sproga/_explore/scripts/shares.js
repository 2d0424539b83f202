/** A node's share of the cells in each sample and condition, or in the values of another column. */

import { counted, html, percent, whole } from "explore/dom.js";

/**
 * @typedef {import("explore/page.js").Page} Page
 * @typedef {import("explore/study.js").Node} Node
 * @typedef {{name: string, group: number, own: number, all: number, share: number}} Unit
 */

const MOST_BARS = 12;

/**
 * @param {Page} page
 * @param {Node} node
 * @param {import("explore/study.js").Composition} composition
 */
export function sharesSection({ study }, node, { column, within, categories, groups, counts }) {
  const namesIn = (/** @type {string | null} */ name) =>
    study.columns.find((other) => other.name === name)?.categories ?? [];
  const names = namesIn(column);
  /** @type {Unit[]} */
  const units = categories.map((category, unit) => {
    const [own, all] = [counts.slice(node.first, node.stop), counts].map((rows) =>
      rows.reduce((sum, row) => sum + row[unit], 0),
    );
    return { name: names[category], group: groups[unit], own, all, share: own / all };
  });
  const highest = Math.max(...units.map(({ share }) => share));
  const left = (/** @type {number} */ share) => `${(100 * share) / highest}%`;
  const describe = (/** @type {Unit} */ { name, own, all }) =>
    `${name}: ${whole(own)} of ${counted(all, "cell")}`;

  /** @param {string} name @param {number} share @param {string} title @param {Unit[]} dots */
  const bar = (name, share, title, dots = []) =>
    html(
      "div",
      { class: dots.length ? "bar of-group" : "bar", title },
      html("span", { class: "label" }, name),
      html(
        "span",
        { class: "track" },
        html("span", {
          class: "length",
          style: `width: ${left(share)}; background: ${node.color}`,
        }),
        ...dots.map((unit) =>
          html("span", {
            class: "unit",
            title: describe(unit),
            style: `left: ${left(unit.share)}`,
          }),
        ),
      ),
      html("span", { class: "value" }, percent(share)),
    );
  const barOf = (/** @type {Unit} */ unit) => bar(unit.name, unit.share, describe(unit));

  const isFew = units.length <= MOST_BARS;
  const bars = namesIn(within).flatMap((name, group) => {
    const members = units.filter((unit) => unit.group === group);
    const mean = members.reduce((sum, { share }) => sum + share, 0) / members.length;
    return [
      bar(name, mean, `${name}: the mean of ${whole(members.length)}`, members),
      ...(isFew ? members.map(barOf) : []),
    ];
  });
  const ranked = isFew ? units : [...units].sort((a, b) => b.share - a.share);
  const [first, rest] = within
    ? [[], isFew ? [] : ranked]
    : [ranked.slice(0, MOST_BARS), ranked.slice(MOST_BARS)];
  return html(
    "section",
    { class: within ? "shares grouped" : "shares" },
    html("h3", {}, `Its share of each ${column}`, within && `, by ${within}`),
    ...bars,
    ...first.map(barOf),
    rest.length > 0 &&
      html(
        "details",
        {},
        html("summary", {}, within ? `Show each ${column}` : `Show ${whole(rest.length)} more`),
        ...rest.map(barOf),
      ),
    within !== null && testsOf(study, node),
  );
}

/** @param {Page["study"]} study @param {Node} node */
function testsOf(study, node) {
  if (node.round !== 0) {
    return html(
      "p",
      { class: "aside" },
      "No p-values: this cluster was picked by looking at the data. Only stored ones are tested.",
    );
  }
  const worded = (/** @type {number} */ p) => (p < 0.001 ? "< 0.001" : `= ${p.toPrecision(2)}`);
  const tests = (node.tests ?? []).map(([condition, reference, p]) =>
    html("div", {}, `${condition} against ${reference}: adjusted p ${worded(p)}`),
  );
  return html(
    "div",
    { class: "tests" },
    ...tests,
    ...study.testNotes.map((note) => html("p", { class: "aside" }, note)),
  );
}
