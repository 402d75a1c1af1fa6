// One order: where it stands, when it will be done and why, and what it was promised.
import { alerts, cautionsOf, chancePill, ifExpedited, promisedDate, why } from "../parts/desk.js";
import { address, h, put } from "../parts/dom.js";
import { button, field, fields, form, input, submit } from "../parts/forms.js";
import { follow } from "../parts/jobs.js";
import {
  aside,
  card,
  columns,
  empty,
  fill,
  heading,
  lead,
  notes,
  pill,
  row,
  stack,
  stat,
  stats,
  table,
} from "../parts/layout.js";
import { count, dayOf, instant, number, percent, spoken } from "../parts/words.js";

const STATUSES = {
  open: ["Open", "accent"],
  committed: ["Committed", "accent"],
  on_hold: ["On hold", "warn"],
  cancelled: ["Cancelled"],
  finished: ["Finished", "good"],
  closed: ["Closed"],
  unknown: ["Unknown"],
};
const OUTCOMES = { kept: "good", broken: "bad", pending: "accent" };

export const statusPills = ({ status, committed, expedited }) => [
  pill(...STATUSES[committed && status === "open" ? "committed" : status]),
  expedited && [" ", pill("Expedited", "accent")],
];

export async function orderPage(context) {
  const { root, twin, params, api } = context;
  const id = params.get("order");
  const path = `orders/${encodeURIComponent(id)}`;
  const order = await api.find(path);
  if (!order) {
    const search = h("a", { class: "button", href: address("orders", twin.id, { id }) }, "Search for it");
    return put(
      root,
      empty(`There is no order “${id}”`, "Check the number, or search for a part of it.", search),
    );
  }
  const redraw = () => orderPage(context);
  const change = (label, body) => button(label, () => api.send("PATCH", path, { body }).then(redraw));
  const isOpen = order.status === "open";
  const actions = [
    isOpen && order.expedited && change("Stop expediting", { expedited: false }),
    isOpen && change("Hold", { status: "on_hold" }),
    (isOpen || order.status === "on_hold") && change("Cancel the order", { status: "cancelled" }),
    ["on_hold", "cancelled"].includes(order.status) && change("Resume", { status: "open" }),
  ];
  const ask = async (slot, request) => {
    const job = await api.post("quotes", { order: { id }, record: false, ...request }, { wait: 2 });
    return follow(api, slot, job, "Simulating the order");
  };
  const [figures, reasons] = [stack(), stack()];
  const looksAhead = isOpen && twin.model_version;
  put(
    root,
    heading(`Order ${id}`, [statusPills(order), order.customer && ` For ${order.customer}.`], actions),
    card("Where it stands", null, lead(standing(order)), figures, !looksAhead && notes(order.warnings)),
    looksAhead &&
      columns(
        card("Why", null, reasons),
        card("Can we do it sooner?", null, sooner(api, order, ask, redraw)),
      ),
    columns(
      card("Timeline", null, timeline(order)),
      stack(card("Promises", null, promises(order)), terms(order)),
    ),
  );
  if (looksAhead)
    fill(figures, async () => {
      const quote = await ask(reasons, {}).catch((error) =>
        error.status === 403 ? null : Promise.reject(error),
      );
      if (!quote) return aside("It takes a key with the role quote to see the expected date.");
      put(reasons, quote.stock?.short_product && notes([quote.stock.summary]), why(quote.breakdown));
      const cautions = cautionsOf(quote);
      const others = quote.warnings.filter((text) => !cautions.includes(text));
      return [alerts(cautions), outlook(quote, order), notes(others)];
    });
}

