import { call, poll } from "./api.js";
import { h, patch } from "./dom.js";
import { WITH_POSTGRES } from "./examples.js";
import { bytes } from "./format.js";
import { grid } from "./grid.js";
import { badge, card, empty, heading, notice } from "./widgets.js";

/** @typedef {{level: "ok" | "warning" | "failure", message: string, fix?: string}} Finding */
/** @typedef {{adapter: string, namespace: string, state: "connected" | "connecting" | "standby", error: string, lag_bytes: number, warnings?: string[], findings?: Finding[]}} Source */

const TONES = { connected: "good", connecting: "warn", standby: "quiet", ok: "good", warning: "warn", failure: "bad" };

/** @param {Source} source */
const nameOf = ({ adapter, namespace }) => (namespace === "default" ? adapter : `${adapter}.${namespace}`);

/** @param {Source} source */
const gravity = ({ findings = [] }) =>
  Math.max(...findings.map(({ level }) => ["ok", "warning", "failure"].indexOf(level)));

/** @param {Source} source */
function adviceCard(source) {
  const items = (source.findings ?? []).map(({ level, message, fix }) =>
    h("li", {}, badge(level, TONES[level]), h("span", {}, message), fix && h("pre", { class: "block" }, fix)),
  );
  return card(`Checks of ${nameOf(source)}`, [], h("ul", { class: "feed findings" }, ...items));
}

/** @param {Source} source */
function warningsCard(source) {
  const items = (source.warnings ?? []).map((text) => h("li", {}, badge("warning", "warn"), h("span", {}, text)));
  return card(`Warnings of ${nameOf(source)}`, [], h("ul", { class: "feed findings" }, ...items));
}

/** @param {import("./app.js").Context} context */
export function sourcesView({ signal }) {
  const [trouble, checking, advice] = [notice(), notice(), h("div", { class: "stack" })];
  const list = grid(
    "Sources",
    nameOf,
    [
      { title: "Source", cell: (source) => h("strong", { class: "name" }, nameOf(source)) },
      { title: "State", cell: (source) => badge(source.state, `dot ${TONES[source.state]}`) },
      { title: "Lag", kind: "number", cell: (source) => (source.adapter === "cdc" ? bytes(source.lag_bytes) : "") },
      { title: "Error", kind: "long", cell: (source) => source.error },
    ],
    "stacks",
  );
  const whenEmpty = empty(
    "No sources",
    "Local channels need none. To stream a database or a broker, start the gateway with its address:",
    WITH_POSTGRES,
  );
  const warnings = h("div", { class: "stack" });
  const refresh = async () => {
    /** @type {{sources: Source[]}} */
    const { sources } = await call("v1/sources", { signal });
    list.show(sources, whenEmpty);
    patch(warnings, ...sources.filter((source) => source.warnings?.length).map(warningsCard));
    warnings.hidden = !warnings.firstChild;
  };
  poll(signal, 2000, () => trouble.attempt(refresh));

  let busy = false;
  const check = async () => {
    if (busy) return;
    busy = true;
    checking.say("Running the doctor's checks…", "quiet");
    await checking.attempt(async () => {
      /** @type {{sources: Source[]}} */
      const { sources } = await call("v1/sources?check=true", { signal });
      const checked = sources.filter((source) => source.findings?.length);
      patch(advice, ...checked.sort((a, b) => gravity(b) - gravity(a)).map(adviceCard));
    });
    busy = false;
  };
  check();

  return [
    heading("Sources", "The databases and brokers that the gateway reads, and the doctor's advice on each."),
    trouble.element,
    card("State", [h("button", { type: "button", click: check }, "Check again")], list.element),
    warnings,
    checking.element,
    advice,
  ];
}
