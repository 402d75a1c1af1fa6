// What happens if? Scenarios beside the twin as it stands, on the same orders and the same luck.
import { chart, colour, hover, plain, rowsNamed, rule, seriesColour, shorten } from "../drawings/charts.js";
import { h, put } from "../parts/dom.js";
import { amount, field, form, select, submit } from "../parts/forms.js";
import { answer, askedOrLatest, csvButton, remember } from "../parts/jobs.js";
import {
  aside,
  card,
  columns,
  empty,
  heading,
  lead,
  noModel,
  notes,
  pill,
  stack,
  table,
} from "../parts/layout.js";
import { scenarioBuilder } from "../parts/scenarios.js";
import {
  count,
  DAY,
  duration,
  instant,
  namesIn,
  number,
  percent,
  points,
  range,
  signed,
  unitFor,
  wallClock,
} from "../parts/words.js";

// For each measure: its name, how to say it, and how to say a difference if not alike.
const MEASURES = {
  net_profit: ["Net profit", number],
  profit: ["Profit", number],
  labour_cost: ["Labour cost", number],
  on_time_share: ["On time", percent, points],
  fulfilled_share: ["Fulfilled", percent, points],
  lost_share: ["Lost", percent, points],
  fulfilled_orders: ["Fulfilled orders", number],
  lost_orders: ["Lost orders", number],
  lead_time_seconds: ["Lead time", duration],
  orders_in_system: ["Open orders", number],
  preemptions: ["Interruptions", number],
};
const SERIES = {
  orders_in_system: "Open orders",
  lost_orders: "Orders lost so far",
  profit: "Profit so far",
  lost_value: "Value lost so far",
};
const VERDICTS = {
  better: ["Better", "good"],
  worse: ["Worse", "bad"],
  indistinguishable: ["No clear difference"],
};
const UNKNOWN = ["The log cannot tell", "warn"];
const called = (name) => (name === "baseline" ? "As it stands" : name);

export default async function ({ root, twin, params, api }) {
  root.append(heading("What if", "Try a change on the twin before you make it."));
  if (!twin.model_version) return root.append(noModel(twin));
  const [model, last] = await Promise.all([api.get("model"), askedOrLatest(api, params, "comparison")]);
  const builder = scenarioBuilder(model);
  const result = stack(
    empty("No comparison yet", "Say above what happens, and the twin shows what would come of it."),
  );
  const show = (job) =>
    put(
      result,
      answer(api, job, "Simulating the scenarios", (found) =>
        compared(found, model, csvButton(api, job.id, "differences")),
      ),
    );

  async function compare({ days }) {
    const scenarios = builder.read();
    if (!scenarios.length) throw new Error("Add a scenario to compare first.");
    show(remember(api, "what-if", await api.post("comparisons", { scenarios, horizon: days && days * DAY })));
    result.scrollIntoView({ block: "nearest" });
  }

  const finish = h(
    "div",
    { class: "row bottom" },
    field("Days to look ahead", amount("days", { min: 0.1, placeholder: "Automatic" })),
    submit("Compare"),
  );
  root.append(card("Scenarios", null, form(compare, builder.element, finish)), result);
  if (last) show(last);
}

function compared(comparison, model, download) {
  const { ranking, objective, scenarios, warnings, as_of, horizon_seconds, replications } = comparison;
  const outcome = ({ scenario }) => scenarios.find(({ name }) => name === scenario);
  // Where nothing is ever late or lost, those columns would say nothing.
  const dull = { on_time_share: 1, lost_orders: 0 };
  const telling = (measure) =>
    scenarios.some((scenario) => scenario[measure] && scenario[measure].mean !== dull[measure]);
  const shown = [
    ...new Set([objective, ...["on_time_share", "lead_time_seconds", "lost_orders"].filter(telling)]),
  ];
  const figures = shown.map((m) => [
    `#${MEASURES[m][0]}`,
    (standing) => MEASURES[m][1](outcome(standing)[m]?.mean),
  ]);
  const standings = table(
    ranking,
    {
      Scenario: ({ scenario }) => h("strong", {}, called(scenario)),
      Verdict: ({ scenario, verdict, unknown_capacity }) =>
        scenario !== scenarios[0].name &&
        pill(...(verdict === "indistinguishable" && unknown_capacity?.length ? UNKNOWN : VERDICTS[verdict])),
      ...Object.fromEntries(figures),
    },
    12,
  );
  const basis = aside(
    `Over ${duration(horizon_seconds)} from ${instant(as_of)}, in ${count(replications, "simulation")} of each.`,
  );
  return [
    card("The outcome", download, conclusion(comparison), standings, basis, notes(warnings)),
    columns(overTime(comparison, model), differences(comparison)),
  ];
}

