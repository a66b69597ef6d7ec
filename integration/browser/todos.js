import assert from "node:assert/strict";
import { test } from "node:test";
import { until } from "../../web/test/support.js";
import { app, button, control, HTML, openPage, shows, sql } from "./support.js";

const rowsOf = (page) =>
  page.locator("li").evaluateAll((items) =>
    items.map((li) => ({
      id: li.dataset.id,
      title: li.querySelector("span").textContent,
      done: li.querySelector("input").checked,
    })),
  );

test("each page equals its own user's rows, through SQL, clicks and a killed gateway", async (t) => {
  await sql("INSERT INTO todos (owner, title) VALUES (1, 'Water the plants'), (2, 'Pay the rent'), (3, 'private')");
  const pages = [await openPage(t, `${app}/?user=1`), await openPage(t, `${app}/?user=2`)];
  let loads = 0;
  const frames = [];
  for (const page of pages) {
    page.on("framenavigated", () => loads++);
    page.on("websocket", (socket) => socket.on("framereceived", ({ payload }) => frames.push(payload)));
  }
  async function agree(...counts) {
    for (const [i, page] of pages.entries()) {
      await until(async () => {
        const want = await control(
          "select",
          `SELECT id::text, title, done FROM todos t WHERE owner = ${i + 1} ORDER BY t.id`,
        );
        assert.equal(want.length, counts[i]);
        assert.deepEqual(await rowsOf(page), want);
      });
      await shows(page.locator("#state"), ["live"]);
    }
  }
  await agree(1, 1);

  await sql(`INSERT INTO todos VALUES (9007199254740993, 1, '${HTML}'); UPDATE todos SET done = true WHERE owner = 2`);
  await agree(2, 1);
  await button(pages[0].locator("li").last(), "Hand over").click();
  await agree(1, 2);
  await pages[0].getByLabel("New to-do").fill("Book the train");
  await button(pages[0], "Add").click();
  await agree(2, 2);
  await pages[0].getByLabel("Book the train").click();
  await until(() => pages[0].getByLabel("Book the train").isChecked());
  await button(pages[1].locator("li").first(), "Delete").click();
  await agree(2, 1);

  await sql("INSERT INTO todos (owner, title) SELECT n % 2 + 1, 'before the kill ' || n FROM generate_series(1, 20) n");
  await control("kill");
  for (const page of pages) await shows(page.locator("#state"), ["connecting"]);
  await sql(`
    UPDATE todos SET owner = 3 - owner WHERE owner < 3;
    DELETE FROM todos WHERE title = 'Water the plants';
    UPDATE todos SET id = 1000 WHERE title = 'Book the train';
    UPDATE todos SET title = 'still private' WHERE owner = 3;
    INSERT INTO todos (owner, title) VALUES (1, 'while it was down')`);
  await control("start");
  await agree(12, 11);
  await sql("TRUNCATE todos; INSERT INTO todos (owner, title) VALUES (2, 'Start again')");
  await agree(0, 1);

  assert.equal(loads, 0);
  assert.ok(frames.some((frame) => frame.includes("while it was down")));
  assert.ok(!frames.some((frame) => frame.includes("private")));
});

test("the backend changes only the caller's rows, and says what is wrong with a request", async () => {
  await sql("INSERT INTO todos VALUES (77, 1, 'Mine')");
  for (const [method, path, body, reason] of [
    ["DELETE", "todos/77?user=2", undefined, /someone else's/],
    ["PATCH", "todos/77?user=2", '{"owner":2}', /someone else's/],
    ["POST", "todos?user=1", '{"title":""}', /1 to 500/],
    ["GET", "session?user=x", undefined, /a number/],
  ]) {
    const response = await fetch(`${app}/api/${path}`, { method, body });
    assert.equal(response.status, 400);
    assert.match(await response.text(), reason);
  }
  assert.deepEqual(await control("select", "SELECT owner FROM todos WHERE id = 77"), [{ owner: 1 }]);
});
