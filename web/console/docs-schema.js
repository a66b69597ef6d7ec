// Draws the parts of an OpenAPI document that describe values.
import { h } from "./dom.js";

/** @import { Child } from "./dom.js" */

/**
 * Follows a reference within the document.
 * @param {any} api
 * @param {any} node
 * @returns {any}
 */
export function resolve(api, node) {
  if (!node?.$ref) return node;
  const [, , kind, name] = node.$ref.split("/");
  return api.components[kind][name];
}

/**
 * Draws paragraphs and `code`, which is all the Markdown that the document uses.
 * @param {string} [text]
 */
export function prose(text = "") {
  const paragraphs = text.split(/\n\s*\n/).filter((paragraph) => paragraph.trim());
  /** @param {string} paragraph */
  const spans = (paragraph) => paragraph.split(/`([^`]+)`/).map((part, i) => (i % 2 ? h("code", {}, part) : part));
  return h("div", { class: "prose" }, ...paragraphs.map((paragraph) => h("p", {}, ...spans(paragraph))));
}

/**
 * Names a schema's type, with links to the schemas that it refers to.
 * @param {any} schema
 * @returns {HTMLElement}
 */
export function typeOf(schema = {}) {
  /** @param {Child[]} parts */
  const text = (...parts) => h("code", { class: "faint" }, ...parts);
  const choices = schema.oneOf ?? schema.anyOf;
  if (schema.$ref) {
    const name = schema.$ref.split("/").at(-1);
    return text(h("a", { href: `#schema-${name}` }, name));
  }
  if (choices) return text(...choices.flatMap((/** @type {any} */ choice) => [" | ", typeOf(choice)]).slice(1));
  if (schema.enum) return text(schema.enum.map((/** @type {unknown} */ value) => JSON.stringify(value)).join(" | "));
  if (schema.type === "array") return text("list of ", typeOf(schema.items));
  const notes = ["format", "minimum", "maximum", "default"].filter((name) => name in schema);
  return text([schema.type ?? "any", ...notes.map((name) => `${name} ${schema[name]}`)].join(", "));
}

/** @param {{name: Child, note?: string, required?: boolean, type?: Child, description?: string}[]} entries */
export function fields(entries) {
  const rows = entries.map(({ name, note, required, type, description }) => {
    const marks = [
      note && h("span", { class: "faint below" }, note),
      required && h("span", { class: "required" }, "required"),
    ];
    const term = h("dt", {}, h("span", { class: "inline" }, h("span", { class: "name" }, name), ...marks));
    return h("div", {}, term, h("dd", {}, type, prose(description)));
  });
  return h("dl", { class: "fields" }, ...rows);
}

/**
 * Lists an object's properties, or else names the type.
 * @param {any} api
 * @param {any} reference A schema, or a reference to one.
 */
export function shape(api, reference) {
  const schema = resolve(api, reference) ?? {};
  if (!schema.properties) return typeOf(reference);
  const entries = Object.entries(schema.properties).map(([name, property]) => ({
    name,
    required: schema.required?.includes(name) ?? false,
    type: typeOf(property),
    description: resolve(api, property).description,
  }));
  const rank = (/** @type {string} */ name) => (schema.required?.includes(name) ? schema.required.indexOf(name) : 99);
  return fields(entries.sort((a, b) => rank(a.name) - rank(b.name)));
}
