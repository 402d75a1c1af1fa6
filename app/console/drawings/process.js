// The process from left to right, with the orders that stand at each step.
import { h, put, svg } from "../parts/dom.js";
import { tick } from "../parts/forms.js";
import { aside } from "../parts/layout.js";
import { count, dayOf } from "../parts/words.js";
import { flowOf, mainArrows, withOwnEnds } from "./flow.js";
import { inLines, layOut } from "./layers.js";
import { arrow, arrowhead, dot, DOT, step, STEP } from "./shapes.js";

const RARE = 0.03; // visits an order
const [SMALLEST_SCALE, LARGEST_SCALE] = [0.8, 1];
const PHONE = 600;
const isStep = ({ type }) => type === "task" || type === "delay";

/** `show` takes any of `state`, `traffic` (the process map) and `bottlenecks`, the ids of the tasks to mark. */
export function processGraph(model) {
  const whole = flowOf(model);
  const view = { state: null, traffic: null, bottlenecks: [], everything: false };
  const element = h("div", {
    class: "scroll process",
    tabindex: 0,
    role: "group",
    "aria-label": "Process graph",
  });
  const control = tick("Show rare steps and paths", {
    onchange: ({ target }) => show({ everything: target.checked }),
  });

  function show(changes) {
    Object.assign(view, changes);
    const loads = loadsOf(view.state, whole.stepOf);
    const isQuiet = ({ id }) =>
      !loads.get(id)?.waiting && !loads.get(id)?.working && !view.bottlenecks.includes(id);
    const rare = whole.steps
      .filter((s) => isStep(s) && whole.visits.get(s.id) < RARE && isQuiet(s))
      .map(({ id }) => id);
    const flow = view.everything ? whole : flowOf(model, rare);
    const chosen = view.everything ? flow.arrows : mainArrows(flow);
    control.hidden = !view.everything && chosen.length === whole.arrows.length;
    const facts = ({ id }) => ({
      ...loads.get(id),
      traffic: view.traffic?.steps.find(({ node }) => node === id),
      repeats: chosen.find(({ from, to }) => from === id && to === id)?.share,
      isBottleneck: view.bottlenecks.includes(id),
    });
    const omitted =
      !view.everything &&
      rare.length > 0 &&
      aside(`Not shown: ${count(rare.length, "rare step")}, with no orders there now.`);
    put(
      element,
      drawing(
        withOwnEnds(
          flow.steps,
          chosen.filter(({ from, to }) => from !== to),
        ),
        facts,
        element.clientWidth,
      ),
      view.traffic?.orders > 0 &&
        aside(
          `The last line of a step: the orders that began it since ${dayOf(view.traffic.since)}, and their mean wait since the step before.`,
        ),
      omitted,
    );
  }

  let width = 0;
  new ResizeObserver(() => width !== (width = element.clientWidth) && width && show()).observe(element);
  return { element, control, show };
}

function loadsOf(state, stepOf) {
  const loads = new Map();
  for (const { id, working, waiting } of state?.nodes ?? []) {
    const host = stepOf(id);
    const load = loads.get(host) ?? { working: 0, waiting: 0 };
    load[host === id ? "working" : "waiting"] += working;
    load.waiting += waiting;
    loads.set(host, load);
  }
  return loads;
}

/** On a phone it stays one line, to be swiped. */
function drawing({ steps, arrows }, facts, room) {
  const boxes = steps.toSorted((a, b) => (b.type === "start") - (a.type === "start"));
  const { columns, routes } = layOut(
    boxes.map((box) => ({ ...box, ...(isStep(box) ? STEP : DOT) })),
    arrows,
  );
  const lines = inLines(columns, room < PHONE ? Infinity : room / SMALLEST_SCALE);
  const scale =
    room < PHONE
      ? SMALLEST_SCALE
      : Math.min(LARGEST_SCALE, room / Math.max(...lines.map(({ width }) => width)));
  return lines.map(({ places, x, y, width, height }, index) => [
    index > 0 && h("p", { class: "muted continued" }, "continued"),
    svg(
      "svg",
      { viewBox: `${x} ${y} ${width} ${height}`, width: Math.floor(scale * width), height: scale * height },
      index === 0 && arrowhead("onward"),
      routes
        .filter(({ passes }) => passes.some((place) => places.includes(place)))
        .reverse()
        .map(arrow),
      places.filter(({ type }) => type).map((box) => (isStep(box) ? step(box, facts(box)) : dot(box))),
    ),
  ]);
}
