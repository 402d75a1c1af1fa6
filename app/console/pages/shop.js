// The job shop: a shift on its floor, and the cheapest fleet for it.
import { chart, colour, hover, seriesColour } from "../drawings/charts.js";
import { replay, stationGraph } from "../drawings/floor.js";
import { h, put } from "../parts/dom.js";
import { button, select } from "../parts/forms.js";
import { answer, askedOrLatest, remember } from "../parts/jobs.js";
import {
  aside,
  card,
  columns,
  empty,
  heading,
  lead,
  notes,
  row,
  stack,
  stat,
  stats,
} from "../parts/layout.js";
import { count, duration, HOUR, instant, number, percent, range } from "../parts/words.js";

const RESPONSES = {
  utilisation: ["Use of the vehicles", percent],
  waiting: ["Jobs waiting for a vehicle", number],
  queue: ["Jobs in the in-queues", number],
  throughput_per_hour: ["Jobs an hour", number],
};
const COSTS = { vehicle: "Vehicles", idle: "Idle time", backlog: "Waiting", queuing: "Queues" };

export default async function ({ root, params, api }) {
  const title = (...actions) =>
    heading("Shop", "Machines, and the vehicles that carry jobs between them.", actions);
  if (!(await api.find("shop"))) {
    const advice = [
      "Describe the floor and send it to ",
      h("code", {}, `PUT /v1/twins/${api.twin}/shop`),
      ". The command ",
      h("code", {}, "ordertwin shop example"),
      " prints one to start from.",
    ];
    return root.append(title(), empty("This twin has no shop", advice));
  }
  const shifts = stack(
    empty("No shift has been simulated", "Simulate one to watch the floor and see where the jobs go."),
  );
  const fleets = stack(
    empty("The fleet has not been sized", "Size it to find the cheapest number of vehicles."),
  );
  const showShift = (job) =>
    put(
      shifts,
      answer(api, job, "Simulating a shift", (result) => shift(api, result, job.id)),
    );
  const showFleet = (job) => put(fleets, answer(api, job, "Sizing the fleet", fleet));
  const start = async (route, request) => remember(api, "shop", await api.post(`shop/${route}`, request));
  const simulate = button(
    "Simulate a shift",
    async () => showShift(await start("simulations", { trace: HOUR / 2 })),
    "primary",
  );
  const size = button("Size the fleet", async () =>
    showFleet(await start("fleet-sizings")).scrollIntoView({ block: "center" }),
  );
  const [lastShift, lastFleet] = await Promise.all(
    ["shop_simulation", "fleet_sizing"].map((kind) => askedOrLatest(api, params, kind)),
  );
  root.append(title(size, simulate), shifts, fleets);
  if (lastShift) showShift(lastShift);
  if (lastFleet) showFleet(lastFleet);
}

function shift(api, result, id) {
  const { trace, gridlocks, warnings } = result;
  function graph(title, name, everything, remark) {
    const slot = stack(stationGraph(result[name], title));
    const choices = [...new Set(result[name].edges.flatMap(({ by }) => Object.keys(by)))].sort();
    const chooser = select("only", [["", everything], ...choices], {
      "aria-label": `${title}: only`,
      onchange: () => put(slot, stationGraph(result[name], title, chooser.value)),
    });
    const save = button(
      "Download GraphML",
      () => api.download(`/jobs/${id}/${name}.graphml`, { only: chooser.value }, `${name}.graphml`),
      "link",
    );
    return card(title, chooser, slot, row(aside(remark), save));
  }
  const floor = trace
    ? [
        replay(trace),
        aside(
          `The first ${duration(trace.seconds)} of a simulated shift from ${instant(result.as_of)}. A machine shows its in-queue › its out-queue.`,
        ),
      ]
    : empty("This shift was not traced", "Simulate one here to watch it.");
  return [
    stats(
      stat(
        "Jobs an hour",
        number(result.throughput_per_hour.mean),
        `over ${count(result.replications, "shift")}`,
      ),
      stat(
        "Lead time",
        duration(result.lead_time_seconds?.mean),
        `with ${number(result.open_jobs.mean)} jobs open`,
      ),
      stat(
        "Use of the vehicles",
        percent(result.utilisation.mean),
        `${percent(result.empty_travel_share?.mean)} of travel is empty`,
      ),
      stat("Waiting for a vehicle", number(result.waiting.mean), "jobs, on average"),
    ),
    card(
      "The floor",
      null,
      floor,
      notes([
        ...warnings,
        ...gridlocks.map((g) => `Gridlock after ${duration(g.after_seconds)}: ${g.machines.join(", ")}.`),
      ]),
    ),
    columns(
      graph("Where the jobs go", "job_flow", "All job types", "The busiest links; thicker is more jobs."),
      graph(
        "Where the vehicles go",
        "vehicle_travel",
        "All vehicles",
        "The busiest links; thicker is more trips.",
      ),
    ),
  ];
}

