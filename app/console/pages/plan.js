// Who should do what next: a plan, what it gains, and each agent's list.
import { gantt } from "../drawings/gantt.js";
import { orderLink, promisesAtStake } from "../parts/desk.js";
import { h, put } from "../parts/dom.js";
import { button, select, tick } from "../parts/forms.js";
import { answer, askedOrLatest, csvButton, remember } from "../parts/jobs.js";
import {
  aside,
  card,
  empty,
  fill,
  heading,
  lead,
  noModel,
  notes,
  pill,
  row,
  stack,
  stat,
  stats,
  table,
} from "../parts/layout.js";
import { count, duration, instant, namesIn, number, percent, points, range, signed } from "../parts/words.js";

const MOST_AGENTS = 40;
const STATUSES = { working: ["In hand", "accent"], ready: ["Ready", "good"], upcoming: ["Coming"] };
const ADVICE = {
  adopt: "This plan does better than today's policy.",
  keep_plan: "The plan that was adopted before does at least as well as this one.",
  keep_policy: "This plan does not clearly beat today's policy and the simple rules.",
};

function adviceIn({ advice, reason, advised_rule }) {
  if (advised_rule) return reason;
  return reason.includes("the plan is worse") ? "This plan does worse than today's policy." : ADVICE[advice];
}

export default async function ({ root, twin, params, api }) {
  const breaking = tick("May break promises");
  const request = () => ({ hedge: true, break_promises: breaking.firstChild.checked });
  const make =
    twin.model_version &&
    button(
      "Make a new plan",
      async () => show(remember(api, "plan", await api.post("schedules", request()))),
      "primary",
    );
  root.append(heading("Plan", "Who should do what next, for the most profit.", make && [breaking, make]));
  if (!twin.model_version) return root.append(noModel(twin));
  const [model, adopted, state] = await Promise.all([api.get("model"), api.find("plan"), api.get("state")]);
  const names = { step: namesIn(model.nodes), person: namesIn(model.agents) };
  const result = stack(
    empty(
      "No plan yet",
      "Agents follow today's policy. Make a plan to see whether it would do better; nothing changes until you adopt it.",
    ),
  );
  const busy = state.agents.find(({ working, queue_length }) => working.length || queue_length);
  const lists = worklists(api, model, names, busy?.id ?? adopted?.schedule.tasks[0]?.agent);
  const context = {
    api,
    model,
    names,
    now: state.as_of,
    adoptedId: adopted?.job_id,
    onChange: lists.refresh,
  };
  const show = (job) =>
    put(
      result,
      answer(api, job, "Planning", (plan) => planned(context, plan, job.id)),
    );
  root.append(result, lists.element);
  const job = (params.has("job") || !adopted) && (await askedOrLatest(api, params, "schedule"));
  if (job) show(job);
  else if (adopted) put(result, planned(context, adopted.schedule, adopted.job_id));
}

function planned(context, plan, id) {
  const { outlook, orders, tasks, warnings } = plan;
  if (!tasks.length)
    return [
      empty(
        "There is nothing to plan",
        `As of ${instant(plan.as_of)}, no open order has work left for an agent.`,
      ),
      notes(warnings),
    ];
  const givenUp = orders.filter(({ completion_at }) => !completion_at).map((order) => order.id);
  const isVetoed = plan.broken_promises?.length > 0 && outlook?.advice !== "adopt";
  const isOver = tasks.every(({ end_at }) => Date.parse(end_at) < Date.parse(context.now));
  const gain = (label, measure, say, sayGap = say) =>
    stat(
      label,
      signed(outlook.gain[measure].mean, sayGap),
      `${say(outlook.plan[measure].mean)} against ${say(outlook.policy[measure].mean)}`,
    );
  return [
    card(
      `The plan of ${instant(plan.as_of)}`,
      adoption(context, id, outlook?.advice === "adopt"),
      lead(
        outlook
          ? isVetoed
            ? outlook.reason
            : adviceIn(outlook)
          : "This plan has not been tried against today's policy.",
      ),
      plan.broken_promises?.length > 0 && [
        h(
          "p",
          { class: "note doubt" },
          `${count(plan.broken_promises.length, "promise")} would fall with this plan.`,
        ),
        promisesAtStake(context.api.twin, plan.broken_promises),
      ],
      outlook &&
        stats(
          outlook.plan.profit.mean !== 0 && gain("Profit", "profit", number),
          orders.some(({ due_at }) => due_at) && gain("On time", "on_time_share", percent, points),
          gain("Lead time", "lead_time_seconds", duration),
        ),
      aside(
        `It has ${count(tasks.length, "task")} of ${count(orders.length - givenUp.length, "order")}.`,
        plan.influence_share != null &&
          ` A schedule can influence ${percent(plan.influence_share)} of their remaining time.`,
        outlook &&
          ` The figures set it against today's policy in ${count(outlook.replications, "simulation")}`,
        outlook &&
          (outlook.plan.profit.mean
            ? `; the gain in profit is ${range(outlook.gain.profit)}, with 95% confidence.`
            : "."),
      ),
      givenUp.length > 0 &&
        h(
          "p",
          {},
          `It leaves out ${count(givenUp.length, "order")}: ${givenUp.slice(0, 10).join(", ")}${givenUp.length > 10 ? " and more" : ""}.`,
        ),
      notes([...warnings, ...(isOver ? ["All of this plan lies in the past. Make a new one."] : [])]),
    ),
    timeline(context, plan, id),
  ];
}

