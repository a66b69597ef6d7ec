// Draws rates over time.
import { h, svg } from "./dom.js";
import { count } from "./format.js";
import { SPAN } from "./rates.js";

/** @import { Point } from "./rates.js" */

/**
 * Returns the top of the axis: a round number that no point exceeds, and whose half is a whole number.
 * @param {Point[]} points
 */
function ceiling(points) {
  const peak = Math.max(2, ...points.map((point) => point.value));
  const unit = 10 ** Math.floor(Math.log10(peak));
  return unit * ([1, 2, 4, 6, 8].find((step) => step * unit >= peak) ?? 10);
}

/**
 * Returns how many milliseconds the chart covers. This grows to SPAN, so that a newly opened page is not nearly empty.
 * @param {Point[]} points
 */
export function spanOf(points) {
  const have = (points.at(-1)?.at ?? 0) - (points[0]?.at ?? 0);
  return [30_000, 60_000].find((span) => span >= have) ?? SPAN;
}

/**
 * @param {Point[]} points
 * @param {number} span
 */
export function sparkline(points, span) {
  const top = ceiling(points);
  const end = points.at(-1)?.at ?? 0;
  const xs = points.map((point) => (100 - ((end - point.at) / span) * 100).toFixed(2));
  const line = points.map((point, i) => `${xs[i]},${(100 - (point.value / top) * 100).toFixed(1)}`).join(" ");
  return svg(
    "svg",
    { class: "chart", viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" },
    points.length > 1 && svg("polygon", { points: `${xs[0]},100 ${line} 100,100` }),
    svg("polyline", { points: line }),
  );
}

/**
 * A sparkline with axes.
 * @param {Point[]} points
 */
export function plot(points) {
  const [top, span] = [ceiling(points), spanOf(points)];
  /** @type {(kind: string, labels: string[]) => HTMLElement} */
  const axis = (kind, labels) => h("div", { class: `axis ${kind}` }, ...labels.map((label) => h("span", {}, label)));
  return h(
    "div",
    { class: "plot", role: "img", "aria-label": `Events a second over the last ${span / 1000} seconds` },
    axis("upright", [count(top), count(top / 2), "0"]),
    sparkline(points, span),
    axis("", [`${span / 1000} s ago`, `${span / 2000} s`, "now"]),
  );
}
