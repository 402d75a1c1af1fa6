// The twin at a glance: where the orders stand, what holds them up, and whether its promises hold.
import { processGraph } from "../drawings/process.js";
import { AT_RISK_BELOW, chancePill, orderLink } from "../parts/desk.js";
import { address, h, put } from "../parts/dom.js";
import { button } from "../parts/forms.js";
import { answer, follow } from "../parts/jobs.js";
import {
  aside,
  card,
  columns,
  empty,
  fill,
  heading,
  keepFresh,
  lead,
  notes,
  pill,
  row,
  stack,
  stat,
  stats,
  table,
} from "../parts/layout.js";
import {
  ago,
  count,
  dayOf,
  duration,
  instant,
  namesIn,
  number,
  percent,
  routeIn,
  secondsBetween,
} from "../parts/words.js";

const FRESH_RISKS = 10 * 60;

export default async function ({ root, twin, api }) {
  const quote =
    twin.model_version &&
    h("a", { class: "button primary", href: address("quote", twin.id) }, "Quote an order");
  const when =
    twin.clock === "replay" && twin.newest_data_at
      ? `As it stood at the end of its log, on ${instant(twin.newest_data_at)}`
      : "As it stands now";
  root.append(heading(twin.id, `${when}. Times are in ${twin.timezone}.`, quote));
  if (!twin.model_version) return root.append(await unlearned(api, twin));

  const [model, state] = await Promise.all([api.get("model"), api.get("state")]);
  const graph = processGraph(model);
  const tiles = {
    open: h("div"),
    risks: h("div", {}, stat("At risk", "–")),
    kept: h("div", {}, stat("Promises kept", "–")),
    age: h("div"),
  };
  const [risks, holdUp, record, drift] = [stack(), stack(), stack(), stack()];
  const context = { api, twin, model, state, graph, tiles };
  const again = (slot, draw) => button("Check again", () => fill(slot, () => draw(context, true)), "link");
  root.append(
    stats(Object.values(tiles)),
    card("The process", graph.control, graph.element, notes(state.warnings)),
    columns(
      stack(
        card("Orders at risk", again(risks, ordersAtRisk), risks),
        card("Does the model still fit?", null, drift),
      ),
      stack(card("The bottleneck", again(holdUp, bottleneck), holdUp), card("Promises kept", null, record)),
    ),
  );

  function showPresent(now, { newest_data_at: newest }) {
    context.state = now;
    const inHand = now.orders.filter(({ positions }) => positions.some(({ status }) => status === "working"));
    put(
      tiles.open,
      stat("Open orders", number(now.orders.length), `${number(inHand.length)} being worked on`),
    );
    put(
      tiles.age,
      newest ? stat("Newest data", age(newest), instant(newest)) : stat("Newest data", "None yet"),
    );
    graph.show({ state: now });
  }

  showPresent(state, twin);
  api.get("process-map").then(
    (traffic) => graph.show({ traffic }),
    () => {}, // the graph stands without its figures
  );
  fill(risks, () => ordersAtRisk(context));
  fill(holdUp, () => bottleneck(context));
  let accuracy;
  const scores = () => (accuracy ??= api.get("accuracy").finally(() => (accuracy = null)));
  fill(record, async () => promises((await scores()).promises, tiles.kept));
  fill(drift, async () => drifted((await scores()).drift, model));
  keepFresh(root, 15, async () =>
    showPresent(...(await Promise.all([api.get("state"), api.get(`/twins/${twin.id}`)]))),
  );
}

function age(at) {
  const years = secondsBetween(at, Date.now()) / (365.25 * 86400);
  return years >= 2 ? `${count(Math.floor(years), "year")} ago` : ago(at);
}

async function unlearned(api, twin) {
  if (!twin.newest_data_at) {
    const add = h("a", { class: "button primary", href: address("start", twin.id) }, "Add a log");
    return empty(
      "This twin has no history yet",
      "Give it an event log, and it learns how your orders flow.",
      add,
    );
  }
  const [slot, progress] = [stack(), stack()];
  const learn = async (job) =>
    follow(api, progress, job, "Learning the process").then(() => location.reload());
  const start = button("Learn the process", async () => learn(await api.post("discoveries")), "primary");
  const running = await api.latest("discovery");
  const offer = () =>
    put(slot, empty("The events are in", "Next, the twin learns the process from them.", start), progress);
  if (!running || running.ended_at) return offer();
  learn(running).catch(offer);
  return put(slot, progress);
}

/** The latest job of a kind if it will do, or else a new one. A key that may only read makes do with what there is. */
async function recent({ api, twin }, kind, route, request, willDo) {
  const job = await api.latest(kind);
  if (job && (!job.result || (job.result.model_version === twin.model_version && willDo(job.result))))
    return job;
  return api.post(route, request).catch((error) => (error.status === 403 ? job : Promise.reject(error)));
}

const notChecked = () => empty("Not checked yet", "It takes a key with the role quote to start this check.");

