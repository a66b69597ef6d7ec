import { connect } from "./client.js";

const ROOM = "chat:lobby";
const MOST_MESSAGES = 500;

/** @type {(selector: string) => any} */
const find = (selector) => document.querySelector(selector);

/** @type {(tag: string, text: string) => HTMLElement} */
const element = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });

/** @param {Error} error */
function showError(error) {
  find("#error").textContent = error.message;
}

/**
 * @param {string} name
 * @param {string} text
 */
function addLine(name, text) {
  const list = find("#messages");
  list.appendChild(element("li", ` ${text}`)).prepend(element("b", name));
  if (list.children.length > MOST_MESSAGES) list.firstElementChild.remove();
  list.scrollTop = list.scrollHeight;
}

/** @param {string} name */
async function join(name) {
  const session = async () => {
    const response = await fetch(`api/session?${new URLSearchParams({ name })}`);
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  };
  const gateway = connect((await session()).gateway, {
    token: async () => (await session()).token,
    onError: showError,
  });
  find("#join").hidden = true;
  find("main").hidden = false;
  find("#say input").focus();

  gateway.status.subscribe(({ state }) => {
    find("#state").textContent = state;
  });
  gateway.subscribe(ROOM, ({ data }) => addLine(data?.name, data?.text), {
    since: "oldest",
    onGap: () => addLine("…", "some messages may be missing"),
  });
  gateway.presence(ROOM).subscribe(({ members }) => {
    find("#members").replaceChildren(...members.map((member) => element("li", member.id)));
  });

  find("#say").onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    const text = find("#say input").value;
    find("#say").reset();
    // If the gateway is down, the publish waits until it is back, and the message is still stored only once.
    gateway
      .publish(ROOM, { name, text })
      .catch((error) => showError(new Error(`Not sent: ${text} (${error.message})`)));
  };
}

// The form has no handler: it loads this page again with ?name=.
const name = new URLSearchParams(location.search).get("name");
if (name) join(name).catch(showError);
