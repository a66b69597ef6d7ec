import assert from "node:assert/strict";
import { test } from "node:test";
import { buildClientSchema, getIntrospectionQuery, parse, validate } from "graphql";
import { createClient } from "graphql-ws";
import { WebSocket } from "ws";
import { sign, tokenFor } from "../../web/test/support.js";
import { api, publish, url } from "./support.js";

const EVENTS = `subscription ($channel: String!, $since: String, $filter: JSON) {
  events(channel: $channel, since: $since, filter: $filter) { type channel topic cursor data reason }
}`;
const PUBLISH = "mutation ($channel: String!, $data: JSON) { publish(channel: $channel, data: $data) { cursor } }";

function connect(t, token = tokenFor("1")) {
  const address = `${url.replace("http", "ws")}/v1/graphql`;
  const client = createClient({
    url: address,
    webSocketImpl: WebSocket,
    connectionParams: { token },
    retryAttempts: 0,
  });
  t.after(() => Promise.resolve(client.dispose()).catch(() => {}));
  return client;
}

/** Returns an operation's first result, whether its errors come as a result or as an error message. */
async function first(client, query, variables) {
  try {
    for await (const result of client.iterate({ query, variables })) return result;
  } catch (errors) {
    if (Array.isArray(errors)) return { errors };
    throw errors;
  }
}

async function subscribe(client, variables) {
  const results = client.iterate({ query: EVENTS, variables });
  const next = async () => (await results.next()).value.data.events;
  assert.equal((await next()).type, "Y_CONNECTED");
  return { next, stop: () => results.return() };
}

test("a filtered subscription gets a mutation's event, and resumes from its cursor", async (t) => {
  const client = connect(t);
  const wanted = { channel: "orders:*", filter: { total: { $gte: 10 } } };
  const before = await subscribe(client, wanted);
  await first(client, PUBLISH, { channel: "orders:eu", data: { total: 1 } });
  const { cursor } = (await first(client, PUBLISH, { channel: "orders:eu", data: { total: 10 } })).data.publish;
  const event = { type: "Y_EVENT", channel: "orders:*", topic: "orders:eu", cursor, data: { total: 10 }, reason: null };
  assert.deepEqual(await before.next(), event);
  await before.stop();

  for (const total of [11, 2, 12]) await publish("orders:us", { total });
  const after = await subscribe(connect(t), { ...wanted, since: cursor });
  await publish("orders:us", { total: 13 });
  for (const total of [11, 12, 13]) assert.deepEqual((await after.next()).data, { total });
  await after.stop();
});

test("the token of connection_init decides what is allowed", async (t) => {
  const reader = connect(t, sign({ grants: [{ channel: "news", allow: ["subscribe"], filter: { public: true } }] }));
  assert.equal((await first(reader, PUBLISH, { channel: "news", data: 1 })).errors[0].extensions.code, "forbidden");
  assert.equal((await first(reader, EVENTS, { channel: "other" })).errors[0].extensions.code, "forbidden");
  const news = await subscribe(reader, { channel: "news" });
  for (const value of [false, true]) await publish("news", { public: value });
  assert.deepEqual((await news.next()).data, { public: true });
  await news.stop();

  await assert.rejects(first(connect(t, "not.a.token"), EVENTS, { channel: "news" }), { code: 4401 });
});

test("the standard introspection query gives a schema that accepts these operations", async (t) => {
  const query = getIntrospectionQuery();
  for (const result of [await first(connect(t), query), await api("POST", "/v1/graphql", { query })]) {
    assert.equal(result.errors, undefined);
    const schema = buildClientSchema(result.data);
    for (const operation of [EVENTS, PUBLISH]) assert.deepEqual(validate(schema, parse(operation)), []);
    assert.equal(validate(schema, parse("{ nothing }")).length, 1);
  }
});

test("a query that is too deep or too long is refused, and the connection lives on", async (t) => {
  const client = connect(t);
  const news = await subscribe(client, { channel: "alive" });
  const nested = (n) => `{ __type(name: "Frame") { ${"ofType { ".repeat(n)} name ${"}".repeat(n)} } }`;
  assert.deepEqual(await first(client, nested(5)), { data: { __type: { ofType: null } } });
  assert.match((await first(client, nested(30))).errors[0].message, /depth.* 20/);
  assert.match((await first(client, `{ ${"__typename ".repeat(4000)} }`)).errors[0].message, /32768/);
  await publish("alive", 1);
  assert.equal((await news.next()).data, 1);
  await news.stop();
});
