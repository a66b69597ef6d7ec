import { connect } from "./client.js";

/** @typedef {{id: number | bigint, owner: number, title: string, done: boolean}} Todo */

/** @type {(selector: string, within?: ParentNode) => any} */
const find = (selector, within = document) => within.querySelector(selector);

const user = new URLSearchParams(location.search).get("user") ?? "1";
const other = user === "1" ? 2 : 1;
find("h1").textContent = `To-dos of user ${user}`;
find("#other").href = `?user=${other}`;

/** @param {Error} error */
function showError(error) {
  find("#error").textContent = error.message;
}

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 */
async function backend(method, path, body) {
  const response = await fetch(`api/${path}?${new URLSearchParams({ user })}`, { method, body: JSON.stringify(body) });
  if (!response.ok) throw new Error(await response.text());
  find("#error").textContent = "";
  return response;
}

/** @returns {Promise<{gateway: string, token: string}>} */
const session = async () => (await backend("GET", "session")).json();

/** @param {Todo} todo */
function item(todo) {
  const li = find("template").content.firstElementChild.cloneNode(true);
  /** @type {(method: string, body?: object) => (event: Event) => void} */
  const write = (method, body) => (event) => {
    event.preventDefault(); // The page is updated only when the gateway sends the changed row.
    backend(method, `todos/${todo.id}`, body).catch(showError);
  };
  li.dataset.id = todo.id;
  find("span", li).textContent = todo.title;
  find("input", li).checked = todo.done;
  find("input", li).onclick = write("PATCH", { done: !todo.done });
  find(".give", li).onclick = write("PATCH", { owner: other });
  find(".delete", li).onclick = write("DELETE");
  return li;
}

find("form").onsubmit = (/** @type {Event} */ event) => {
  event.preventDefault();
  backend("POST", "todos", { title: find("form input").value }).then(() => find("form").reset(), showError);
};

async function start() {
  const gateway = connect((await session()).gateway, {
    token: async () => (await session()).token,
    onError: showError,
  });

  // The token holds the filter, so the gateway sends this user's rows and no others.
  /** @type {import("./client.js").Table<Todo>} */
  const todos = gateway.table("todos");
  todos.subscribe(({ rows, state }) => {
    find("#state").textContent = state;
    find("ul").replaceChildren(...rows.toSorted((a, b) => (a.id < b.id ? -1 : 1)).map(item));
  });
}
start().catch(showError);
