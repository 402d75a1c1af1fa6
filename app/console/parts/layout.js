// The pieces that every page is made of.
import { address, h, put } from "./dom.js";
import { count, sentence } from "./words.js";

export const heading = (title, lead, ...actions) =>
  h("div", { class: "heading" }, h("div", {}, h("h1", {}, title), h("p", {}, lead)), row(actions));

export const card = (title, actions, ...content) =>
  h(
    "section",
    { class: "card", "aria-label": title },
    h("div", { class: "head" }, h("h2", {}, title), row(actions)),
    content,
  );

export const row = (...content) => h("div", { class: "row" }, content);
export const stack = (...content) => h("div", { class: "stack" }, content);
export const columns = (...content) => h("div", { class: "columns" }, content);
export const lead = (...content) => h("p", { class: "lead" }, content);
export const aside = (...content) => h("p", { class: "muted" }, content);
export const pill = (text, tone = "") => h("span", { class: `pill ${tone}` }, text);
export const stats = (...content) => h("div", { class: "stats" }, content);

export const stat = (label, value, remark) =>
  h("div", { class: "stat" }, h("span", {}, label), h("strong", {}, value), h("span", {}, remark));

export const empty = (title, advice, ...actions) =>
  h("div", { class: "empty" }, h("strong", {}, title), h("p", {}, advice), row(actions));

export const noModel = (twin) =>
  empty(
    "This twin does not know its process yet",
    "It learns the process from an event log.",
    h(
      "a",
      { class: "button primary", href: address(twin.newest_data_at ? "twin" : "start", twin.id) },
      "Set it up",
    ),
  );

export function problem(error, retry) {
  if (error.name === "AbortError") return "";
  const text = error.status === 403 ? `You may not do this: ${error.message}` : error.message;
  const again = retry && h("button", { type: "button", onclick: retry }, "Try again");
  return h("div", { class: "problem", role: "alert" }, h("p", {}, sentence(text)), again);
}

/** A single note is shown outright, and several are folded away. */
export function notes(texts) {
  if (texts.length < 2) return texts.map((text) => h("p", { class: "note" }, text));
  const list = h(
    "ul",
    {},
    texts.map((text) => h("li", {}, text)),
  );
  return h("details", { class: "notes" }, h("summary", {}, `${texts.length} things to know`), list);
}

/** `cells` maps each heading to the function that gives its cell. A heading that starts with # is of numbers. */
export function table(rows, cells, shown = 10) {
  const kind = (title) => ({ class: title.startsWith("#") && "number" });
  const line = (item) =>
    h(
      "tr",
      {},
      Object.entries(cells).map(([title, cell]) => h("td", kind(title), cell(item))),
    );
  const titles = Object.keys(cells).map((title) =>
    h("th", { scope: "col", ...kind(title) }, title.replace("#", "")),
  );
  const body = h("tbody", {}, rows.slice(0, shown).map(line));
  const more = h("button", {
    type: "button",
    class: "link",
    onclick: () => showRows(body.children.length + 100),
  });
  function showRows(many) {
    body.append(...rows.slice(body.children.length, many).map(line));
    put(more, `Show more (${count(rows.length - many, "row")} left)`).hidden = rows.length <= many;
  }
  showRows(shown);
  const scroller = h(
    "div",
    { class: "scroll", tabindex: 0 },
    h("table", {}, h("thead", {}, h("tr", {}, titles)), body),
  );
  return h("div", {}, scroller, more);
}

/** Shows in `slot` what `make` comes to, or why it failed. A later call for the same slot wins. */
export function fill(slot, make) {
  const turn = (slot.turn = {});
  put(slot, h("p", { class: "muted loading", role: "status" }, "Loading…"));
  const attempt = async () => make();
  attempt()
    .catch((error) => problem(error, () => fill(slot, make)))
    .then((content) => slot.turn === turn && put(slot, content));
  return slot;
}

/** Repeats while the page is open and in view, and says so if what it shows may be out of date. */
export async function keepFresh(page, seconds, refresh) {
  const notice = stack();
  page.firstChild.after(notice);
  while (page.isConnected) {
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    if (document.hidden || !page.isConnected) continue;
    await refresh().then(
      () => put(notice),
      (error) => notice.firstChild ?? put(notice, problem(error)),
    );
  }
}