function conclusion({ ranking, objective, scenarios: [baseline], conclusion: inFull }) {
  if (ranking.some(({ unknown_capacity }) => unknown_capacity?.length)) return lead(inFull);
  const [best, ...others] = ranking;
  const [name, say, sayGap = say] = MEASURES[objective];
  const tied = others
    .filter((standing) => standing.tied_with_best)
    .map(({ scenario }) => `“${called(scenario)}”`);
  if (tied.length === others.length) return lead(`On ${name.toLowerCase()}, it makes no clear difference.`);
  return lead(
    h("strong", {}, called(best.scenario)),
    ` does best on ${name.toLowerCase()}`,
    best.scenario !== baseline.name &&
      best.verdict === "better" &&
      `, by ${sayGap(best.gain.mean)} against “${called(baseline.name)}”`,
    tied.length ? `, but cannot be told apart from ${tied.join(" or ")}.` : ".",
  );
}

/** A card whose chart is drawn for what is chosen in its corner. */
function choosing(title, choices, draw, remark) {
  const slot = stack(draw(choices[0][0]));
  const chooser = select("measure", choices, {
    "aria-label": `${title}: measure`,
    onchange: () => put(slot, draw(chooser.value)),
  });
  return card(title, chooser, slot, aside(remark));
}

function overTime({ instants, scenarios }, model) {
  const [step, x] = [namesIn(model.nodes), instants.map(wallClock)];
  const label = ({ measure, step: id }) => (id ? `Queue at ${step(id)}` : SERIES[measure]);
  const labels = scenarios
    .flatMap(({ series }) => series.filter((s) => s.mean.some(Boolean)).map(label))
    .filter(Boolean);
  const draw = (chosen) => {
    const lines = scenarios.flatMap(({ name, series }, index) => {
      const own = series.find((s) => label(s) === chosen);
      if (!own) return [];
      const edge = {
        x,
        mode: "lines",
        line: { width: 0 },
        hoverinfo: "skip",
        showlegend: false,
        legendgroup: index + 1,
      };
      const hovertext = own.mean.map((value, at) =>
        hover(called(name), instant(instants[at]), number(value)),
      );
      return [
        { ...edge, y: own.quantiles[0] },
        { ...edge, y: own.quantiles.at(-1), fill: "tonexty", fillcolor: seriesColour(index, 0.08) },
        {
          ...edge,
          y: own.mean,
          name: plain(shorten(called(name), 36)),
          showlegend: true,
          line: { color: seriesColour(index), width: 2 },
          hovertext,
          hoverinfo: "text",
        },
      ];
    });
    return chart(`${chosen} over time, for each scenario`, lines, {
      height: 340,
      x: { showgrid: false },
      y: { rangemode: "tozero" },
    });
  };
  const choices = [...new Set([SERIES.orders_in_system, ...labels])].map((text) => [text, text]);
  return choosing(
    "Over time",
    choices,
    draw,
    "A line is the average, and its band is where most single futures lie.",
  );
}

function differences({ differences: all, objective, scenarios: [baseline] }) {
  const measures = [...new Set([objective, ...all.filter(({ mean }) => mean).map(({ measure }) => measure)])];
  const draw = (measure) => {
    const [name, say, sayGap = say] = MEASURES[measure];
    const rows = all.filter((difference) => difference.measure === measure);
    const [unit, size] =
      say === duration
        ? unitFor(Math.max(...rows.map(({ mean }) => Math.abs(mean))))
        : say === percent
          ? ["point", 0.01]
          : [null, 1];
    const marks = rows.map((d, y) => {
      const color = colour(VERDICTS[d.verdict][1] ?? "muted");
      const error_x = {
        array: [(d.high - d.mean) / size],
        arrayminus: [(d.mean - d.low) / size],
        color,
        thickness: 2,
        width: 5,
      };
      return {
        x: [d.mean / size],
        y: [y],
        mode: "markers",
        marker: { color, size: 9 },
        error_x,
        hovertext: hover(d.scenario, signed(d.mean, sayGap)),
        hoverinfo: "text",
      };
    });
    const reach = 1.15 * Math.max(0.01, ...rows.flatMap(({ low, high }) => [-low / size, high / size]));
    const layout = {
      height: 80 + 36 * rows.length,
      showlegend: false,
      shapes: [rule(0, "muted")],
      y: rowsNamed(rows.map((d) => d.scenario)),
    };
    return [
      chart(`The difference in ${name} for each scenario`, marks, {
        ...layout,
        x: { title: unit ? `${name}, in ${unit}s` : name, range: [-reach, reach] },
      }),
      table(rows, {
        Scenario: (d) => d.scenario,
        "#Difference": (d) => signed(d.mean, sayGap),
        "#95% interval": (d) => range(d, sayGap),
      }),
    ];
  };
  const remark = `Each against “${called(baseline.name)}”, on the same orders and the same luck.`;
  return choosing(
    "Differences",
    measures.map((measure) => [measure, MEASURES[measure][0]]),
    draw,
    remark,
  );
}
