// What the process graph is drawn with.
import { svg } from "../parts/dom.js";
import { count, duration, number, percent } from "../parts/words.js";

export const STEP = { width: 128, height: 100 };
export const DOT = { width: 16, height: 16 };
const pen = document.createElement("canvas").getContext("2d");

export const arrowhead = (id, size = 8) =>
  svg(
    "marker",
    {
      id,
      viewBox: "0 0 8 8",
      refX: 7,
      refY: 4,
      markerWidth: size,
      markerHeight: size,
      markerUnits: "userSpaceOnUse",
      orient: "auto-start-reverse",
    },
    svg("path", { d: "M0 0 L8 4 L0 8 z", class: "tip" }),
  );

export function arrow({ passes, backward, weight, share }) {
  // A way back runs a little lower, so that it does not hide the way there.
  const level = ({ y, height }) => y + (backward ? height / 4 : 0);
  const legs = passes.slice(1).map((to, index) => {
    const from = passes[index];
    const [start, end] = [from.x + from.room / 2 + (backward ? 6 : 0), to.x - to.room / 2 - 6];
    const middle = (start + end) / 2;
    return `H${start} C${middle} ${level(from)} ${middle} ${level(to)} ${end} ${level(to)}`;
  });
  const [first, last] = [passes[0], passes.at(-1)];
  const d = `M${first.x + first.width / 2} ${level(first)} ${legs.join(" ")} H${last.x - last.width / 2}`;
  const look = {
    class: backward ? "way back" : "way",
    "stroke-width": 0.8 + 1.4 * Math.sqrt(Math.min(weight, 1)),
  };
  const title = svg("title", {}, share ? `${percent(share, 1)} go this way` : "By exception");
  return svg("path", { d, ...look, [backward ? "marker-start" : "marker-end"]: "url(#onward)" }, title);
}

export function dot({ x, y, type }) {
  const title = svg("title", {}, { start: "Start", end: "End", parallel: "In parallel" }[type]);
  if (type !== "parallel") return svg("circle", { cx: x, cy: y, r: 7, class: type }, title);
  return svg("path", { d: `M${x - 9} ${y} l9 -9 l9 9 l-9 9 z m5 0 h8 m-4 -4 v8`, class: "gateway" }, title);
}

export function step(
  { id, name, type, x, y, width, height },
  { working = 0, waiting = 0, repeats, isBottleneck, traffic },
) {
  const lines = wrapped(name ?? id);
  const [queue, busy] = [`${number(waiting)} waiting`, `${number(working)} in hand`];
  const past = traffic
    ? [
        count(traffic.orders, "order"),
        traffic.mean_wait_seconds >= 1 && `wait ${duration(traffic.mean_wait_seconds)}`,
      ]
    : [];
  const said = [
    name ?? id,
    queue,
    busy,
    repeats && `${percent(repeats)} are done again`,
    isBottleneck && "the bottleneck",
    ...past,
  ];
  const both = [waiting > 0 && queue, working > 0 && `${number(working)} busy`].filter(Boolean).join(" · ");
  const lift = traffic ? 9 : 0;
  const load = fits(both, "12px") ? both : queue;
  return svg(
    "g",
    {
      class: `step ${type} ${isBottleneck ? "bottleneck" : ""}`,
      transform: `translate(${x} ${y})`,
      role: "img",
    },
    svg("title", {}, said.filter(Boolean).join(", ")),
    svg("rect", { x: -width / 2, y: -height / 2, width, height, rx: 10 }),
    lines.map((line, index) =>
      svg("text", { y: 15 * (index - (lines.length - 1) / 2) + (load ? -3 : 4) - lift, class: "name" }, line),
    ),
    load && svg("text", { y: 32 - lift, class: waiting > 0 ? "load queued" : "load" }, load),
    traffic && svg("text", { y: height / 2 - 9, class: "load traffic" }, briefly(traffic)),
    repeats && svg("text", { x: width / 2 - 10, y: 14 - height / 2, class: "load" }, "↻"),
    isBottleneck && badge("Bottleneck", -height / 2 - 3),
  );
}

function briefly({ orders, mean_wait_seconds: wait }) {
  const short = duration(wait).replace(/ (min|[shd])\w+$/, " $1");
  return wait >= 1 ? `${number(orders)} · wait ${short}` : count(orders, "order");
}

const badge = (text, y) =>
  svg(
    "g",
    { class: "badge" },
    svg("rect", { x: -42, y: y - 9, width: 84, height: 18, rx: 9 }),
    svg("text", { y: y + 4 }, text),
  );

function fits(text, font = "600 13px") {
  pen.font = `${font} ${getComputedStyle(document.body).fontFamily}`;
  return pen.measureText(text).width <= STEP.width - 10;
}

/** At most three lines that fit a step. */
function wrapped(name) {
  const lines = [];
  for (const word of name.split(/\s+/)) {
    lines.push(lines.length && fits(`${lines.at(-1)} ${word}`) ? `${lines.pop()} ${word}` : word);
  }
  return [...lines.slice(0, 2), lines.slice(2).join(" ")].filter(Boolean).map((line) => {
    const letters = [...line].slice(0, 40);
    while (!fits(letters.join(""))) letters.splice(-2, 2, "…");
    return letters.join("");
  });
}