function standing({ status, status_since: since, positions, released_at, committed, expires_at, by_day }) {
  const date = by_day ? dayOf : instant;
  const place = ({ name, status, agent, ahead, since, started_at, probability }) => {
    const where = `${probability < 0.9 ? "probably " : ""}at ${name}`;
    if (status === "working")
      return `It is ${where}, in hand${agent ? ` with ${agent}` : ""} since ${date(started_at)}.`;
    if (status === "ending") return "It has no step left.";
    const queue = ahead == null ? "" : `, with ${ahead ? count(ahead, "order") : "no order"} ahead of it`;
    if (started_at) return `It was begun and put aside ${where}${queue}.`;
    return `It has been waiting ${where} since ${date(since)}${queue}.`;
  };
  const said = {
    open: positions.map(place).join(" ") || `It will be released on ${date(released_at)}.`,
    on_hold: `It has been on hold since ${date(since)}, and has no date until it is resumed.`,
    cancelled: `It was cancelled on ${date(since)}.`,
    finished: `It was finished on ${date(since)}.`,
    closed: "It is no longer open, and no event shows that it was finished.",
    unknown: "The twin has no model yet to tell by.",
  }[status];
  const until = expires_at ? `; its place is kept until ${instant(expires_at)}` : "";
  return committed ? `${said} The ERP has not reported it yet${until}.` : said;
}

function outlook(quote, { due_at, by_day }) {
  const { first_promise: first, latest_promise: latest, released_at, lead_time_seconds: lead } = quote;
  const date = promisedDate(by_day);
  const median = lead.quantiles[1] == null ? null : Date.parse(released_at) + 1000 * lead.quantiles[1];
  const due = { date: due_at, chance: quote.on_time_probability };
  const chance = (label, one, say = date) => stat(label, chancePill(one.chance), say(one.date));
  return stats(
    stat("Expected", date(median && new Date(median).toISOString()), "as likely sooner as later"),
    stat(`${percent(quote.confidence)} sure by`, date(quote.promise_at), "the date to promise today"),
    first && first.date !== latest.date && chance("Chance of the first promise", first),
    latest && chance("Chance of keeping the promise", latest),
    due_at && chance("Chance of the due date", due, by_day ? dayOf : instant),
  );
}

function sooner(api, order, ask, redraw) {
  const slot = h("div", { class: "stack", "aria-live": "polite" });
  async function check({ requested_at }) {
    const quote = await ask(slot, { requested_at, expedite: "compare" });
    const adopt = () => ask(stack(), { requested_at, expedite: "adopt", record: true }).then(redraw);
    put(
      slot,
      quote.requested &&
        lead(
          `As things stand, the chance of ${dayOf(quote.requested.date, "long")} is `,
          chancePill(quote.requested.chance),
        ),
      order.expedited
        ? aside("It is expedited already.")
        : ifExpedited(api.twin, quote, button("Expedite and promise that", adopt, "primary")),
    );
  }
  const day = field("By the end of", input("requested_at", { type: "date" }));
  return [form(check, fields(day, row(submit("Check")))), slot];
}

function timeline({ timeline: events, by_day }) {
  if (!events.length) return aside("No event has been reported for it.");
  const date = by_day ? dayOf : instant;
  const has = (name) => events.some((event) => event[name]);
  return table(
    events,
    {
      Step: ({ activity }) => activity,
      ...(has("agent") && { By: ({ agent }) => agent }),
      ...(has("started_at") && { Started: ({ started_at }) => date(started_at) }),
      Done: ({ completed_at }) => (completed_at ? date(completed_at) : pill("Not yet")),
    },
    30,
  );
}

function promises({ promises: made, by_day }) {
  const real = made.filter(({ status }) => status !== "supposed");
  if (!real.length) return aside("No date has been promised.");
  return table(real, {
    Made: ({ as_of }) => instant(as_of),
    For: ({ promise_at }) => promisedDate(by_day)(promise_at),
    "#Sure": ({ confidence }) => percent(confidence),
    Outcome: ({ status }) => pill(spoken(status), OUTCOMES[status]),
  });
}

function terms(order) {
  const dates = {
    Released: "released_at",
    "Not before": "earliest_at",
    Due: "due_at",
    "Lost after": "lost_at",
  };
  const known = [
    ...Object.entries(dates).map(([label, name]) => [label, order[name] && instant(order[name])]),
    ["Kind", order.class],
    ["Segment", order.segment],
    ["Profit", order.profit == null ? null : number(order.profit.due ?? order.profit)],
    ...Object.entries(order.attributes ?? {}),
  ].filter(([, value]) => value != null);
  return card(
    "Terms",
    null,
    table(known, { Term: ([name]) => name, Value: ([, value]) => String(value) }),
    order.lines &&
      table(order.lines, {
        Product: ({ product }) => product,
        "#Quantity": ({ quantity }) => number(quantity, 3),
      }),
  );
}
