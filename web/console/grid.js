// A table that is updated in place.
import { arrange, h, patch } from "./dom.js";

/**
 * @template T
 * @typedef {object} Column
 * @property {string} title
 * @property {(item: T) => import("./dom.js").Child} cell
 * @property {string} [kind] Classes: `number` aligns right, and `wide` is left out on a phone.
 */

/**
 * @template T
 * @param {string} label
 * @param {(item: T) => string} keyOf
 * @param {Column<T>[]} columns The caller may change this array between calls of `show`.
 * @param {string} [style] A class: `stacks` makes each row a block on a phone, and `rows` is for raw values.
 */
export function grid(label, keyOf, columns, style) {
  const [head, body, blank] = [h("tr"), h("tbody"), h("div")];
  const table = h("table", { class: style, "aria-label": label }, h("thead", {}, head), body);
  const scroller = h("div", { class: "scroll", hidden: true }, table);
  /** @type {Map<string, HTMLElement>} */
  let rows = new Map();

  /**
   * @param {readonly T[]} items
   * @param {HTMLElement} whenEmpty
   * @param {boolean} [flash] Whether to light up the cells that differ from before.
   */
  const show = (items, whenEmpty, flash = false) => {
    scroller.hidden = items.length === 0;
    patch(blank, ...(items.length ? [] : [whenEmpty]));
    patch(head, ...columns.map(({ title, kind }) => h("th", { class: kind, scope: "col" }, title)));
    rows = new Map(
      items.map((item) => {
        const row = rows.get(keyOf(item)) ?? h("tr");
        const cells = columns.map(({ title, cell, kind }, i) => {
          const [old, next] = [row.children[i], h("td", { class: kind, "data-title": title }, cell(item))];
          if (old && sameContent(old, next)) return old;
          if (flash) next.classList.add("fresh");
          return next;
        });
        arrange(row, cells);
        return [keyOf(item), row];
      }),
    );
    arrange(body, [...rows.values()]);
  };
  return { element: h("div", {}, scroller, blank), show };
}

/**
 * @param {Element} a
 * @param {Element} b
 */
function sameContent(a, b) {
  return a.firstChild ? a.firstChild.isEqualNode(b.firstChild) : !b.firstChild;
}
