// The fields that describe an order for a quote, and the request that they make.
import { h } from "./dom.js";
import { amount, button, field, fields, input, select, suggestions, tick } from "./forms.js";
import { row, stack } from "./layout.js";
import { fromWallClock, percent, zone } from "./words.js";

const ATTRIBUTE = "attribute:";
const MOST_ATTRIBUTES = 12;

export function orderFields({ arrivals }, lines) {
  const choice = (label, name, shares) =>
    Object.keys(shares ?? {}).length > 0 && field(label, select(name, [["", "Any"], ...Object.keys(shares)]));
  const levels = ["0.5", "0.8", "0.9", "0.95", "0.99"].map((level) => [level, percent(Number(level))]);
  const folded = (title, ...content) => h("details", {}, h("summary", {}, title), stack(content));
  return [
    field("Order number", input("id", { list: "open-orders" }), "Of an open order, or of a new one."),
    fields(
      choice("Kind of order", "class", arrivals?.classes),
      choice("Segment", "segment", arrivals?.segments),
      choice("Customer", "customer", arrivals?.customers) || field("Customer", input("customer")),
      field("Profit", amount("profit")),
    ),
    field("Wanted by", input("due_at", { type: "datetime-local" }), `In ${zone()}.`),
    field(
      "Confidence",
      select("confidence", levels, { value: "0.9" }),
      "The surer you want to be, the later the date.",
    ),
    tick("Round up to the end of a working day", { name: "round_up" }),
    folded("Products and attributes", lines, fields(attributeFields(arrivals))),
    folded(
      "Costs and expiry",
      fields(
        field("Cost of a late day", amount("late_day")),
        field("Cost of a day promised", amount("promised_day")),
      ),
      h("small", { class: "muted" }, "With both costs, the cheapest confidence is chosen for you."),
      field("A commit lapses after", input("expires_at", { type: "date" })),
    ),
  ];
}

/** A field for each attribute that the model knows of, with the values that it has seen. */
function attributeFields(arrivals) {
  const seen = new Map(
    Object.entries(arrivals?.attributes ?? {}).map(([name, by]) => [name, new Set(Object.keys(by))]),
  );
  for (const [name, value] of (arrivals?.examples ?? []).flatMap(Object.entries))
    seen.set(name, (seen.get(name) ?? new Set()).add(value));
  return [...seen].slice(0, MOST_ATTRIBUTES).map(([name, values], index) => {
    if ([...values].every((value) => typeof value === "number"))
      return field(name, amount(ATTRIBUTE + name, { min: null }));
    const list = `attribute-${index}`;
    return [
      field(name, input(ATTRIBUTE + name, { list })),
      suggestions(list, [...values].slice(0, 200).map(String)),
    ];
  });
}

export function orderLines() {
  const [controls, list] = [[], stack()];
  function add() {
    const [product, quantity] = [input(null), amount(null, { value: 1 })];
    controls.push({ product, quantity });
    list.append(fields(field("Product", product), field("Quantity", quantity)));
    return product;
  }
  add();
  const read = () =>
    controls
      .filter(({ product }) => product.value.trim())
      .map(({ product, quantity }) => ({ product: product.value.trim(), quantity: quantity.value || 1 }));
  return { element: [list, row(button("Add a product", () => add().focus(), "link"))], read };
}

export function requestOf(
  { confidence, round_up, late_day, promised_day, expires_at, due_at, id, ...rest },
  lines,
) {
  const given = Object.groupBy(Object.entries(rest), ([name]) =>
    name.startsWith(ATTRIBUTE) ? "own" : "terms",
  );
  const attributes = Object.fromEntries(
    (given.own ?? []).map(([name, value]) => [name.slice(ATTRIBUTE.length), value]),
  );
  const wanted = due_at && fromWallClock(due_at);
  return {
    order: { ...Object.fromEntries(given.terms ?? []), id: id?.trim(), due_at: wanted, attributes, lines },
    requested_at: wanted,
    ...(late_day == null && promised_day == null
      ? { confidence: Number(confidence) }
      : { costs: { late_day, promised_day } }),
    round_up,
    expires_at,
  };
}
