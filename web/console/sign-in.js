import { apiKey, call } from "./api.js";
import { h } from "./dom.js";
import { field, form, heading, input, notice } from "./widgets.js";

/**
 * Returns the form that asks for the API key.
 * @param {() => void} accepted
 */
export function signIn(accepted) {
  const key = input({ type: "password", required: true });
  const outcome = notice();
  const submit = async () => {
    const typed = key.value.trim();
    if (!/^[ -~]+$/.test(typed)) throw new Error("An API key is printable ASCII. Check what was pasted.");
    await call("v1/channels?limit=1", { key: typed });
    apiKey.set(typed);
    accepted();
  };
  return form(
    () => outcome.attempt(submit),
    "card column sign-in",
    heading("Sign in", "Give the key from GATEWAY_API_KEY or auth.api_keys. It is kept until this tab closes."),
    field("API key", key),
    h("button", { class: "primary" }, "Open the console"),
    outcome.element,
  );
}
