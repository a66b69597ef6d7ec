// The API reference, drawn from the gateway's own OpenAPI document.
import { call } from "./api.js";
import { METHODS, operationEntry, schemaEntry } from "./docs-entries.js";
import { prose } from "./docs-schema.js";
import { find, h } from "./dom.js";
import { messageOf } from "./format.js";
import { startShell } from "./shell.js";
import { empty } from "./widgets.js";

/** @typedef {{name: string, description: string, entries: import("./docs-entries.js").Entry[]}} Chapter */

/**
 * @param {any} api
 * @returns {Chapter[]}
 */
function chaptersOf(api) {
  const { schemas } = api.components;
  const routes = Object.keys(api.paths).flatMap((path) =>
    Object.keys(METHODS).flatMap((method) => (api.paths[path][method] ? [{ path, method }] : [])),
  );
  const byTag = api.tags.map((/** @type {{name: string}} */ tag) => {
    const tagged = routes.filter(({ path, method }) => api.paths[path][method].tags.includes(tag.name));
    return { ...tag, entries: tagged.map(({ path, method }) => operationEntry(api, path, method)) };
  });
  /** @type {string[][]} */
  const [sent, received] = [schemas.ClientFrame, schemas.ServerFrame].map((union) =>
    union.oneOf.map((/** @type {any} */ choice) => choice.$ref.split("/").at(-1)),
  );
  const others = Object.keys(schemas).filter((name) => !sent.includes(name) && !received.includes(name));
  /** @type {(names: string[], frames: boolean) => Chapter["entries"]} */
  const entries = (names, frames) => names.map((name) => schemaEntry(api, name, frames));
  return [
    ...byTag,
    { name: "Client frames", description: "What a client sends on `/v1/ws`.", entries: entries(sent, true) },
    {
      name: "Server frames",
      description: "What the gateway sends, on every stream.",
      entries: entries(received, true),
    },
    { name: "Schemas", description: "The values that routes and frames carry.", entries: entries(others, false) },
  ];
}

/** @param {any} api */
function draw(api) {
  const search = /** @type {HTMLInputElement} */ (find("#search"));
  const nothing = empty("Nothing matches", "Try a path, a field or a frame's type.");
  const chapters = chaptersOf(api).map(({ name, description, entries }) => {
    const items = entries.map(({ id, title, element }) => {
      return { element, link: h("a", { href: `#${id}` }, title), text: (element.textContent ?? "").toLowerCase() };
    });
    const section = h(
      "section",
      { class: "chapter" },
      h("h2", {}, name),
      prose(description),
      ...items.map((item) => item.element),
    );
    return { items, section, contents: h("div", {}, h("strong", {}, name), ...items.map((item) => item.link)) };
  });
  const narrow = () => {
    const words = search.value.toLowerCase().split(/\s+/);
    for (const { items, section, contents } of chapters) {
      for (const item of items)
        item.element.hidden = item.link.hidden = !words.every((word) => item.text.includes(word));
      section.hidden = contents.hidden = items.every((item) => item.element.hidden);
    }
    nothing.hidden = chapters.some((chapter) => !chapter.section.hidden);
  };
  const reveal = () => {
    const target = document.getElementById(location.hash.slice(1));
    if (target?.hidden) search.value = "";
    narrow();
    target?.scrollIntoView();
  };
  find("nav").append(...chapters.map((chapter) => chapter.contents));
  find("main").replaceChildren(
    h("h1", {}, "API reference"),
    prose(api.info.description),
    ...chapters.map((chapter) => chapter.section),
    nothing,
  );
  search.addEventListener("input", narrow);
  addEventListener("hashchange", reveal);
  reveal();
}

startShell();
call("openapi.json", { key: "" }).then(draw, (error) => {
  find("main").replaceChildren(empty("The reference did not load", messageOf(error)));
});
