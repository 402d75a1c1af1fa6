// The form in which scenarios are built, each from any number of changes.
import { h, put } from "./dom.js";
import { amount, field, fields, input, select, valuesIn } from "./forms.js";
import { row, stack } from "./layout.js";
import { DAY, namesIn } from "./words.js";

const PRIORITIES = {
  fifo: "First come, first served",
  oldest: "Oldest order first",
  due_date: "Earliest due date first",
  profit: "Highest profit first",
  shortest_remaining: "Least work first",
};

/** For each type of change: its label, its fields, its name in words, and what the API takes if that differs. */
function changesFor({ agents, nodes, policy }) {
  const [person, step] = [namesIn(agents), namesIn(nodes)];
  const pick = (label, name, things) => () =>
    field(
      label,
      select(
        name,
        things.map(({ id, name }) => [id, name ?? id]),
        { required: true },
      ),
    );
  const agent = pick("Who", "agent", agents);
  const task = pick(
    "Step",
    "task",
    nodes.filter(({ type }) => type === "task"),
  );
  const timed = pick(
    "Step",
    "task",
    nodes.filter(({ type }) => type === "task" || type === "delay"),
  );
  const share = (label, value) => () =>
    field(`${label}, % of today's`, amount("percent", { value, min: 1, required: true }));
  const many = (value) => () =>
    field("How many", amount("count", { value, min: 1, step: 1, required: true }));
  const product = (attributes) => () => field("Product", input("product", attributes));
  const figure = (label, name, value) => () => field(label, amount(name, { value, required: true }));
  const factor = ({ percent, ...rest }) => ({ ...rest, factor: percent / 100 });
  const rule = () => field("Rule", select("priority", Object.entries(PRIORITIES)));
  return {
    agent_out: ["Somebody is away", [agent], (c) => `${person(c.agent)} is away`],
    agent_added: ["More people join", [agent, many(1)], (c) => `${c.count} more like ${person(c.agent)}`],
    agent_speed: [
      "Somebody's speed changes",
      [agent, share("Speed", 125)],
      (c) => `${person(c.agent)} at ${c.percent}% speed`,
      factor,
    ],
    shift: [
      "Somebody works all hours",
      [agent],
      (c) => `${person(c.agent)} at all hours`,
      ({ agent, ...rest }) => ({ ...rest, agents: [agent], calendar: null }),
    ],
    batch: [
      "A step runs once a day",
      [task, () => field("At", input("at", { type: "time", value: "16:00", required: true }))],
      (c) => `${step(c.task)} daily at ${c.at}`,
      ({ at, ...rest }) => ({ ...rest, batch: { times: [at] } }),
    ],
    demand: ["Demand changes", [share("Demand", 120)], (c) => `Demand at ${c.percent}%`, factor],
    burst: ["A rush of orders comes", [many(20)], (c) => `${c.count} extra orders`],
    duration: [
      "A step's time changes",
      [timed, share("Time", 80)],
      (c) => `${step(c.task)} in ${c.percent}% of the time`,
      factor,
    ],
    automation: ["A step is automated", [task], (c) => `${step(c.task)} automated`],
    ...(nodes.some((node) => node.needs_stock) && {
      late_receipt: [
        "Receipts come late",
        [product({ placeholder: "All" }), figure("Days late", "days", 3)],
        (c) => `${c.product ?? "All receipts"} ${c.days} days late`,
        ({ days, ...rest }) => ({ ...rest, by: days * DAY }),
      ],
      lost_quantity: [
        "Stock is lost",
        [product({ required: true }), figure("Quantity", "quantity", 10)],
        (c) => `${c.quantity} of ${c.product} lost`,
      ],
    }),
    policy: [
      "Other orders go first",
      [rule],
      (c) => PRIORITIES[c.priority],
      ({ priority, ...rest }) => ({ ...rest, policy: { ...policy, priority: [priority] } }),
    ],
  };
}

/** `read` gives the scenarios as a comparison takes them. */
export function scenarioBuilder(model) {
  const [types, list] = [changesFor(model), stack()];
  const link = (label, onclick) => h("button", { type: "button", class: "link", onclick }, label);
  const adding = (parent, make) => () => parent.appendChild(make()).querySelector("select").focus();
  const addScenario = link("Add a scenario", adding(list, scenario));

  function change() {
    const own = h("div", { class: "contents" });
    const redraw = () =>
      put(
        own,
        types[type.value][1].map((make) => make()),
      );
    const type = select(
      "type",
      Object.entries(types).map(([name, [label]]) => [name, label]),
      { onchange: redraw },
    );
    redraw();
    const period = [
      field("From, in days", amount("start", { placeholder: "Now" })),
      field("Until, in days", amount("end", { placeholder: "For good" })),
    ];
    const element = h(
      "div",
      { class: "change" },
      fields(field("What happens", type), own, period),
      link("Remove", () => remove(element)),
    );
    return element;
  }

  function remove(element) {
    (element.parentNode.children.length > 1 ? element : element.closest("fieldset")).remove();
    addScenario.focus();
  }

  function scenario() {
    const changes = stack(change());
    const name = input("name", {
      placeholder: "Name it, if you like",
      "aria-label": "Name of the scenario",
      maxlength: 100,
    });
    return h(
      "fieldset",
      { class: "scenario", "aria-label": "Scenario" },
      changes,
      row(name, link("Add a change to it", adding(changes, change))),
    );
  }

  function read() {
    const taken = new Set(["baseline"]);
    return [...list.children].map((element) => {
      const given = [...element.querySelectorAll(".change")].map(valuesIn);
      const wanted =
        valuesIn(element).name ??
        given
          .map((c) => types[c.type][2](c))
          .join(", ")
          .slice(0, 200);
      let name = wanted;
      for (let copy = 2; taken.has(name); copy++) name = `${wanted} (${copy})`;
      taken.add(name);
      const inSeconds = (c) => ({ ...c, start: c.start && c.start * DAY, end: c.end && c.end * DAY });
      return { name, changes: given.map(inSeconds).map((c) => types[c.type][3]?.(c) ?? c) };
    });
  }

  list.append(scenario());
  return { element: stack(list, row(addScenario)), read };
}
