// What is left to promise of each product, where the figures come from, and which step needs the goods.
import { h, put } from "../parts/dom.js";
import { field, fields, form, input, select, submit } from "../parts/forms.js";
import { aside, card, empty, fill, heading, notes, row, stack, table } from "../parts/layout.js";
import { count, duration, instant, number } from "../parts/words.js";

const amount = (value) => number(value, 3);

export default async function ({ root, api }) {
  const [list, model] = [stack(), await api.find("model")];
  const search = input("product", { type: "search" });
  const refresh = () => fill(list, () => products(api, search.value, model));
  root.append(
    heading("Stock", "What is left to promise, once the open orders have theirs."),
    card("Products", null, form(refresh, fields(field("Find a product", search))), list),
    card("Send a stock position", null, upload(api, refresh)),
    model ? card("The step that needs stock", null, steps(api, model, refresh)) : "",
  );
  refresh();
}

async function products(api, product, model) {
  if (!model) return empty("This twin does not know its process yet", "Stock is allocated once it does.");
  const found = await api
    .get("stock/availability", { product })
    .catch((error) => (error.status === 404 ? null : Promise.reject(error)));
  if (!found) return empty("No stock yet", "Until you send a position, no order waits for goods.");
  const shown = found.total > found.products.length ? `; the first ${number(found.products.length)}` : "";
  return [
    aside(`${count(found.total, "product")}, counted on ${instant(found.position_at)}${shown}.`),
    notes(found.warnings),
    table(
      found.products,
      {
        Product: (p) => p.product,
        "#On hand": (p) => amount(p.on_hand),
        "#Open demand": (p) => amount(p.demand),
        "#Free now": (p) => amount(p.available_now),
        "#Free later": (p) => amount(p.available_later),
        "#To order": (p) => amount(p.to_order),
        "#Orders waiting": (p) => number(p.waiting_orders),
        "Next receipt": ({ next_receipt: next }) =>
          next ? `${amount(next.quantity)} on ${instant(next.expected_at)}` : "–",
        "#Lead time": (p) => duration(p.lead_time_seconds),
      },
      25,
    ),
  ];
}

function upload(api, refresh) {
  const [file, said] = [h("input", { type: "file", required: true }), stack()];
  const hint = "A table with product and on_hand, and if you have them receipt_quantity, expected_at and lead_time_days.";
  const send = async () => {
    const [chosen] = file.files;
    const stored = /\.json$/i.test(chosen.name)
      ? await api.post("stock", JSON.parse(await chosen.text()))
      : await api.post("stock/imports", chosen);
    const what = `Stored ${count(stored.products, "product")} and ${count(stored.receipts, "receipt")}.`;
    put(said, h("p", { role: "status" }, what), notes(stored.warnings));
    refresh();
  };
  return form(send, fields(field("Stock file", file, hint)), row(submit("Send")), said);
}

function steps(api, { nodes }, refresh) {
  const [tasks, said] = [nodes.filter(({ type }) => type === "task"), stack()];
  const choice = select(
    "tasks",
    tasks.map(({ id, name }) => [id, name ?? id]),
    { multiple: true, size: Math.min(tasks.length, 8) },
  );
  tasks.forEach((task, index) => (choice.options[index].selected = task.needs_stock));
  const save = async () => {
    const saved = await api.put("stock/steps", { tasks: [...choice.selectedOptions].map((o) => o.value) });
    put(said, h("p", { role: "status" }, `Saved as model version ${saved.model_version}.`), notes(saved.warnings));
    refresh();
  };
  const hint = "It starts only when all of an order's lines are covered. A new discovery keeps your choice.";
  return form(save, fields(field("Step", choice, hint)), row(submit("Save")), said);
}
