// The gateway's HTTP API, as the console calls it.
import { setting } from "./shell.js";

/** The gateway's address, with any prefix that a proxy gives it, and a final slash. */
export const base = new URL("..", import.meta.url).href;

export const apiKey = setting("sessionStorage", "ratatosk-key");

/** Gets a "refused" event when the gateway wants another key. */
export const keyEvents = new EventTarget();

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {string} path
 * @param {{method?: string, body?: Blob, signal?: AbortSignal, key?: string}} [options]
 * @returns {Promise<any>}
 */
export async function call(path, { key, signal, ...options } = {}) {
  const credential = key ?? apiKey.get();
  const response = await fetch(base + path, {
    ...options,
    headers: credential ? { Authorization: `Bearer ${credential}` } : {},
    signal: AbortSignal.any([AbortSignal.timeout(60_000), ...(signal ? [signal] : [])]),
  }).catch(() => {
    throw new Error("The gateway does not answer. Check that it is running.");
  });
  if (response.ok) return response.status === 204 ? undefined : response.json();
  const problem = await response.json().catch(() => ({}));
  if (response.status === 401 && key === undefined) keyEvents.dispatchEvent(new Event("refused"));
  throw new Refusal(response.status, problem.message ?? `The gateway answered ${response.status}.`);
}

/**
 * @param {string} channel
 * @param {string[]} rest
 */
export function channelPath(channel, ...rest) {
  return `v1/channels/${[channel, ...rest].map(encodeURIComponent).join("/")}`;
}

/**
 * Runs a step now, and again after each pause until the signal is aborted. A hidden tab skips the step.
 * @param {AbortSignal} signal
 * @param {number} pause In milliseconds.
 * @param {() => Promise<unknown>} step Must report its own errors.
 */
export function poll(signal, pause, step) {
  let timer = 0;
  const run = async () => {
    if (!document.hidden) await step();
    if (!signal.aborted) timer = setTimeout(run, pause);
  };
  signal.addEventListener("abort", () => clearTimeout(timer));
  run();
}