function fleet({ vehicles, chance_best, curve, study, warnings }) {
  const advice = lead(
    h("strong", {}, count(vehicles, "vehicle")),
    ` ${vehicles === 1 ? "is" : "are"} cheapest, with a chance of ${percent(chance_best)}.`,
  );
  const slot = stack(surface(study, "utilisation"));
  const choices = Object.entries(RESPONSES).map(([name, [label]]) => [name, label]);
  const chooser = select("response", choices, {
    "aria-label": "Response",
    onchange: () => put(slot, surface(study, chooser.value)),
  });
  return columns(
    card("The cost of the fleet", null, advice, costCurve(curve), notes(warnings)),
    card(
      "Response surface",
      chooser,
      slot,
      aside("The dots were simulated. The rest is predicted from them."),
    ),
  );
}

function costCurve(curve) {
  const x = curve.map(({ vehicles }) => vehicles);
  const part = ([name, label], index) => ({
    type: "bar",
    name: label,
    x,
    y: curve.map(({ parts }) => parts[name]),
    marker: { color: seriesColour(index, 0.45) },
    hoverinfo: "skip",
  });
  const costs = curve.map(({ cost }) => cost);
  const total = {
    name: "Total",
    x,
    y: costs.map(({ mean }) => mean),
    line: { color: colour("ink"), width: 1.5 },
    mode: "lines+markers",
    error_y: {
      array: costs.map((c) => (c.high ?? c.mean) - c.mean),
      arrayminus: costs.map((c) => c.mean - (c.low ?? c.mean)),
      thickness: 1,
    },
    hovertext: curve.map(({ vehicles, cost }) =>
      hover(count(vehicles, "vehicle"), `${number(cost.mean)} (${range(cost)})`),
    ),
    hoverinfo: "text",
  };
  const layout = { barmode: "stack", x: { title: "Vehicles", tickvals: x, showgrid: false } };
  return chart(
    "The cost of each size of fleet, and its parts",
    [...Object.entries(COSTS).map(part), total],
    layout,
  );
}

function surface({ surface: points, runs }, response) {
  const [label, say] = RESPONSES[response];
  const axes = (own) => ({
    x: own.map((p) => p.settings.vehicles),
    y: own.map((p) => p.settings.interarrival),
  });
  const heat = {
    type: "heatmap",
    ...axes(points),
    z: points.map((p) => p.responses[response].mean),
    colorscale: [
      [0, colour("accent-soft")],
      [1, colour("accent")],
    ],
    colorbar: { thickness: 10, outlinewidth: 0, tickformat: say === percent ? ".0%" : "" },
    xgap: 1,
    ygap: 1,
    hovertext: points.map((p) =>
      hover(count(p.settings.vehicles, "vehicle"), `${label}: ${say(p.responses[response].mean)}`),
    ),
    hoverinfo: "text",
  };
  const dots = {
    ...axes(runs),
    mode: "markers",
    marker: { color: colour("card"), size: 7, line: { color: colour("ink"), width: 1 } },
    hoverinfo: "skip",
  };
  const layout = {
    height: 320,
    showlegend: false,
    x: { title: "Vehicles", showgrid: false },
    y: { title: "Seconds between jobs", showgrid: false },
  };
  return chart(`${label}, by the size of the fleet and the time between jobs`, [heat, dots], layout);
}
