import { test } from "node:test";
import { app, button, control, HTML, openPage, shows } from "./support.js";

test("two users see each other and each message once, across a killed gateway", async (t) => {
  async function join(name) {
    const page = await openPage(t, app);
    await page.getByLabel("Your name").fill(name);
    await button(page, "Join").click();
    await page.locator("#members").getByText(name).waitFor();
    return page;
  }
  async function say(page, text) {
    await page.getByLabel("Message", { exact: true }).fill(text);
    await page.keyboard.press("Enter");
  }
  const [members, messages] = ["#members li", "#messages li"].map((selector) => (page) => page.locator(selector));

  const first = await join("user 1");
  await say(first, HTML);
  const second = await join("<marquee>user 2");
  await shows(messages(second), [`user 1 ${HTML}`]);
  await shows(members(first), ["user 1", "<marquee>user 2"]);

  await control("kill");
  await shows(second.locator("#state"), ["connecting"]);
  await say(second, "while it was down");
  await control("start");
  await shows(messages(first), [`user 1 ${HTML}`, "<marquee>user 2 while it was down"]);
  await say(first, "after");
  await shows(messages(second), [`user 1 ${HTML}`, "<marquee>user 2 while it was down", "user 1 after"]);

  await second.goto("about:blank");
  await shows(members(first), ["user 1"]);
});
