// When will this order be done?
import { chart, colour, rule } from "../drawings/charts.js";
import { h, put } from "../parts/dom.js";
import { amount, button, field, fields, form, input, select, submit, suggestions } from "../parts/forms.js";
import { answer, remember } from "../parts/jobs.js";
import { aside, card, empty, heading, noModel, notes, row, stack, stat, stats } from "../parts/layout.js";
import {
  count,
  dayOf,
  duration,
  fromWallClock,
  instant,
  percent,
  secondsBetween,
  unitFor,
  zone,
} from "../parts/words.js";

// Evenly spaced quantiles stand for the whole distribution, each with the same weight.
const LEVELS = Array.from({ length: 500 }, (_, index) => (index + 0.5) / 500);
const BINS = 24;

export default async function ({ root, twin, params, api }) {
  root.append(heading("Quote", "A date that you can promise, given the work that is already in hand."));
  if (!twin.model_version) return root.append(noModel(twin));
  const model = await api.get("model");
  const waiting = empty(
    "Ask for a date",
    "Every field is optional. Whatever you leave out is taken from a typical order.",
  );
  const [result, openOrders] = [stack(waiting), h("div", { hidden: true })];
  const show = (job) => put(result, answer(api, job, "Simulating the order", promised));

  async function ask({ confidence, due_at, id, ...order }) {
    const terms = { ...order, id: id?.trim(), due_at: due_at && fromWallClock(due_at) };
    const request = { order: terms, confidence: Number(confidence), quantiles: LEVELS };
    show(remember(api, "quote", await api.post("quotes", request, { wait: 2 })));
    result.scrollIntoView({ block: "nearest" });
  }

  const answerCard = h("section", { class: "card", "aria-label": "Answer", "aria-live": "polite" }, result);
  root.append(
    h(
      "div",
      { class: "split" },
      card("The order", null, form(ask, orderFields(model), submit("Get a date"))),
      answerCard,
    ),
    openOrders,
  );
  if (params.has("job")) show(await api.job(params.get("job")));
  // The form works without its suggestions.
  const { orders } = await api.get("state").catch(() => ({ orders: [] }));
  put(
    openOrders,
    suggestions(
      "open-orders",
      orders.slice(-1000).map(({ id }) => id),
    ),
  );
}

function orderFields({ arrivals }) {
  const choice = (label, name, shares) =>
    Object.keys(shares ?? {}).length > 0 && field(label, select(name, [["", "Any"], ...Object.keys(shares)]));
  const levels = ["0.5", "0.8", "0.9", "0.95", "0.99"].map((level) => [level, percent(Number(level))]);
  return [
    field(
      "Order number",
      input("id", { list: "open-orders" }),
      "With a number, the promise is kept on record.",
    ),
    fields(
      choice("Kind of order", "class", arrivals?.classes),
      choice("Segment", "segment", arrivals?.segments),
      choice("Customer", "customer", arrivals?.customers),
      field("Profit", amount("profit")),
    ),
    field("Wanted by", input("due_at", { type: "datetime-local" }), `In ${zone()}.`),
    field(
      "Confidence",
      select("confidence", levels, { value: "0.9" }),
      "The surer you want to be, the later the date.",
    ),
  ];
}

function promised(quote) {
  const { history, on_time_probability: onTime, promise_on: byDay, doubts = [] } = quote;
  if (!quote.promise_at) {
    const why = "In too many simulations the order was never finished.";
    return [
      empty(`No date can be promised with ${percent(quote.confidence)} confidence`, why),
      notes(quote.warnings),
    ];
  }
  // Rounded up, because a promise must not be earlier than the one that was worked out.
  const minute = (at, length) => instant(at && Math.ceil(Date.parse(at) / 60_000) * 60_000, length);
  const date = byDay ? dayOf : minute;
  const promise = h(
    "p",
    { class: "promise" },
    `${quote.order_id ? `Order ${quote.order_id}` : "This order"} will be done ${byDay ? "on or before" : "by"} `,
    h("strong", {}, date(quote.promise_at, "long")),
    `${byDay ? "" : ` ${zone()}`}, with ${percent(quote.confidence)} confidence.`,
  );
  const copy = button(
    "Copy this sentence",
    async () => {
      await navigator.clipboard.writeText(promise.textContent);
      put(copy[0], "Copied");
    },
    "link",
  );
  const hasShape = quote.lead_time_seconds.quantiles.length === LEVELS.length;
  return [
    doubts.map((doubt) => h("p", { class: "note doubt", role: "alert" }, doubt)),
    promise,
    navigator.clipboard && row(copy),
    stats(
      stat(
        "Expected lead time",
        duration(quote.lead_time_seconds.mean),
        `from ${(byDay ? dayOf : instant)(quote.released_at)}`,
      ),
      onTime != null &&
        stat(
          "Chance of the wanted date",
          percent(onTime),
          onTime >= quote.confidence ? "safe to agree to" : "too low to promise",
        ),
      history &&
        stat(
          "History alone would say",
          date(history.promise_at),
          `from ${count(history.orders, "finished order")}`,
        ),
    ),
    hasShape && [
      distribution(quote),
      aside("History counts only the orders that were finished, and knows nothing of today's queues."),
    ],
    notes(quote.warnings.filter((text) => !doubts.includes(text))),
  ];
}

function distribution({ lead_time_seconds: own, history, released_at, promise_at }) {
  const promise = secondsBetween(released_at, promise_at);
  const curves = [
    ["Past orders", "muted", history?.lead_time_seconds],
    ["This order", "accent", own],
  ].filter((curve) => curve[2]);
  const tail = ({ quantiles }) => quantiles[Math.floor(0.98 * LEVELS.length)] ?? 0;
  const longest = 1.05 * Math.max(1, promise, ...curves.map((curve) => tail(curve[2])));
  const [unit, size] = unitFor(longest);
  const width = longest / BINS;
  const bars = ([name, tone, { quantiles }]) => {
    const inBin = (bin) =>
      quantiles.filter((value) => value != null && Math.floor(value / width) === bin).length;
    const bins = [...Array(BINS).keys()];
    const y = bins.map((bin) => inBin(bin) / LEVELS.length);
    const hovertext = bins.map(
      (bin) => `${name}: ${percent(y[bin])} take about ${duration((bin + 0.5) * width)}`,
    );
    const marker = { color: colour(tone, tone === "accent" ? 0.9 : 0.35), line: { width: 0 } };
    return {
      type: "bar",
      name,
      x: bins.map((bin) => ((bin + 0.5) * width) / size),
      y,
      marker,
      hovertext,
      hoverinfo: "text",
    };
  };
  const label = {
    x: promise / size,
    y: 1,
    yref: "paper",
    text: "Promise",
    showarrow: false,
    xanchor: "right",
    xshift: -4,
  };
  return chart("The lead times of this order in simulation, beside those of past orders", curves.map(bars), {
    barmode: "group",
    bargap: 0.15,
    showlegend: true,
    x: { title: `Lead time in ${unit}s`, showgrid: false },
    y: { tickformat: ".0%" },
    shapes: [rule(promise / size, "ink", "dot")],
    annotations: [{ ...label, font: { color: colour("ink") } }],
  });
}
