import { call, channelPath, poll } from "./api.js";
import { h } from "./dom.js";
import { curl } from "./examples.js";
import { expandable, feed, line } from "./feed.js";
import { count, plural } from "./format.js";
import { grid } from "./grid.js";
import { badge, card, channelLink, empty, heading, notice } from "./widgets.js";

/**
 * @typedef {{channel: string, name: string, strategy: string, members: number, backlog: number, pending: number,
 *   acknowledged: number, dead_letters: number, rejected: number, gaps: number, webhook?: object, error?: string}} Group
 */
/** @import { Context } from "./app.js" */

const MOST_CHANNELS = 50;

/** @param {Group} group */
function nameCell({ name, strategy, webhook, gaps, error }) {
  const badges = [
    strategy === "ordered" && badge(strategy),
    webhook && badge("webhook", "violet"),
    gaps > 0 && badge(plural(gaps, "gap"), "warn"),
  ];
  return h(
    "div",
    {},
    line(h("strong", { class: "name" }, name), ...badges),
    error && h("div", { class: "faint below" }, error),
  );
}

/**
 * Shows the latest events in an error channel's history, and then its live events.
 * @param {Context} context
 * @param {string} channel
 * @param {HTMLElement} whenEmpty
 */
function letters({ gateway, signal }, channel, whenEmpty) {
  const list = feed(50, whenEmpty);
  /** @param {import("../client.js").Message} event */
  const add = ({ data }) =>
    list.add(() => [
      line(
        channelLink(data.channel),
        data.group && badge(data.group, "info"),
        h("span", { class: "faint name" }, data.reason),
      ),
      expandable(data.data, data),
    ]);
  if (gateway.status.getSnapshot().state === "closed") return empty("Not connected", "Reconnect to see these.");
  const onGap = () => list.add(() => [line(badge("gap", "warn"), "Some may be missing here.")]);
  signal.addEventListener("abort", gateway.subscribe(channel, add, { since: "oldest", onGap }).close);
  return list.element;
}

/** @param {Context} context */
export function groupsView(context) {
  const { signal, rates, onRates } = context;
  const [trouble, outcome, more] = [notice(), notice(), h("span", { class: "faint" })];

  /** @param {Group} group */
  function redriveButton({ channel, name, dead_letters }) {
    const redrive = async () => {
      const { redriven } = await call(channelPath(channel, "groups", name, "redrive"), { method: "POST" });
      await refresh();
      return `Offered ${plural(redriven, "dead letter")} to ${name} again.`;
    };
    const label = `Redrive ${name} on ${channel}`;
    return h(
      "button",
      { type: "button", disabled: !dead_letters, "aria-label": label, click: () => outcome.attempt(redrive) },
      "Redrive",
    );
  }

  const list = grid(
    "Groups",
    (/** @type {Group} */ group) => JSON.stringify([group.channel, group.name]),
    [
      { title: "Group", cell: nameCell },
      { title: "Channel", kind: "long", cell: (group) => channelLink(group.channel) },
      { title: "Members", kind: "number", cell: (group) => count(group.members) },
      { title: "Backlog", kind: "number", cell: (group) => count(group.backlog) },
      { title: "Held", kind: "number", cell: (group) => count(group.pending) },
      { title: "Acked", kind: "number", cell: (group) => count(group.acknowledged) },
      { title: "Rejected", kind: "number", cell: (group) => count(group.rejected) },
      {
        title: "Dead",
        kind: "number",
        cell: (group) => (group.dead_letters ? badge(count(group.dead_letters), "bad") : "0"),
      },
      { title: "Action", kind: "number action", cell: redriveButton },
    ],
    "stacks",
  );

  async function refresh() {
    const channels = rates.channels.filter((info) => info.groups > 0);
    const ask = channels.slice(0, MOST_CHANNELS).map((info) => call(channelPath(info.channel, "groups"), { signal }));
    const groups = (await Promise.all(ask)).flatMap((answer) => answer.groups);
    const cut = channels.length > MOST_CHANNELS || rates.partial;
    more.textContent = cut ? `Those of the first ${MOST_CHANNELS} channels that have any, among the first 1,000.` : "";
    const advice = "A group shares a channel's events among its members, and keeps them until one acks.";
    list.show(groups, empty("No groups", advice, curl("v1/channels/jobs/groups/workers", "-X PUT")));
  }
  let polling = false;
  onRates(() => {
    if (!polling) poll(signal, 2000, () => trouble.attempt(refresh));
    polling = true;
  });

  const dead = empty(
    "No dead letters",
    "An event lands here when every member has declined it, or its attempts run out.",
  );
  const invalid = empty(
    "No invalid messages",
    "One lands here when a member rejects it, or it fits no schema or transformer.",
  );
  return [
    heading("Groups", "Competing consumers, and the events that they could not handle."),
    trouble.element,
    outcome.element,
    card("Consumer groups", [more], list.element),
    h(
      "div",
      { class: "split even" },
      card("Dead letters", [], letters(context, "system:deadletter", dead)),
      card("Invalid messages", [], letters(context, "system:invalid", invalid)),
    ),
  ];
}
