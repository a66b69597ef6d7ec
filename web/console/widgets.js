// The parts that views are made of.
import { parseJSON } from "../client.js";
import { h } from "./dom.js";
import { messageOf } from "./format.js";

/** @import { Child } from "./dom.js" */

/**
 * @param {string} title
 * @param {string} text
 */
export function heading(title, text) {
  return h("div", { class: "heading" }, h("h1", {}, title), h("p", { class: "faint" }, text));
}

/**
 * @param {string} title
 * @param {Child[]} tools Shown beside the title.
 * @param {Child[]} content
 */
export function card(title, tools, ...content) {
  const header = h("header", {}, h("h2", {}, title), ...tools);
  return h("section", { class: "card", "aria-label": title }, header, ...content);
}

/**
 * @param {string} text
 * @param {string} [tone] `good`, `warn`, `bad`, `info`, `violet` or `quiet`, and perhaps `dot`.
 */
export function badge(text, tone = "quiet") {
  return h("span", { class: `badge ${tone}` }, text);
}

/** @param {import("../client.js").Status["state"]} state */
export function stateBadge(state) {
  return badge(state, `dot ${{ live: "good", connecting: "warn", closed: "quiet" }[state]}`);
}

/**
 * @param {string} title
 * @param {string} advice
 * @param {string} [command]
 */
export function empty(title, advice, command) {
  const example = command && h("pre", { class: "block" }, command);
  return h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, advice), example);
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export function field(label, control) {
  return h("label", {}, h("span", {}, label), control);
}

/** @param {import("./dom.js").Attributes} attributes */
export function input(attributes) {
  return h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });
}

/**
 * @param {() => unknown} submit
 * @param {string} kind Its classes.
 * @param {Child[]} content
 */
export function form(submit, kind, ...content) {
  /** @param {Event} event */
  const handle = (event) => {
    event.preventDefault();
    submit();
  };
  return h("form", { class: kind, submit: handle }, ...content);
}

/** @param {string} text What was typed in a filter's field. */
export function readFilter(text) {
  try {
    return text.trim() ? parseJSON(text) : undefined;
  } catch (error) {
    throw new Error(`The filter is not JSON (${messageOf(error)}). Write it like {"total":{"$gte":10}}.`);
  }
}

/** Returns a line for outcomes, which screen readers announce. */
export function notice() {
  const element = h("p", { class: "notice", role: "status" });
  /** @type {(text?: string, tone?: string) => void} */
  const say = (text = "", tone = "bad") => {
    element.className = `notice ${tone}`;
    if (element.textContent !== text) element.textContent = text;
  };
  /**
   * Runs an action, and shows the text that it returns or the error that it throws.
   * @param {() => unknown} action
   */
  const attempt = async (action) => {
    try {
      const outcome = await action();
      say(typeof outcome === "string" ? outcome : "", "good");
    } catch (error) {
      say(messageOf(error));
    }
  };
  return { element, say, attempt };
}

/**
 * @param {string} view
 * @param {Record<string, string>} params
 */
export function address(view, params) {
  return `#/${view}?${new URLSearchParams(Object.entries(params).filter(([, value]) => value))}`;
}

/** @param {string} channel */
export function channelLink(channel) {
  return h("a", { class: "name", href: address("tap", { channel }) }, channel);
}
