// Draws the reference's entries: operations, frames and schemas.
import { base } from "./api.js";
import { fields, prose, resolve, shape, typeOf } from "./docs-schema.js";
import { h } from "./dom.js";
import { json, shellWord } from "./format.js";
import { badge } from "./widgets.js";

/** @import { Child } from "./dom.js" */
/** @typedef {{id: string, title: string, element: HTMLElement}} Entry */

/** @type {Record<string, string>} */
export const METHODS = { get: "info", post: "good", put: "warn", delete: "bad" };

/**
 * @param {string} id
 * @param {string} title
 * @param {Child[]} label
 * @param {Child[]} text
 * @param {Child[]} examples
 * @returns {Entry}
 */
function entry(id, title, label, text, examples) {
  const header = h("header", {}, h("h3", {}, h("a", { href: `#${id}` }, title)), ...label);
  const parts = [text, examples].map((content) => h("div", { class: "part" }, ...content));
  return {
    id,
    title,
    element: h("article", { id, class: "card entry" }, header, h("div", { class: "parts" }, ...parts)),
  };
}

/** @type {(title: string, content: Child) => Child[]} */
const titled = (title, content) => (content ? [h("h4", {}, title), content] : []);

/** @param {unknown} value */
function example(value) {
  if (value === undefined) return undefined;
  return h("pre", { class: "block" }, typeof value === "string" ? value : json(value, { indent: 2, most: 5000 }));
}

/**
 * Returns the JSON content of a body or a response, or else its first content type.
 * @param {any} holder
 */
const mediaOf = (holder) => holder?.content?.["application/json"] ?? Object.values(holder?.content ?? {})[0];

/**
 * @param {string} method
 * @param {string} path
 * @param {any[]} parameters
 * @param {unknown} body
 * @param {boolean} secured
 */
function command(method, path, parameters, body, secured) {
  const filled = path.replace(
    /\{(\w+)\}/g,
    (_, name) => parameters.find((p) => p.name === name).example ?? name.toUpperCase(),
  );
  const query = new URLSearchParams(
    parameters.filter((p) => p.in === "query" && p.required).map((p) => [p.name, p.example]),
  );
  const url = shellWord(base + filled.slice(1) + (query.size ? `?${query}` : ""));
  const lines = [`curl -X ${method.toUpperCase()}`, url];
  if (secured) lines.push('-H "Authorization: Bearer $GATEWAY_API_KEY"');
  if (body !== undefined) lines.push("-H 'Content-Type: application/json'", `-d ${shellWord(JSON.stringify(body))}`);
  return lines.join(" \\\n  ");
}

/**
 * @param {any} api
 * @param {string} path
 * @param {string} method
 */
export function operationEntry(api, path, method) {
  const operation = api.paths[path][method];
  const parameters = [...(api.paths[path].parameters ?? []), ...(operation.parameters ?? [])].map((p) =>
    resolve(api, p),
  );
  const body = resolve(api, operation.requestBody);
  const responses = Object.entries(operation.responses).map(([status, reference]) => {
    const response = resolve(api, reference);
    const schema = mediaOf(response)?.schema;
    return {
      name: status,
      type: schema && typeOf(schema),
      description: response.description,
      media: mediaOf(response),
    };
  });
  const [success, ...errors] = responses;
  const listed = parameters.map((p) => ({ ...p, note: p.in, type: typeOf(p.schema) }));
  const text = [
    prose(operation.description),
    ...titled("Parameters", listed.length > 0 && fields(listed)),
    ...titled(`Body: ${Object.keys(body?.content ?? {}).join(", ")}`, body && shape(api, mediaOf(body).schema)),
    ...titled("Response", fields([success])),
    h("details", {}, h("summary", {}, `Errors: ${errors.map((error) => error.name).join(", ")}`), fields(errors)),
  ];
  const request =
    success.name === "101"
      ? `new WebSocket("${base.replace("http", "ws")}${path.slice(1)}"${path.endsWith("graphql") ? ', "graphql-transport-ws"' : ""})`
      : command(method, path, parameters, mediaOf(body)?.example, operation.security?.length !== 0);
  const examples = [...titled("Example", example(request)), ...titled("Answer", example(success.media?.example))];
  const label = [badge(method.toUpperCase(), METHODS[method]), h("code", { class: "name" }, path)];
  return entry(operation.operationId, operation.summary, label, text, examples);
}

/**
 * @param {any} api
 * @param {string} name
 * @param {boolean} isFrame A frame is titled with the values of its `type` field.
 */
export function schemaEntry(api, name, isFrame) {
  const schema = api.components.schemas[name];
  const title = isFrame ? schema.properties.type.enum.join(", ") : name;
  const label = [isFrame && h("code", { class: "faint" }, name)];
  const text = [schema.description && prose(schema.description), shape(api, schema)];
  return entry(`schema-${name}`, title, label, text, titled("Example", example(schema.example)));
}
