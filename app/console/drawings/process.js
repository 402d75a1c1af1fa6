// The process from left to right, with the orders that stand at each step.
import { h, put, svg } from "../parts/dom.js";
import { tick } from "../parts/forms.js";
import { row } from "../parts/layout.js";
import { number, percent } from "../parts/words.js";
import { shorten } from "./charts.js";
import { flowOf, mainArrows } from "./flow.js";
import { layOut } from "./layers.js";

const STEP = { width: 122, height: 80 };
const DOT = { width: 16, height: 16 };
const LINE_LENGTH = 15;
const SMALLEST_SCALE = 0.8;
const isStep = ({ type }) => type === "task" || type === "delay";

/** `show` takes any of `state` and `bottlenecks`, the ids of the tasks to mark. */
export function processGraph(model) {
  const flow = flowOf(model);
  const main = mainArrows(flow);
  const view = { state: null, bottlenecks: [], rare: false, fit: false };
  const scroller = h("div", { class: "scroll process", tabindex: 0, role: "group", "aria-label": "Process graph" });
  const toggle = (label, name) => tick(label, { onchange: ({ target }) => show({ [name]: target.checked }) });
  const fit = toggle("Fit the width", "fit");
  const controls = row(fit, main.length < flow.arrows.length && toggle("Rare paths", "rare"));

  function show(changes) {
    Object.assign(view, changes);
    const arrows = view.rare ? flow.arrows : main;
    const boxes = flow.steps.toSorted((a, b) => (b.type === "start") - (a.type === "start"));
    const layout = layOut(boxes.map((step) => ({ ...step, ...(isStep(step) ? STEP : DOT) })), arrows.filter((a) => a.from !== a.to));
    const repeats = new Map(arrows.filter((a) => a.from === a.to).map((a) => [a.from, a.share]));
    const loads = loadsOf(view.state, flow.stepOf);
    const drawing = svg(
      "svg",
      { viewBox: `0 0 ${layout.width} ${layout.height}` },
      arrowhead("onward"),
      layout.routes.toReversed().map(arrow),
      layout.boxes.map((box) => (isStep(box) ? step(box, loads.get(box.id), view.bottlenecks.includes(box.id), repeats.get(box.id)) : dot(box))),
    );
    Object.assign(drawing.style, { maxWidth: `${1.1 * layout.width}px`, minWidth: view.fit ? 0 : `${SMALLEST_SCALE * layout.width}px` });
    put(scroller, drawing);
    fit.hidden = SMALLEST_SCALE * layout.width <= scroller.clientWidth;
    const marked = changes.bottlenecks && drawing.querySelector(".bottleneck")?.getBoundingClientRect();
    const frame = scroller.getBoundingClientRect();
    if (marked?.right > frame.right) scroller.scrollLeft += marked.left - frame.left - (frame.width - marked.width) / 2;
  }

  return { element: scroller, controls, show };
}

function loadsOf(state, stepOf) {
  const loads = new Map();
  for (const { id, working, waiting } of state?.nodes ?? []) {
    const [host, load] = [stepOf(id), loads.get(stepOf(id)) ?? { working: 0, waiting: 0 }];
    const own = host === id;
    loads.set(host, { working: load.working + (own ? working : 0), waiting: load.waiting + waiting + (own ? 0 : working) });
  }
  return loads;
}

export const arrowhead = (id, size = 8) =>
  svg(
    "marker",
    { id, viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: size, markerHeight: size, markerUnits: "userSpaceOnUse", orient: "auto-start-reverse" },
    svg("path", { d: "M0 0 L8 4 L0 8 z", class: "tip" }),
  );

function arrow({ passes, backward, weight, share }) {
  // A way back runs a little lower, so that it does not hide the way there.
  const level = ({ y, height }) => y + (backward ? height / 4 : 0);
  const legs = passes.slice(1).map((to, index) => {
    const from = passes[index];
    const [start, end] = [from.x + from.room / 2, to.x - to.room / 2 - 6];
    const middle = (start + end) / 2;
    return `H${start} C${middle} ${level(from)} ${middle} ${level(to)} ${end} ${level(to)}`;
  });
  const [first, last] = [passes[0], passes.at(-1)];
  const d = `M${first.x + first.width / 2} ${level(first)} ${legs.join(" ")} H${last.x - last.width / 2}`;
  const look = { class: backward ? "way back" : "way", "stroke-width": 0.8 + 1.4 * Math.sqrt(Math.min(weight, 1)) };
  return svg("path", { d, ...look, [backward ? "marker-start" : "marker-end"]: "url(#onward)" }, svg("title", {}, `${percent(share, 1)} go this way`));
}

function dot({ x, y, type }) {
  const title = svg("title", {}, { start: "Start", end: "End", parallel: "In parallel" }[type]);
  if (type !== "parallel") return svg("circle", { cx: x, cy: y, r: 7, class: type }, title);
  return svg("path", { d: `M${x - 9} ${y} l9 -9 l9 9 l-9 9 z m5 0 h8 m-4 -4 v8`, class: "gateway" }, title);
}

function step({ id, name, type, x, y, width, height }, { working = 0, waiting = 0 } = {}, isBottleneck, repeat) {
  const lines = wrapped(name ?? id);
  const queue = `${number(waiting)} waiting`;
  const said = [name ?? id, queue, `${number(working)} in hand`, repeat && `${percent(repeat)} are done again`, isBottleneck && "the bottleneck"];
  const badge = (text, tone, centre, size) => svg("g", { class: `badge ${tone}`, transform: `translate(${centre})` },
    svg("rect", { x: -size / 2, y: -9, width: size, height: 18, rx: 9 }), svg("text", { y: 4 }, text));
  const load = [waiting > 0 && queue, working > 0 && `${number(working)} busy`].filter(Boolean).join(" · ");
  return svg(
    "g",
    { class: `step ${type} ${isBottleneck ? "bottleneck" : ""}`, transform: `translate(${x} ${y})`, role: "img" },
    svg("title", {}, said.filter(Boolean).join(", ")),
    svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: 10 }),
    lines.map((line, index) => svg("text", { y: 15 * (index - (lines.length - 1) / 2) + (load ? -4 : 4), class: "name" }, line)),
    load && svg("text", { y: 30, class: waiting > 0 ? "load queued" : "load" }, load.length > 21 ? queue : load),
    repeat && svg("text", { x: width / 2 - 10, y: 14 - height / 2, class: "load" }, "↻"),
    isBottleneck && badge("Bottleneck", "warn", `0 ${-height / 2 - 2}`, 78),
  );
}

function wrapped(name) {
  const lines = [];
  for (const word of name.split(/\s+/)) {
    if (lines.length && `${lines.at(-1)} ${word}`.length <= LINE_LENGTH + 1) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return [...lines.slice(0, 2), lines.slice(2).join(" ")].filter(Boolean).map((line) => shorten(line, LINE_LENGTH + 1));
}
