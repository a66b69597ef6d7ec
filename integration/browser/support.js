// What the scripts share. The Go tests of this directory start the servers, and run the scripts.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after } from "node:test";
import { chromium } from "playwright-core";
import { parseJSON } from "../../web/client.js";
import { API_KEY, call, channelPath, TIMEOUT, until } from "../../web/test/support.js";

export const { GATEWAY_URL: url, APP_URL: app } = process.env;
assert.ok(url, "run this through `go test ./integration/browser`");

/** Markup that would show, run and load something if a page ever took it as HTML. */
export const HTML = '<img src=x onerror="window.injected=1"><script>window.injected=1</script><marquee>&amp;';

/** Has the Go test do one of its actions. */
export async function control(action, argument = "") {
  const options = { method: "POST", body: argument, headers: { Connection: "close" } };
  return parseJSON(await (await fetch(`${process.env.CONTROL_URL}/${action}`, options)).text());
}

export const sql = (text) => control("sql", text);
export const api = (...args) => call(url, ...args);
export const publish = (channel, body) => api("POST", channelPath(channel, "/messages"), body);

function findChromium() {
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const paths = process.env.PATH.split(delimiter).flatMap((dir) => names.map((name) => join(dir, name)));
  return paths.find(existsSync) ?? assert.fail("Chromium is not on PATH; `make setup` installs it");
}

let browser;
after(async () => (await browser)?.close());

/**
 * Opens a page in a profile of its own. The test fails if the page throws, breaks its content policy, asks another
 * host for anything, puts the API key in a URL, or takes HTML as markup.
 */
export async function openPage(t, address, options = {}) {
  browser ??= chromium.launch({ executablePath: findChromium(), args: ["--disable-gpu", "--disable-quic"] });
  const context = await (await browser).newContext(options);
  context.setDefaultTimeout(TIMEOUT);
  const page = await context.newPage();
  const faults = [];
  const hosts = [url, app].filter(Boolean).map((own) => new URL(own).host);
  const checkURL = (request) => {
    const asked = request.url();
    if (!hosts.includes(new URL(asked).host) || asked.includes(API_KEY) || asked.endsWith("/x")) faults.push(asked);
  };
  page.on("request", checkURL);
  page.on("websocket", checkURL);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("console", (message) => /Content Security Policy/i.test(message.text()) && faults.push(message.text()));
  t.after(async () => {
    if (!page.isClosed() && (await page.evaluate(() => window.injected || !!document.querySelector("marquee")))) {
      faults.push("text was taken as HTML");
    }
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(address);
  return page;
}

/** Opens a view of the console, and signs in. */
export async function openConsole(t, view, options) {
  const page = await openPage(t, `${url}/#/${view}`, options);
  await page.getByLabel("API key").fill(API_KEY);
  await page.keyboard.press("Enter");
  await page.locator("#link").getByText("live").waitFor();
  return page;
}

/** Waits until the elements' texts are these. */
export const shows = (locator, texts) => until(async () => assert.deepEqual(await locator.allTextContents(), texts));

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const region = (page, name) => page.getByRole("region", { name, exact: true });
