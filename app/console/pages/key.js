// Shown in place of any page when the service wants an API key.
import { Api, apiKey } from "../parts/api.js";
import { h } from "../parts/dom.js";
import { field, form, input, submit, tick } from "../parts/forms.js";
import { aside, card, row } from "../parts/layout.js";

export function keyForm(proceed) {
  const wasRefused = Boolean(apiKey.get());
  apiKey.forget();

  async function signIn({ key = "", lasting }) {
    const unknown = new Error("That key is unknown, or has been revoked.");
    if (!/^[!-~]+$/.test(key.trim())) throw unknown;
    apiKey.set(key.trim(), lasting);
    await new Api(null, new AbortController().signal, () => {}).get("/twins").catch((error) => {
      apiKey.forget();
      throw error.status === 401 ? unknown : error;
    });
    proceed();
  }

  const entry = form(
    signIn,
    h(
      "p",
      {},
      wasRefused ? "Your key is no longer accepted. Enter another." : "This service asks for an API key.",
    ),
    field("API key", input("key", { type: "password", required: true, autocomplete: "current-password" })),
    tick("Remember it on this device", { name: "lasting" }),
    row(submit("Sign in")),
  );
  const advice = aside(
    "Whoever runs Ordertwin can make you one with ",
    h("code", {}, "ordertwin keys create"),
    ".",
  );
  return h("div", { class: "page narrow" }, card("Sign in", null, entry, advice));
}
