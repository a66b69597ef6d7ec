import assert from "node:assert/strict";
import { test } from "node:test";
import { startGateway, startProxy } from "./servers.js";
import { channelPath, client, range, reaches, TIMEOUT, tokenFor, until } from "./support.js";

const patient = { timeout: TIMEOUT };

test("a group's members share its events", async (t) => {
  const server = await startGateway(t);
  const shares = [[], []];
  const held = [];
  for (const share of shares) {
    const take = (job) => {
      share.push(job.data);
      held.push(job);
      if (held.length % 10 === 0) for (const each of held.slice(-10)) each.ack();
    };
    await client(t, server.url).consume("jobs", "workers", take, { prefetch: 5 }).ready;
  }
  await server.call("POST", "/v1/messages", { messages: range(40).map((data) => ({ channel: "jobs", data })) });
  await until(async () => (await server.call("GET", channelPath("jobs", "/groups/workers"))).acknowledged === 40);
  assert.deepEqual(
    shares.flat().sort((a, b) => a - b),
    range(40),
  );
  assert.deepEqual([shares[0].length, shares[1].length], [20, 20]);
  assert.equal(held[0].ack(), false);
});

test("nack and a throw make dead letters, and reject an invalid message", async (t) => {
  const server = await startGateway(t);
  const gateway = client(t, server.url);
  const letters = {};
  gateway.subscribe("system:*", ({ topic, data }) => {
    if (data.group) letters[data.data] = `${topic} ${data.reason}`;
  });
  await gateway.consume("jobs", "workers", async (job) => {
    if (job.data === "throw") throw new Error("out of paper");
    job[job.data]("not mine");
  }).ready;
  for (const verb of ["nack", "reject", "throw"]) await gateway.publish("jobs", verb);
  await until(() => Object.keys(letters).length === 3);
  assert.match(letters.nack, /^system:deadletter .*not mine/);
  assert.match(letters.throw, /^system:deadletter .*out of paper/);
  assert.match(letters.reject, /^system:invalid .*not mine/);
});

test("a member that reconnects is given its event again, and its late ack is not sent", async (t) => {
  const server = await startGateway(t);
  const proxy = await startProxy(t, server.port);
  const gateway = client(t, proxy.url);
  const jobs = [];
  await gateway.consume("jobs", "workers", (job) => jobs.push(job)).ready;
  await server.publish("jobs", 1);
  await until(() => jobs.length === 1);
  proxy.cut();
  await until(() => jobs.length === 2);
  assert.deepEqual(
    jobs.map((job) => [job.data, job.attempt, job.ack()]),
    [
      [1, 1, false],
      [1, 2, true],
    ],
  );
  await until(async () => (await server.call("GET", channelPath("jobs", "/groups/workers"))).acknowledged === 1);
  assert.deepEqual(gateway.errors, []);
});

test("a request gets the responder's value or its error", async (t) => {
  const server = await startGateway(t);
  const [asker, responder] = [client(t, server.url), client(t, server.url, { token: tokenFor("1") })];
  await assert.rejects(asker.request("double", 1, patient), { code: "no_responder" });
  await responder.respond("double", (question) => question.nack()).ready;
  await assert.rejects(asker.request("double", 1, patient), { code: "no_responder" });
  await responder.respond("double", async ({ data }) => {
    if (data === "silence") await new Promise(() => {});
    if (data === "fail") throw new Error("that is no number");
    return data === "nothing" ? undefined : data * 2n;
  }).ready;
  assert.equal(await asker.request("double", 2n ** 60n + 1n, patient), 2n ** 61n + 2n);
  assert.equal(await asker.request("double", "nothing", patient), null);
  await assert.rejects(asker.request("double", "fail", patient), {
    code: "responder_error",
    message: "that is no number",
  });
  await assert.rejects(asker.request("double", "silence", { timeout: 50 }), { code: "timeout" });
});

test("a request is never sent twice, and a responder returns after a reconnect", async (t) => {
  const server = await startGateway(t);
  const proxy = await startProxy(t, server.port);
  const asker = client(t, proxy.url);
  const asked = [];
  const responding = client(t, server.url).respond("echo", ({ data }) => {
    asked.push(data);
    return data === "lost" ? new Promise(proxy.cut) : data;
  });
  await responding.ready;
  await assert.rejects(asker.request("echo", "lost", patient), { code: "unavailable" });
  await server.kill();
  await reaches(responding.status, "connecting");
  await server.start();
  await reaches(responding.status, "live");
  assert.equal(await asker.request("echo", "again", patient), "again");
  assert.deepEqual(asked, ["lost", "again"]);
});

test("presence follows joins and leaves, and is right again after a restart", async (t) => {
  const server = await startGateway(t);
  const join = (sub) => client(t, server.url, { token: tokenFor(sub) }).presence("room:1", { name: `user ${sub}` });
  const first = join("1");
  let names;
  first.subscribe(({ members }) => {
    names = members.map((member) => member.meta.name).sort();
  });
  assert.deepEqual(names, []);
  await first.ready;
  assert.deepEqual(first.getSnapshot().members, [{ id: "1", meta: { name: "user 1" } }]);
  assert.equal(first.getSnapshot(), first.getSnapshot());

  const [second, third] = [join("2"), join("3")];
  await until(() => assert.deepEqual(names, ["user 1", "user 2", "user 3"]));
  second.close();
  await until(() => assert.deepEqual(names, ["user 1", "user 3"]));
  await server.kill();
  await reaches(first, "connecting");
  third.close();
  await server.start();
  await until(() => assert.deepEqual(names, ["user 1"]));
  assert.equal(first.getSnapshot().state, "live");
});
