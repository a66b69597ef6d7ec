import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { seed, until } from "../../web/test/support.js";
import { button, control, HTML, openPage, shows, url } from "./support.js";

test("an open gateway's console asks for no key, and each empty view says what to try", async (t) => {
  const page = await openPage(t, url);
  await page.getByText("No traffic yet").waitFor();
  const suggested = /^curl -d hello (\S+)$/.exec(await page.locator(".empty pre").textContent())[1];
  await fetch(suggested, { method: "POST", body: "hello" });
  await page.getByRole("link", { name: "news" }).waitFor();
  for (const [view, advice] of [
    ["Tap", "Listen to a channel"],
    ["Live table", "--tables"],
    ["Sources", "--postgres"],
    ["Groups", "groups/workers"],
  ]) {
    await page.getByRole("link", { name: view, exact: true }).click();
    await shows(page.locator("h1"), [view]);
    await page.locator(".empty").getByText(advice).waitFor();
  }
});

test("the keyboard alone reaches a view and publishes", async (t) => {
  const page = await openPage(t, url);
  await shows(page.locator("h1"), ["Channels"]);
  async function tabTo(locator) {
    for (let presses = 0; presses < 20; presses++) {
      await page.keyboard.press("Tab");
      if (await locator.evaluate((element) => element === document.activeElement)) return;
    }
    assert.fail(`Tab never reached ${locator}`);
  }
  await tabTo(page.getByRole("link", { name: "Tap" }));
  await page.keyboard.press("Enter");
  await tabTo(page.getByLabel("Channel", { exact: true }));
  await page.keyboard.type("keys\n");
  await page.locator("main").getByText("live", { exact: true }).waitFor();
  await tabTo(page.getByLabel("Message, as JSON"));
  await page.keyboard.type("42");
  await tabTo(button(page, "Publish"));
  await page.keyboard.press("Space");
  await shows(page.locator("summary"), ["42"]);
});

test("the theme follows the system until it is chosen, and the choice lasts", async (t) => {
  const page = await openPage(t, url, { colorScheme: "dark" });
  const isDark = () => page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)) < 128);
  assert.equal(await isDark(), true);
  await button(page, "Theme: system").click();
  await page.goto(`${url}/docs`);
  await button(page, "Theme: light").waitFor();
  assert.equal(await isDark(), false);
});

test("the reference has every operation, frame and schema, and its links lead somewhere", async (t) => {
  const document = await (await fetch(`${url}/openapi.json`)).json();
  const page = await openPage(t, `${url}/docs#schema-GapFrame`);
  await shows(page.locator("#schema-GapFrame h3"), ["Y_GAP"]);
  assert.ok((await page.locator("#schema-GapFrame").boundingBox()).y < 100);
  await page.locator("#schema-GapFrame").getByText('"slot_lost"').waitFor();

  const operations = Object.values(document.paths).flatMap((item) =>
    Object.values(item).flatMap((op) => op.operationId ?? []),
  );
  const wanted = [...operations, ...Object.keys(document.components.schemas).map((name) => `schema-${name}`)];
  const ids = await page.locator("article").evaluateAll((entries) => entries.map((entry) => entry.id));
  assert.deepEqual(ids.toSorted(), wanted.toSorted());
  const targets = await page.locator('a[href^="#"]').evaluateAll((links) => links.map((link) => link.hash.slice(1)));
  assert.deepEqual(new Set(targets), new Set(ids));
  assert.doesNotMatch(await page.locator("main").textContent(), /undefined|\[object|`/);

  await page.getByLabel("Search").fill("/redrive");
  await shows(page.locator("article:visible h3"), ["Offer a group's dead letters again"]);
  await page.locator("article:visible").getByRole("link", { name: "Redriven" }).click();
  await page.locator("#schema-Redriven").waitFor();
});

test("colouring JSON and drawing prose keep any text as it is", async (t) => {
  const page = await openPage(t, `${url}/docs`);
  const pieces = fc.array(fc.constantFrom('"', "\\", ":", "`", "-", "1", "e", "true", "é", " ", HTML));
  const text = pieces.map((parts) => parts.join(""));
  const cases = fc.sample(fc.tuple(fc.oneof(fc.jsonValue(), fc.dictionary(text, text)), fc.nat(200), text), {
    seed,
    numRuns: 500,
  });
  const drawn = await page.evaluate(async (cases) => {
    const [{ json }, { prose }] = await Promise.all([import("/assets/format.js"), import("/assets/docs-schema.js")]);
    return JSON.parse(cases).map(([value, most, text]) => [json(value, { most }).textContent, prose(text).textContent]);
  }, JSON.stringify(cases));
  for (const [i, [value, most, text]] of cases.entries()) {
    assert.equal(drawn[i][0].replace(/ … [\d,]+ more characters$/, ""), JSON.stringify(value).slice(0, most));
    assert.equal(drawn[i][1].replaceAll("`", "").trim(), text.replaceAll("`", "").trim());
  }
});

/** Connects from the page, with waits so long that only a browser's event can end them. */
async function connectFrom(page) {
  await page.evaluate(async () => {
    const { connect } = await import("/client.js");
    window.gateway = connect("/", { heartbeat: 1e9, timeout: 5000, maxRetryDelay: 1e9 });
    window.got = [];
    await gateway.subscribe("wake", (event) => got.push(event.data)).ready;
  });
}

test("a tab that wakes finds out that its connection is dead", async (t) => {
  const page = await openPage(t, `${url}/docs`);
  let sockets = 0;
  let dead = 0;
  await page.routeWebSocket(/v1\/ws/, (near) => {
    const mine = ++sockets;
    near.connectToServer().onMessage((message) => mine > dead && near.send(message));
  });
  await page.reload();
  await connectFrom(page);
  dead = sockets;
  await fetch(`${url}/v1/channels/wake/messages`, { method: "POST", body: "missed" });
  await page.evaluate(() => document.dispatchEvent(new Event("visibilitychange")));
  await until(async () => assert.deepEqual(await page.evaluate(() => got), ["missed"]));
});

test("going online ends the wait before the next attempt", async (t) => {
  const page = await openPage(t, `${url}/docs`);
  await connectFrom(page);
  await page.evaluate(() => {
    Math.random = () => 1e6; // The next wait is days long.
  });
  await control("kill");
  await page.waitForFunction(() => gateway.status.getSnapshot().state === "connecting");
  await page.context().setOffline(true);
  await control("start");
  await page.evaluate(() => {
    Math.random = () => 0.5;
  });
  await page.context().setOffline(false);
  await until(() => page.evaluate(() => gateway.status.getSnapshot().state === "live"));
});

test("in a browser too, a frame past the limit is refused alone", async (t) => {
  const page = await openPage(t, `${url}/docs`);
  await connectFrom(page);
  const codes = await page.evaluate(async () => {
    const results = await Promise.allSettled([1, "x".repeat(3 << 20), 2].map((data) => gateway.publish("large", data)));
    return results.map((result) => result.reason?.code ?? "stored");
  });
  assert.deepEqual(codes, ["stored", "too_large", "stored"]);
});
