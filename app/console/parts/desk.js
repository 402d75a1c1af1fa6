// What the quote page and an order's page both say about a date: why it is so, and what expediting gives.
import { address, h } from "./dom.js";
import { aside, lead, pill, stack, table } from "./layout.js";
import { count, dayOf, duration, instant, percent } from "./words.js";

export const AT_RISK_BELOW = 0.8;
const CAUSES = {
  work_seconds: "Work",
  queue_seconds: "Queue",
  off_shift_seconds: "Off shift",
  outside_seconds: "Outside",
  stock_seconds: "Stock",
};

export const orderLink = (twin, id) =>
  h("a", { href: address("orders", twin, { order: id }) }, h("strong", {}, id));

export const chancePill = (chance) =>
  chance == null
    ? "–"
    : pill(percent(chance), chance < 0.5 ? "bad" : chance < AT_RISK_BELOW ? "warn" : "good");

/** Rounded up, because a promise must not be earlier than the one that was worked out. */
export function promisedDate(byDay) {
  const minute = (at) => (/:59:59/.test(at) ? at : Math.ceil(Date.parse(at) / 60_000) * 60_000);
  return byDay ? dayOf : (at, length) => instant(at && minute(at), length);
}

/** The doubts, and what is said about this very order. They must be read before the date is. */
export const cautionsOf = ({ warnings, doubts = [] }) =>
  warnings.filter((text) => doubts.includes(text) || /^(The o|O)rder /.test(text));

export const alerts = (texts) => texts.map((text) => h("p", { class: "note doubt", role: "alert" }, text));

export function why(breakdown) {
  if (!breakdown?.steps.length) return null;
  const { steps, attributes, sentence, correction_seconds: correction } = breakdown;
  const causes = Object.entries(CAUSES).filter(([cause]) => breakdown[cause] >= 1);
  const total = steps.reduce((sum, { seconds }) => sum + seconds, 0);
  const longest = Math.max(...steps.map(({ seconds }) => seconds));
  const bar = (step) =>
    h(
      "div",
      { class: "causes" },
      causes.map(([cause, name]) => {
        const part = h("span", { class: cause, title: `${name}: ${duration(step[cause])}` });
        part.style.width = `${(100 * step[cause]) / longest}%`;
        return part;
      }),
    );
  const key = ([cause, name]) =>
    h("span", {}, h("i", { class: cause }), `${name} ${duration(breakdown[cause])}`);
  const effect = ({ attribute, value, seconds }) =>
    `${attribute}${value ? ` (${value})` : ""}: ${duration(Math.abs(seconds))} ${seconds > 0 ? "later" : "sooner"}`;
  return stack(
    lead(sentence),
    h("p", { class: "key" }, causes.map(key)),
    table(
      steps.filter(({ seconds }) => seconds >= total / 1000),
      { Step: ({ name }) => name, "#Time": ({ seconds }) => duration(seconds), "Spent on": bar },
      12,
    ),
    attributes.length > 0 && h("p", {}, `What sets it apart: ${attributes.map(effect).join("; ")}.`),
    Math.abs(correction) > total / 20 &&
      aside(
        `Past orders took ${correction > 0 ? "longer" : "less long"} than simulated, which moves this by ${duration(Math.abs(correction))}.`,
      ),
  );
}

export function promisesAtStake(twin, promises, byDay) {
  return table(promises, {
    Order: ({ order_id }) => orderLink(twin, order_id),
    Promised: ({ date }) => promisedDate(byDay)(date),
    "#Chance before": ({ chance_before }) => percent(chance_before),
    "#Chance after": ({ chance }) => chancePill(chance),
  });
}

/** `adopt` is the button that expedites the order. */
export function ifExpedited(twin, { expediting, promise_at, promise_on: byDay }, adopt) {
  const { requested, endangered, saves_seconds: saves } = expediting;
  if (!expediting.promise_at || (saves < 60 && expediting.promise_at === promise_at))
    return h("p", {}, "Expediting would not help: this order hardly waits for others.");
  return stack(
    h(
      "p",
      {},
      "If it went first in every queue, it could be promised for ",
      h("strong", {}, promisedDate(byDay)(expediting.promise_at, "long")),
      requested ? `, and the wanted date would have a chance of ${percent(requested.chance)}.` : ".",
      ` That would endanger ${endangered.length ? count(endangered.length, "promise") : "no promise"}.`,
    ),
    endangered.length > 0 && promisesAtStake(twin, endangered, byDay),
    h("div", { class: "row" }, adopt),
  );
}
