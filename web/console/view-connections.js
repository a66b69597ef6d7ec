import { call, poll } from "./api.js";
import { h } from "./dom.js";
import { curl } from "./examples.js";
import { age, count, plural } from "./format.js";
import { grid } from "./grid.js";
import { badge, card, channelLink, empty, heading, input, notice } from "./widgets.js";

/** @typedef {{id: string, sub?: string, transport: string, remote: string, connected_at: string, subscriptions: number, channels: string[]}} Connection */

/** @param {Connection} connection */
function whoCell({ sub, id }) {
  const who = sub ? h("strong", { class: "name" }, sub) : h("span", { class: "faint" }, "no sub");
  return h("div", {}, who, h("div", { class: "name faint wide below" }, id));
}

/** @param {Connection} connection */
function channelsCell({ channels, subscriptions }) {
  const shown = channels.slice(0, 3);
  const rest = subscriptions > shown.length && badge(`+${count(subscriptions - shown.length)}`);
  return h("span", { class: "inline apart" }, ...shown.map(channelLink), rest);
}

/** @param {import("./app.js").Context} context */
export function connectionsView({ signal }) {
  const [trouble, outcome, tally] = [notice(), notice(), h("span", { class: "faint" })];
  /** @type {string[]} The `after` of each page up to the present one, and of the next if there is one. */
  const pages = [""];
  let page = 0;
  let asked = 0;
  const search = input({
    type: "search",
    placeholder: "A token's exact sub",
    "aria-label": "Find by sub",
    input: () => turn(0),
  });
  const previous = h("button", { type: "button", hidden: true, click: () => turn(page - 1) }, "Previous");
  const next = h("button", { type: "button", hidden: true, click: () => turn(page + 1) }, "Next");

  /** @param {Connection} connection */
  function disconnectButton({ id, sub }) {
    const disconnect = async () => {
      await call(`v1/connections/${encodeURIComponent(id)}`, { method: "DELETE" });
      await refresh();
      return `Disconnected ${id}. Its token is still good.`;
    };
    const question = `Disconnect ${sub ?? id}? Its client is told not to reconnect.`;
    const click = () => confirm(question) && outcome.attempt(disconnect);
    return h("button", { type: "button", "aria-label": `Disconnect ${sub ?? id}`, click }, "Disconnect");
  }

  const list = grid(
    "Connections",
    (/** @type {Connection} */ connection) => connection.id,
    [
      { title: "Who", cell: whoCell },
      { title: "Transport", kind: "wide", cell: (connection) => badge(connection.transport, "info") },
      { title: "From", kind: "wide", cell: (connection) => h("span", { class: "name" }, connection.remote) },
      { title: "Channels", kind: "long", cell: channelsCell },
      { title: "Age", kind: "number wide", cell: (connection) => age(connection.connected_at) },
      { title: "Action", kind: "number action", cell: disconnectButton },
    ],
    "stacks",
  );

  async function refresh() {
    const mine = ++asked;
    const query = Object.entries({ sub: search.value, after: pages[page] ?? "" }).filter(([, value]) => value);
    const answer = await call(`v1/connections?${new URLSearchParams(query)}`, { signal });
    if (mine !== asked) return;
    pages[page + 1] = answer.next;
    previous.hidden = next.hidden = page === 0 && !answer.next;
    previous.disabled = page === 0;
    next.disabled = !answer.next;
    tally.textContent = next.hidden ? plural(answer.connections.length, "connection") : `Page ${page + 1}`;
    const advice = "A WebSocket, an event stream or a GraphQL socket is listed while it is open.";
    list.show(answer.connections, empty("No connections", advice, curl("v1/events?channel=news", "-N")));
  }

  /** @param {number} to */
  function turn(to) {
    page = to;
    previous.disabled = next.disabled = true;
    trouble.attempt(refresh);
  }
  poll(signal, 2000, () => trouble.attempt(refresh));

  return [
    heading("Connections", "Who is connected, to any node. This console is one of them."),
    trouble.element,
    outcome.element,
    card("Clients", [tally, previous, next, search], list.element),
  ];
}
