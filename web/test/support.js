// What the tests share, here and in integration/browser.
import { createHmac } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";
import { WebSocket } from "ws";
import { connect } from "../client.js";

export const API_KEY = "test-api-key-0123456789abcdef0123";
export const JWT_SECRET = "test-jwt-secret-0123456789abcdef0123456789";

/** Bounds every wait. A passing test never reaches it. */
export const TIMEOUT = 90_000;

/** Property tests run from one seed, so that a failure repeats. `make test SEED=7` tries another. */
export const seed = Number(process.env.SEED ?? 1);

/** Polls until the check neither throws nor returns false, and returns its result. */
export async function until(check) {
  const deadline = Date.now() + TIMEOUT;
  for (let wait = 1; ; wait = Math.min(2 * wait, 100)) {
    try {
      const result = await check();
      if (result !== false) return result;
      throw new Error(`still false: ${check}`);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await pause(wait);
  }
}

/** Returns a JWT, good for an hour unless the claims have an exp. */
export function sign(claims) {
  const encode = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const now = Math.floor(Date.now() / 1000);
  const text = `${encode({ alg: "HS256", typ: "JWT" })}.${encode({ iat: now, exp: now + 3600, ...claims })}`;
  return `${text}.${createHmac("sha256", JWT_SECRET).update(text).digest("base64url")}`;
}

/** Returns a token with every right on every local channel. */
export function tokenFor(sub, claims = {}) {
  const allow = ["subscribe", "publish", "presence", "consume", "request", "respond"];
  return sign({ sub, grants: [{ channel: "*", allow }], ...claims });
}

/** Calls the gateway with the API key, and returns the answer's JSON. A string is sent as it is. */
export async function call(url, method, path, body) {
  const response = await fetch(url + path, {
    method,
    headers: { Authorization: `Bearer ${API_KEY}`, "Content-Type": "application/json", Connection: "close" },
    body: typeof body === "string" ? body : JSON.stringify(body),
  });
  const text = await response.text();
  if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`);
  return text ? JSON.parse(text) : undefined;
}

export const channelPath = (channel, rest = "") => `/v1/channels/${encodeURIComponent(channel)}${rest}`;

/** Returns a client that ends with the test, with what it reported in `errors`. */
export function client(t, url, options = {}) {
  const errors = [];
  const defaults = { WebSocket, token: API_KEY, maxRetryDelay: 200, timeout: TIMEOUT / 3 };
  const gateway = connect(url, { ...defaults, onError: (error) => errors.push(error), ...options });
  t.after(gateway.close);
  return Object.assign(gateway, { errors });
}

export const reaches = (store, state) => until(() => store.getSnapshot().state === state);

export const range = (n, from = 0) => Array.from({ length: n }, (_, i) => from + i);
