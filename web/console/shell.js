// The controls that both pages have: the theme switch and the skip link.
import { find } from "./dom.js";

const THEMES = ["system", "light", "dark"];

/**
 * Returns a setting that is kept in web storage. If the browser denies storage, the setting lasts only for this page.
 * @param {"localStorage" | "sessionStorage"} storage
 * @param {string} name
 */
export function setting(storage, name) {
  let value = "";
  try {
    value = window[storage].getItem(name) ?? "";
  } catch {}
  return {
    get: () => value,
    /** @param {string} next */
    set(next) {
      value = next;
      try {
        if (next) window[storage].setItem(name, next);
        else window[storage].removeItem(name);
      } catch {}
    },
  };
}

export function startShell() {
  const theme = setting("localStorage", "ratatosk-theme");
  const current = () => Math.max(0, THEMES.indexOf(theme.get()));
  const show = () => {
    document.documentElement.dataset.theme = THEMES[current()];
    find("#theme").textContent = `Theme: ${THEMES[current()]}`;
  };
  find("#theme").addEventListener("click", () => {
    theme.set(THEMES[(current() + 1) % THEMES.length]);
    show();
  });
  show();
  find("#skip").addEventListener("click", () => find("main").focus());
}
