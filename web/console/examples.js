// Commands that empty views suggest.
import { apiKey, base } from "./api.js";
import { shellWord } from "./format.js";

/**
 * @param {string} path
 * @param {string} options
 */
export function curl(path, options) {
  const header = apiKey.get() ? ' -H "Authorization: Bearer $GATEWAY_API_KEY"' : "";
  return `curl${header} ${options} ${shellWord(base + path)}`;
}

export const WITH_POSTGRES = "gateway --postgres postgres://localhost/app --tables todos";