async function ordersAtRisk(context, anew) {
  const { api, state, tiles } = context;
  // With an `as_of` the check calls no webhook: looking at a page should alarm nobody.
  const isFresh = ({ as_of }) => !anew && Math.abs(secondsBetween(as_of, state.as_of)) < FRESH_RISKS;
  const job = await recent(context, "risk_check", "risk-checks", { as_of: state.as_of }, isFresh);
  if (!job) return notChecked();
  return answer(api, job, "Checking the open orders", ({ orders, as_of, by_day }) => {
    const shaky = orders.filter(({ chance }) => chance < AT_RISK_BELOW).sort((a, b) => a.chance - b.chance);
    put(
      tiles.risks,
      stat(
        "At risk",
        number(shaky.length),
        orders.length ? `of ${count(orders.length, "order")} with a date` : "no order has a date",
      ),
    );
    if (!orders.length)
      return empty(
        "No open order has a date to meet",
        "An order gets one from a recorded promise, or from a due date.",
      );
    if (!shaky.length)
      return empty(
        "Nothing is at risk",
        `Every order has a chance of ${percent(AT_RISK_BELOW)} or more to meet its date.`,
      );
    const date = by_day ? dayOf : instant;
    const list = table(
      shaky,
      {
        Order: (risk) => orderLink(api.twin, risk.order_id),
        "#Chance": ({ chance }) => chancePill(chance),
        "Date to meet": (risk) => [date(risk.date), risk.basis === "promise" && [" ", pill("promised")]],
        Expected: (risk) => (risk.expected_at ? date(risk.expected_at) : "Likely to be lost"),
      },
      8,
    );
    return [list, aside(`Those with a chance below ${percent(AT_RISK_BELOW)}, as of ${instant(as_of)}.`)];
  });
}

const CAUSES = {
  queue: "A queue for busy agents",
  off_shift: "The next shift",
  outside: "Something outside",
  batch: "A batch to leave",
  unknown: "A delay or a hidden queue",
};

async function bottleneck(context, anew) {
  const { api, model, graph } = context;
  const job = await recent(
    context,
    "bottlenecks",
    "bottlenecks",
    { replications: 30, candidates: 5 },
    () => !anew,
  );
  if (!job) return notChecked();
  const [step, person] = [namesIn(model.nodes), namesIn(model.agents)];
  return answer(
    api,
    job,
    "Trying what would help most",
    ({ task, agent, waits = [], remedies, objective, horizon_seconds, as_of, warnings }) => {
      const ofAgent = model.nodes.filter(({ agents }) => agents?.includes(agent)).map(({ id }) => id);
      graph.show({ bottlenecks: task ? [task] : ofAgent });
      const better = remedies.filter(({ verdict }) => verdict === "better").slice(0, 3);
      const helpful = table(better, {
        "What would help": ({ change }) =>
          change.task ? `Automate ${step(change.task)}` : `One more like ${person(change.agent)}`,
        [objective === "profit" ? "#More profit" : "#Fewer open orders"]: ({ gain }) => number(gain.mean),
      });
      const where = table(waits.slice(0, 3), {
        "Waiting at": ({ name }) => name,
        Mostly: ({ cause }) => CAUSES[cause],
        "#Share": ({ share }) => percent(share),
      });
      const hidden = waits.find(({ cause, share }) => cause === "unknown" && share >= 0.02);
      const doubt = hidden ? `; the capacity of ${hidden.name} is unknown, so more people may help.` : ".";
      return [
        waits.length > 0 && [lead("Orders wait most at ", h("strong", {}, waits[0].name), doubt), where],
        better.length ? helpful : lead("No extra agent or automation that was tried clearly helps."),
        aside(`Simulated for ${duration(horizon_seconds)} from ${instant(as_of)}.`),
        notes(warnings),
      ];
    },
  );
}

function promises(record, tile) {
  const {
    made,
    come_due: due,
    kept_share: kept,
    promised_share: promised,
    history_kept_share: byHistory,
    first,
  } = record;
  put(
    tile,
    stat(
      "Promises kept",
      percent(first.kept_share),
      first.come_due ? `of ${count(first.come_due, "first promise")} come due` : "none has come due yet",
    ),
  );
  const bar = (label, share) =>
    share != null && h("label", { class: "share" }, label, h("meter", { value: share }), percent(share));
  const moot = made - record.kept - record.broken - record.pending;
  const outcomes = {
    kept: record.kept,
    broken: record.broken,
    "still open": record.pending,
    "withdrawn or never placed": moot,
  };
  const tally = Object.entries(outcomes)
    .filter(([, many]) => many)
    .map(([outcome, many]) => `${number(many)} ${outcome}`);
  return [
    made
      ? h("p", {}, `${count(made, "promise")} made: ${tally.join(", ")}.`)
      : aside("Record a promise on the Quote page, and the twin scores it when the order is done."),
    due > 0 &&
      h(
        "div",
        {},
        first.made < made
          ? [
              bar("First promises kept", first.kept_share),
              bar("Latest promises kept", record.latest.kept_share),
            ]
          : bar("Kept", kept),
        bar("Confidence promised", promised),
        bar("By history's dates", byHistory),
      ),
  ];
}

function drifted({ drifted: any, arrivals, durations, routing, unknown_activities: strangers }, model) {
  if (!any) return row(pill("No drift", "good"), aside("Recent events agree with the model."));
  const name = namesIn(model.nodes);
  const against = ({ observed, expected }, say) => `${say(observed)}, where the model has ${say(expected)}.`;
  const found = [
    ...(arrivals?.drifted ? [`Orders a day: ${against(arrivals, number)}`] : []),
    ...durations.filter((d) => d.drifted).map((d) => `${name(d.node)}: ${against(d, duration)}`),
    ...routing
      .filter((r) => r.drifted)
      .map((r) => `From ${routeIn(model, r.gateway, r.to)}: ${against(r, percent)}`),
    ...strangers.map((activity) => `The model does not know the activity ${activity}.`),
  ];
  return [row(pill("Drift", "warn"), aside("Recent events differ from the model.")), notes(found)];
}
