// The console: signs in, keeps the shared connection and rates, and shows the view that the address names.
import { connect } from "../client.js";
import { apiKey, base, call, keyEvents, poll, Refusal } from "./api.js";
import { find, h, svg } from "./dom.js";
import { Rates } from "./rates.js";
import { startShell } from "./shell.js";
import { signIn } from "./sign-in.js";
import { channelsView } from "./view-channels.js";
import { connectionsView } from "./view-connections.js";
import { groupsView } from "./view-groups.js";
import { sourcesView } from "./view-sources.js";
import { tableView } from "./view-table.js";
import { tapView } from "./view-tap.js";
import { notice, stateBadge } from "./widgets.js";

/**
 * What a view is given.
 * @typedef {object} Context
 * @property {AbortSignal} signal Ends when the view is left.
 * @property {URLSearchParams} params
 * @property {import("../client.js").Client} gateway
 * @property {Rates} rates
 * @property {(draw: () => void) => void} onRates Calls `draw` for the current list of channels, and for each later one.
 */

/** @type {{name: string, title: string, icon: string, build: (context: Context) => HTMLElement[]}[]} */
const VIEWS = [
  { name: "channels", title: "Channels", icon: "M2 13h4l3-8 5 14 3-8h5", build: channelsView },
  { name: "tap", title: "Tap", icon: "M4 6l6 6-6 6M13 18h7", build: tapView },
  { name: "table", title: "Live table", icon: "M3 5h18v14H3zM3 10h18M9 5v14", build: tableView },
  { name: "sources", title: "Sources", icon: "M4 4h16v6H4zM4 14h16v6H4zM8 7h.1M8 17h.1", build: sourcesView },
  {
    name: "connections",
    title: "Connections",
    icon: "M9 3v5M15 3v5M6 8h12v3a6 6 0 0 1-12 0zM12 17v4",
    build: connectionsView,
  },
  { name: "groups", title: "Groups", icon: "M3 12h18M8 12c5 0 3-7 8-7h5M8 12c5 0 3 7 8 7h5", build: groupsView },
];

const main = find("main");
let session = new AbortController();

function endSession() {
  session.abort();
  session = new AbortController();
  find("nav").replaceChildren();
  find("#link").replaceChildren();
  find("#forget").hidden = true;
}

function askForKey() {
  endSession();
  apiKey.set("");
  document.title = "Sign in · Ratatosk";
  main.replaceChildren(signIn(start));
  find("main input").focus();
}

function start() {
  endSession();
  const { signal } = session;
  // Each view shows its own errors, so onError does nothing.
  const gateway = connect(base, { token: apiKey.get() || undefined, maxRetryDelay: 3000, onError: () => {} });
  signal.addEventListener("abort", gateway.close);
  const trouble = notice();
  const stopWatching = gateway.status.subscribe(({ state, error }) => {
    find("#link").replaceChildren(stateBadge(state));
    if (state !== "closed") return;
    if (error?.code === "unauthorized") askForKey();
    else find("#link").append(" ", h("button", { type: "button", class: "plain", click: start }, "Reconnect"));
  });
  signal.addEventListener("abort", stopWatching);
  find("#forget").hidden = !apiKey.get();

  const rates = new Rates();
  const samples = new EventTarget();
  poll(signal, 1000, () =>
    trouble.attempt(async () => {
      rates.add(await call("v1/channels?limit=1000", { signal }), performance.now());
      samples.dispatchEvent(new Event("sample"));
    }),
  );

  const links = VIEWS.map(({ name, title, icon }) => {
    const picture = svg("svg", { viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: icon }));
    return h("a", { href: `#/${name}` }, picture, title);
  });
  find("nav").append(...links);

  let visit = new AbortController();
  const route = () => {
    visit.abort();
    visit = new AbortController();
    const [, name, query] = /^#\/(\w+)\??(.*)/.exec(location.hash) ?? [];
    const view = VIEWS.find((view) => view.name === name) ?? VIEWS[0];
    for (const [i, link] of links.entries()) link.ariaCurrent = VIEWS[i] === view ? "page" : null;
    document.title = `${view.title} · Ratatosk`;
    /** @param {() => void} draw */
    const onRates = (draw) => {
      samples.addEventListener("sample", draw, { signal: visit.signal });
      if (rates.loaded) draw();
    };
    const context = { signal: visit.signal, params: new URLSearchParams(query), gateway, rates, onRates };
    main.replaceChildren(trouble.element, ...view.build(context));
  };
  signal.addEventListener("abort", () => visit.abort());
  const navigate = () => {
    route();
    main.focus({ preventScroll: true });
  };
  addEventListener("hashchange", navigate, { signal });
  route();
}

startShell();
keyEvents.addEventListener("refused", askForKey);
find("#forget").addEventListener("click", askForKey);
call("v1/channels?limit=1", { key: apiKey.get() }).then(start, (error) => {
  if (error instanceof Refusal && error.status === 401) askForKey();
  else start();
});
