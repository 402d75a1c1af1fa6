// When will this order be done?
import { chart, colour, rule } from "../drawings/charts.js";
import { alerts, cautionsOf, ifExpedited, promisedDate, promisesAtStake, why } from "../parts/desk.js";
import { address, h, put } from "../parts/dom.js";
import { button, form, submit, suggestions } from "../parts/forms.js";
import { answer, remember } from "../parts/jobs.js";
import {
  aside,
  card,
  empty,
  heading,
  noModel,
  notes,
  pill,
  row,
  stack,
  stat,
  stats,
} from "../parts/layout.js";
import { orderFields, orderLines, requestOf } from "../parts/order-form.js";
import { count, dayOf, duration, instant, percent, secondsBetween, unitFor, zone } from "../parts/words.js";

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
  const show = (job, request) =>
    put(
      result,
      answer(api, job, "Simulating the order", (quote) =>
        promised(twin.id, quote, request && next(request, quote)),
      ),
    );

  async function post(request) {
    const body = { ...request, expires_at: request.commit ? request.expires_at : undefined };
    show(remember(api, "quote", await api.post("quotes", body, { wait: 2 })), request);
    result.scrollIntoView({ block: "nearest" });
  }

  // Asking is free of consequences. A promise is made by a second, deliberate step, on the newest state.
  const next = (request, { order_id: id }) => ({
    isRecorded: request.record,
    step: (label, more, kind) =>
      button(label, () => post({ ...request, order: { ...request.order, id }, record: true, ...more }), kind),
  });
  const lines = orderLines();
  const ask = (values) => post({ ...requestOf(values, lines.read()), record: false, quantiles: LEVELS });

  const answerCard = h("section", { class: "card", "aria-label": "Answer", "aria-live": "polite" }, result);
  root.append(
    h(
      "div",
      { class: "split" },
      card("The order", null, form(ask, orderFields(model, lines.element), submit("Get a date"))),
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

function promised(twin, quote, next) {
  const { history, promise_on: byDay, order_id: id, order_status: status = "new" } = quote;
  const onTime = quote.requested?.chance ?? quote.on_time_probability;
  const itsPage = id && h("a", { href: address("orders", twin, { order: id }) }, "Open the order's page");
  if (quote.completed_at) {
    const when = h("strong", {}, (byDay ? dayOf : instant)(quote.completed_at, "long"));
    return [h("p", { class: "promise" }, `Order ${id} was finished on `, when, "."), row(itsPage)];
  }
  if (!quote.promise_at) {
    const reason = "In too many simulations the order was never finished.";
    return [
      empty(`No date can be promised with ${percent(quote.confidence)} confidence`, reason),
      notes(quote.warnings),
    ];
  }
  const date = promisedDate(byDay);
  const cautions = cautionsOf(quote);
  const isNew = status === "new" && !quote.committed;
  const steps = next && [
    isNew && next.step("Commit the order", { commit: true }, "primary"),
    id && !next.isRecorded && ["new", "open"].includes(status) && next.step("Record the promise"),
  ];
  const adopt =
    next &&
    next.step(`Expedite and ${isNew ? "commit" : "promise that"}`, { expedite: "adopt", commit: isNew });
  const isShort = quote.expediting && !quote.expedited && !(onTime >= quote.confidence);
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
    alerts(cautions),
    promise,
    row(
      quote.committed ? pill("Committed", "good") : id && next?.isRecorded && pill("On record", "good"),
      quote.expedited && pill("Expedited", "accent"),
      steps,
      navigator.clipboard && copy,
      !isNew && itsPage,
    ),
    quote.endangered?.length > 0 && promisesAtStake(twin, quote.endangered, byDay),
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
    isShort && ["new", "open"].includes(status) && ifExpedited(twin, quote, adopt),
    quote.stock && h("p", { class: quote.stock.in_stock ? "muted" : "note" }, quote.stock.summary),
    why(quote.breakdown),
    hasShape && [
      distribution(quote),
      aside("History counts only the orders that were finished, and knows nothing of today's queues."),
    ],
    notes(quote.warnings.filter((text) => !cautions.includes(text))),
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