function adoption(context, id, isAdvised) {
  const slot = row();
  const turn = (adopt) => async () => {
    await (adopt ? context.api.put("plan", { job_id: id }) : context.api.delete("plan"));
    context.adoptedId = adopt ? id : undefined;
    draw().querySelector("button").focus();
    context.onChange();
  };
  const draw = () =>
    put(
      slot,
      context.adoptedId === id
        ? [pill("Adopted", "good"), button("Withdraw", turn(false))]
        : button("Adopt this plan", turn(true), isAdvised && "primary"),
    );
  return draw();
}

function timeline({ api, model, names }, plan, id) {
  const work = [...Map.groupBy(plan.tasks, ({ agent }) => agent)];
  const busiest = work
    .toSorted((a, b) => b[1].length - a[1].length)
    .slice(0, MOST_AGENTS)
    .map(([agent]) => agent);
  // In the model's order, which tends to be that of the process. A plan may outlive some of its agents.
  const agents = [...new Set([...model.agents.map((agent) => agent.id), ...busiest])].filter((agent) =>
    busiest.includes(agent),
  );
  const slot = h("div", { class: "scroll wide", tabindex: 0 }, gantt(plan, agents, names));
  const orders = [["", "Follow an order"], ...new Set(plan.tasks.map((task) => task.order_id))];
  const chooser = select("order", orders, {
    "aria-label": "Follow an order",
    onchange: () => put(slot, gantt(plan, agents, names, chooser.value)),
  });
  const cut =
    work.length > agents.length &&
    ` These are the ${agents.length} agents with the most tasks, of ${work.length}.`;
  return card(
    "By agent",
    [chooser, id && csvButton(api, id, "tasks")],
    slot,
    aside("Drag across the chart to look closer, and double-click to go back.", cut),
  );
}

function worklists(api, { agents }, { step, person }, first) {
  const slot = stack();
  const chooser = select(
    "agent",
    agents.map(({ id }) => [id, person(id)]),
    { value: first, "aria-label": "Agent", onchange: () => refresh() },
  );

  async function list() {
    if (!agents.length) return empty("No agents", "The model names nobody who does the work.");
    const { items, source, total } = await api.get(`agents/${encodeURIComponent(chooser.value)}/worklist`);
    if (!items.length)
      return empty(`Nothing for ${person(chooser.value)} to do`, "No work is in hand, ready or planned.");
    const rows = table(items, {
      Order: (item) => [
        orderLink(api.twin, item.order_id),
        item.expedited && [" ", pill("Expedited", "warn")],
      ],
      Step: (item) => [step(item.task), item.hand_over_to && `: hand over to ${person(item.hand_over_to)}`],
      Status: (item) => pill(...STATUSES[item.status]),
      ...(source === "plan" && { "Planned start": (item) => instant(item.planned_start_at) }),
      Due: (item) => instant(item.due_at),
    });
    return [
      rows,
      aside(
        `${count(total, "task")}, in the order of ${source === "plan" ? "the adopted plan" : "today's policy"}.`,
      ),
    ];
  }

  const refresh = () => fill(slot, list);
  refresh();
  return { element: card("Worklist", agents.length > 0 && chooser, slot), refresh };
}
