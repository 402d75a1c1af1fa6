// The open orders by risk, and a search of all orders. With `order` in the address, that order's page.
import { chancePill, orderLink, promisedDate } from "../parts/desk.js";
import { address, h, put } from "../parts/dom.js";
import { field, fields, form, input, select, submit } from "../parts/forms.js";
import { answer, csvButton } from "../parts/jobs.js";
import { aside, card, empty, fill, heading, notes, pill, row, stack, table } from "../parts/layout.js";
import { count, dayOf, instant } from "../parts/words.js";
import { orderPage, statusPills } from "./order.js";

const MOST_FOUND = 200;
const time = (at) => (at ? Date.parse(at) : Number.MAX_SAFE_INTEGER);
const SORTS = {
  "Riskiest first": () => 0, // as they come
  "By date to meet": (a, b) => time(a.date) - time(b.date),
  "By expected date": (a, b) => time(a.expected_at) - time(b.expected_at),
  "Oldest first": (a, b) => time(a.released_at) - time(b.released_at),
};

export default async function (context) {
  const { root, twin, params, api } = context;
  if (params.has("order")) return orderPage(context);
  const asked = Object.fromEntries(
    [...params].filter(([name]) => ["id", "customer", "attribute"].includes(name)),
  );
  const box = (label, name, more) => field(label, input(name, { value: asked[name], ...more }));
  const search = form(
    (values) => (location.hash = address("orders", twin.id, trimmed(values))),
    fields(
      box("Order number", "id"),
      box("Customer", "customer"),
      box("Attribute", "attribute", { placeholder: "name=value" }),
      row(submit("Search")),
    ),
  );
  root.append(
    heading("Orders", "Look an order up, or see which are at risk. Nothing here makes a promise."),
    h("section", { class: "card", role: "search" }, search),
  );
  if (Object.keys(asked).length || !twin.model_version) {
    const back = twin.model_version && h("a", { href: address("orders", twin.id) }, "All open orders");
    const slot = fill(stack(), () => found(api, asked));
    return root.append(card("Found", back, slot));
  }
  const [actions, slot] = [row(), stack()];
  root.append(card("Open orders", actions, slot));
  fill(slot, () => openOrders(api, actions));
}

const trimmed = (values) =>
  Object.fromEntries(Object.entries(values).map(([name, text]) => [name, text.trim()]));

async function found(api, asked) {
  const { orders, next_cursor: more } = await api.get("orders", { ...asked, limit: MOST_FOUND });
  if (!orders.length) return empty("No such order", "Check the spelling, or search for a part of it.");
  const cells = {
    Order: ({ id }) => orderLink(api.twin, id),
    Customer: ({ customer }) => customer,
    Status: statusPills,
    Released: ({ released_at }) => instant(released_at),
    Due: ({ due_at }) => instant(due_at),
  };
  return [table(orders, cells, 25), more && aside(`These are the first ${MOST_FOUND}. Narrow the search.`)];
}

async function openOrders(api, actions) {
  // A key that may only read makes do with the last list.
  const job = await api
    .post("order-books", {}, { wait: 2 })
    .catch((error) => (error.status === 403 ? api.latest("order_book") : Promise.reject(error)));
  if (!job) return found(api, { status: "open" });
  return answer(api, job, "Checking the open orders", ({ orders, as_of, by_day, warnings }) => {
    if (!orders.length) return empty("No order is open", "Search for one that is finished.");
    const cells = {
      Order: ({ order_id }) => orderLink(api.twin, order_id),
      ...(orders.some(({ customer }) => customer) && { Customer: ({ customer }) => customer }),
      At: (order) => [order.step, (order.status !== "open" || order.expedited) && [" ", statusPills(order)]],
      "Date to meet": ({ date, latest_promise_at: promised }) =>
        promised ? [promisedDate(by_day)(date), " ", pill("promised")] : (by_day ? dayOf : instant)(date),
      Expected: ({ expected_at, status }) =>
        expected_at || status === "on_hold" ? promisedDate(by_day)(expected_at) : "Likely to be lost",
      "#Chance": ({ chance }) => chancePill(chance),
    };
    const list = stack();
    const draw = () => put(list, table(orders.toSorted(SORTS[sort.value]), cells, 25));
    const sort = select("sort", Object.keys(SORTS), { "aria-label": "Sort", onchange: draw });
    put(actions, sort, csvButton(api, job.id, "orders"));
    return [draw(), aside(`${count(orders.length, "order")}, as of ${instant(as_of)}.`), notes(warnings)];
  });
}
