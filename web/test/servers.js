// The built gateway, and a proxy that fails on request. `npm test` builds the binary first.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { API_KEY, call, channelPath, JWT_SECRET, until } from "./support.js";

const binary = fileURLToPath(new URL("../../.tools/gateway", import.meta.url));

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

/** Starts a gateway that ends with the test. It keeps its port and its data across restarts. */
export async function startGateway(t, config = {}) {
  const dir = mkdtempSync(join(tmpdir(), "gateway-"));
  const probe = createServer();
  const port = await listen(probe);
  await once(probe.close(), "close");
  const auth = { api_keys: [API_KEY], jwt_secret: JWT_SECRET };
  writeFileSync(join(dir, "gateway.yaml"), JSON.stringify({ listen: `127.0.0.1:${port}`, auth, ...config }));

  let child;
  let closed;
  let output = "";
  const gateway = {
    port,
    url: `http://127.0.0.1:${port}`,
    call: (...args) => call(gateway.url, ...args),
    publish: (channel, body) => gateway.call("POST", channelPath(channel, "/messages"), body),
    connections: async () => (await gateway.call("GET", "/v1/connections")).connections,
    async start() {
      child = spawn(binary, ["--config", "gateway.yaml"], { cwd: dir, env: {}, stdio: ["ignore", "ignore", "pipe"] });
      closed = once(child, "close");
      child.stderr.on("data", (text) => {
        output += text;
      });
      await until(() => child.exitCode !== null || gateway.call("GET", "/readyz"));
      assert.equal(child.exitCode, null, output);
    },
    async kill(signal = "SIGKILL") {
      child.kill(signal);
      await closed;
    },
    eraseLog: () => rmSync(join(dir, "data"), { recursive: true }),
  };
  t.after(async () => {
    await gateway.kill();
    rmSync(dir, { recursive: true });
    assert.doesNotMatch(output, /^(panic|fatal error): /m);
  });
  await gateway.start();
  return gateway;
}

/** Starts a TCP proxy to a loopback port. */
export async function startProxy(t, target) {
  const pairs = new Set();
  const server = createServer((near) => {
    proxy.accepted++;
    if (proxy.refusing) return near.destroy();
    const far = connect(target, "127.0.0.1");
    const pair = { near, far, up: true, down: true };
    pairs.add(pair);
    near.on("data", (bytes) => pair.up && far.write(bytes));
    far.on("data", (bytes) => pair.down && near.write(bytes));
    near.on("close", () => pair.up && far.end());
    far.on("close", () => pair.down && near.end());
    for (const socket of [near, far]) socket.on("error", () => {});
  });
  const proxy = {
    accepted: 0,
    refusing: false,
    /** Drops what the gateway sends on the open connections. With `both`, also drops what the client sends. */
    mute({ both = false } = {}) {
      for (const pair of pairs) Object.assign(pair, { down: false, up: !both });
    },
    cut() {
      for (const { near, far } of pairs) for (const socket of [near, far]) socket.destroy();
      pairs.clear();
    },
  };
  proxy.url = `http://127.0.0.1:${await listen(server)}`;
  t.after(() => {
    server.close();
    proxy.cut();
  });
  return proxy;
}
