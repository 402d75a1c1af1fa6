// The frame: which twin, which page, and the key. An address is `#/page?twin=name`.
import { Api, apiKey } from "./parts/api.js";
import { address, h, put } from "./parts/dom.js";
import { problem } from "./parts/layout.js";
import { useTimeZone } from "./parts/words.js";

const PAGES = {
  twin: "Twin",
  orders: "Orders",
  quote: "Quote",
  backtest: "Backtest",
  "what-if": "What-if",
  plan: "Plan",
  stock: "Stock",
  shop: "Shop",
  strategy: "Strategy",
  sources: "Sources",
  jobs: "Jobs",
  start: "Add a log",
};
const [main, nav, chooser, signOut] = ["main", "nav", "#twins", "#sign-out"].map((s) =>
  document.querySelector(s),
);
let visit = new AbortController();

async function show() {
  visit.abort();
  visit = new AbortController();
  const { signal } = visit;
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const params = new URLSearchParams(query);
  const root = h("div", { class: "page" });
  const locked = () => signal.aborted || askForKey();
  put(main, root);
  signOut.hidden = !apiKey.get();
  try {
    const twins = await new Api(null, signal, locked).all("/twins", "twins");
    const twin = chosenTwin(twins, params.get("twin"));
    const name = !twins.length ? "start" : Object.hasOwn(PAGES, path) ? path : "twin";
    drawFrame(twins, twin, name);
    if (twins.length && !twin)
      throw new Error(`There is no twin named “${params.get("twin")}”. Choose one above.`);
    useTimeZone(twin?.timezone ?? "UTC");
    const page = await import(`./pages/${name}.js`);
    await page.default({ root, twin, twins, params, api: new Api(twin?.id, signal, locked) });
  } catch (error) {
    root.append(problem(error, show));
  }
}

function chosenTwin(twins, asked) {
  const named = (id) => twins.find((twin) => twin.id === id);
  const twin = asked ? named(asked) : (named(localStorage.getItem("ordertwin.twin")) ?? twins[0]);
  if (twin) localStorage.setItem("ordertwin.twin", twin.id);
  return twin;
}

function drawFrame(twins, twin, name) {
  document.title = [PAGES[name], twin?.id, "Ordertwin"].filter(Boolean).join(" · ");
  chooser.hidden = !twins.length;
  put(
    chooser,
    twins.map(({ id }) => h("option", { value: id }, id)),
  );
  chooser.value = twin?.id ?? "";
  chooser.onchange = () => (location.hash = address(name, chooser.value));
  const link = ([page, title]) =>
    h("a", { href: address(page, twin.id), "aria-current": page === name && "page" }, title);
  put(nav, twin && Object.entries(PAGES).map(link));
}

async function askForKey() {
  visit.abort();
  const { keyForm } = await import("./pages/key.js");
  put(nav);
  chooser.hidden = signOut.hidden = true;
  put(main, keyForm(show));
  main.querySelector("input").focus();
}

signOut.onclick = () => {
  apiKey.forget();
  show();
};
document.querySelector("#skip").onclick = () => main.focus();
addEventListener("hashchange", () => {
  // Somebody who steps through the twins with the arrow keys stays in the list.
  if (document.activeElement !== chooser) main.focus({ preventScroll: true });
  scrollTo(0, 0);
  show();
});
show();
