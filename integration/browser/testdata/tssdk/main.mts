// Calls a gateway through types that openapi-typescript made.
import createClient from "openapi-fetch";
import type { components, paths } from "./schema.js";

declare const process: { argv: string[] };
const [baseUrl, key] = process.argv.slice(2);
const api = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${key}` } });
const path = { channel: "orders/eu" };

const defined = await api.PUT("/v1/channels/{channel}", {
  params: { path },
  body: { description: "Orders", schema: { required: ["id"] } },
});
console.log(`defined ${defined.data?.channel}: ${defined.data?.description}`);

const publish = (body: unknown, key: string) =>
  api.POST("/v1/channels/{channel}/messages", { params: { path, header: { "Idempotency-Key": key } }, body });
const first = await publish({ id: 7 }, "a");
console.log(`published at a cursor: ${Boolean(first.data?.cursor)}`);
console.log(`repeated at the same: ${(await publish({ id: 7 }, "a")).data?.cursor === first.data?.cursor}`);

const history = await api.GET("/v1/channels/{channel}/messages", { params: { path, query: { since: "oldest" } } });
console.log(`history: ${history.data?.messages.length} ${JSON.stringify(history.data?.messages[0].data)}`);

const refused = await publish({}, "b");
console.log(`refused: ${refused.response.status} ${refused.error?.code}`);

const messages = [
  { channel: path.channel, data: { id: 8 } },
  { channel: "system:invalid", data: 1 },
];
const batch = await api.POST("/v1/messages", { body: { messages } });
console.log(`batch: ${batch.data?.results[0].channel} ${batch.data?.results[1].error?.code}`);

const group = await api.PUT("/v1/channels/{channel}/groups/{group}", {
  params: { path: { ...path, group: "workers" } },
  body: { max_attempts: 3 },
});
console.log(`group: ${group.data?.name} ${group.data?.max_attempts}`);

const stranger = await createClient<paths>({ baseUrl }).GET("/v1/channels");
console.log(`no key: ${stranger.response.status} ${stranger.error?.code}`);

// A frame's type narrows it, and the types refuse what the gateway would.
export const reasonOf = (frame: components["schemas"]["ServerFrame"]) => (frame.type === "Y_GAP" ? frame.reason : "");
// @ts-expect-error There is no such strategy.
export const settings: components["schemas"]["GroupSettings"] = { strategy: "random" };
export const parts: components["schemas"]["ChannelName"] = { name: "news" };
