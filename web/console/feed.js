// A list of the latest things that happened, newest first.
import { eachFrame, h } from "./dom.js";
import { json } from "./format.js";

/** @import { Child } from "./dom.js" */

/**
 * @param {number} most How many entries it keeps.
 * @param {HTMLElement} whenEmpty
 */
export function feed(most, whenEmpty) {
  const list = h("ol", { class: "feed" });
  /** @type {(() => Child[])[]} Entries are built only if they are still among the latest when a frame is drawn. */
  let pending = [];
  const draw = eachFrame(() => {
    for (const build of pending) list.prepend(h("li", {}, ...build()));
    pending = [];
    while (list.children.length > most) list.lastElementChild?.remove();
    whenEmpty.hidden = list.children.length > 0;
  });
  return {
    element: h("div", {}, list, whenEmpty),
    /** @param {() => Child[]} build */
    add(build) {
      if (pending.push(build) > most) pending.shift();
      draw();
    },
    clear() {
      pending = [];
      list.replaceChildren();
      draw();
    },
  };
}

/** @param {Child[]} parts */
export const line = (...parts) => h("div", { class: "inline" }, ...parts);

/**
 * Shows data on one line, which expands to show the whole value that the data is part of.
 * @param {unknown} data
 * @param {unknown} whole
 */
export function expandable(data, whole) {
  const details = h("details", {}, h("summary", {}, json(data)));
  const open = () => details.append(h("pre", { class: "block" }, json(whole, { indent: 2, most: 50_000 })));
  details.addEventListener("toggle", open, { once: true });
  return details;
}
