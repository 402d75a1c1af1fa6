// The shop floor: a shift replayed from its trace, and the graphs between its stations.
import { h, put, svg } from "../parts/dom.js";
import { select } from "../parts/forms.js";
import { number } from "../parts/words.js";
import { shorten } from "./charts.js";
import { arrowhead } from "./shapes.js";

const WIDTH = 900;
const LEGEND = {
  idle: "Idle",
  processing: "Working",
  finishing: "Finished or blocked",
  maintenance: "Maintenance",
  failed: "Failed",
  off_shift: "Off shift",
};
const HEAVIEST = 70;

/** From metres, with y upward, to the drawing's units. */
function projection(width, height, size = WIDTH) {
  const [scale, margin] = [size / width, 14];
  const at = (x, y) => [margin + x * scale, margin + (height - y) * scale];
  const box = (b) => ({
    x: at(b.x, 0)[0],
    y: at(0, b.y + b.height)[1],
    width: b.width * scale,
    height: b.height * scale,
    rx: 4,
  });
  return { at, box, viewBox: `0 0 ${size + 2 * margin} ${height * scale + 2 * margin}` };
}

/** The last of a list in the order of time that has begun by then. */
function lastBy(list = [], time, key = "at") {
  let [low, high] = [0, list.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (list[middle][key] <= time) low = middle + 1;
    else high = middle;
  }
  return list[low - 1];
}

export function replay(trace) {
  const { shop, seconds } = trace;
  const view = projection(shop.floor.width, shop.floor.height);
  const changes = (kind) =>
    Map.groupBy(
      trace.changes.filter((change) => change.kind === kind),
      ({ id }) => id,
    );
  const [states, queues] = [
    changes("machine"),
    Map.groupBy(trace.queues, ({ machine, side }) => `${side} ${machine}`),
  ];
  const drives = Map.groupBy(trace.drives, ({ vehicle }) => vehicle);
  const stations = [shop.inventory, shop.warehouse, shop.charging_station];
  const parts = [
    ...shop.machines.map((spec) => machine(spec, view, states.get(spec.id), queues)),
    ...[...changes("vehicle")].map(([id, own], index) =>
      vehicle(id, index, view, own, drives.get(id), trace.paths, [...stations, ...shop.machines]),
    ),
  ];
  const drawing = svg(
    "svg",
    {
      viewBox: view.viewBox,
      class: "floor",
      role: "img",
      "aria-label": "The floor, with its machines and vehicles",
    },
    svg("rect", { ...view.box({ x: 0, y: 0, ...shop.floor }), class: "ground" }),
    shop.floor.obstacles.map((obstacle) => svg("rect", { ...view.box(obstacle), class: "obstacle" })),
    stations.map(({ id, x, y }) =>
      svg(
        "g",
        { transform: `translate(${view.at(x, y)})`, class: "station" },
        svg("rect", { x: -15, y: -15, width: 30, height: 30, rx: 6 }),
        svg("text", { y: 30 }, shorten(id, 14)),
      ),
    ),
    parts.map((part) => part.element),
  );
  const key = [...Object.entries(LEGEND), ["carrying", "Vehicle with a job"], ["unladen", "Empty vehicle"]];
  const legend = h(
    "div",
    { class: "row legend" },
    key.map(([state, label]) => h("span", {}, h("i", { class: state }), label)),
  );
  return [player(seconds, (time) => parts.forEach((part) => part.showAt(time))), drawing, legend];
}

function machine({ id, x, y, footprint }, view, states, queues) {
  const [stopX, stopY] = view.at(x, y);
  const box = footprint
    ? view.box(footprint)
    : { x: stopX - 28, y: stopY - 22, width: 56, height: 44, rx: 4 };
  const middle = { x: box.x + box.width / 2, y: box.y + box.height / 2 };
  const [shape, title, load] = [
    svg("rect", box),
    svg("title"),
    svg("text", { ...middle, dy: 13, class: "load" }),
  ];
  return {
    element: svg(
      "g",
      { class: "machine" },
      title,
      shape,
      svg("text", { ...middle, dy: -1 }, shorten(id, 10)),
      load,
    ),
    showAt(time) {
      const state = lastBy(states, time)?.state ?? "idle";
      const [waiting, done] = ["in", "out"].map(
        (side) => lastBy(queues.get(`${side} ${id}`), time)?.length ?? 0,
      );
      shape.setAttribute("class", state);
      put(load, waiting + done > 0 && `${waiting} › ${done}`);
      put(title, `${id}: ${LEGEND[state]}. ${waiting} in its in-queue, ${done} in its out-queue.`);
    },
  };
}

function vehicle(id, index, view, states, drives, paths, stations) {
  const [way, title] = [svg("polyline", { class: "route" }), svg("title")];
  const body = svg("g", {}, title, svg("circle", { r: 10 }), svg("text", { y: 4 }, index + 1));
  const home = stations.find((station) => station.id === states[0].location) ?? stations[2];
  let drawn;
  return {
    element: svg("g", { class: "vehicle" }, way, body),
    showAt(time) {
      const [drive, state] = [lastBy(drives, time, "start"), lastBy(states, time)?.state];
      let [x, y] = view.at(home.x, home.y);
      if (drive) {
        if (drawn !== drive.path)
          way.setAttribute("points", paths[(drawn = drive.path)].map((point) => view.at(...point)).join(" "));
        const done = time >= drive.end ? 1 : (time - drive.start) / (drive.end - drive.start);
        ({ x, y } = along(way.points, drive.from_share + done * (drive.to_share - drive.from_share)));
      }
      way.setAttribute("visibility", drive && time < drive.end ? "visible" : "hidden");
      body.setAttribute("transform", `translate(${x} ${y})`);
      body.setAttribute(
        "class",
        state in LEGEND ? state : ["carrying", "unloading"].includes(state) ? "carrying" : "unladen",
      );
      put(title, `${id}: ${state}`);
    },
  };
}

function along([first, ...rest], share) {
  const legs = rest
    .map((to, index) => [rest[index - 1] ?? first, to])
    .map(([from, to]) => ({ from, to, length: Math.hypot(to.x - from.x, to.y - from.y) }));
  let left = share * legs.reduce((sum, { length }) => sum + length, 0);
  for (const { from, to, length } of legs) {
    if (left < length)
      return { x: from.x + ((to.x - from.x) * left) / length, y: from.y + ((to.y - from.y) * left) / length };
    left -= length;
  }
  return rest.at(-1) ?? first;
}

function player(seconds, showAt) {
  let [time, frame] = [0, null];
  const slider = h("input", {
    type: "range",
    max: Math.ceil(seconds),
    "aria-label": "Time in the shift",
    oninput: () => goTo(slider.valueAsNumber),
  });
  const speed = select(
    "speed",
    [
      ["5", "5×"],
      ["20", "20×"],
      ["60", "60×"],
    ],
    { value: "20", "aria-label": "Speed" },
  );
  const [clock, toggle] = [
    h("span", { class: "clock" }),
    h("button", { type: "button", onclick: () => (frame ? pause() : play()) }, "Play"),
  ];

  function goTo(wanted) {
    slider.value = time = Math.min(wanted, seconds);
    put(clock, `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, "0")}`);
    slider.ariaValueText = clock.textContent;
    showAt(time);
  }

  function pause() {
    frame = cancelAnimationFrame(frame);
    put(toggle, "Play");
  }

  function play() {
    let before;
    const advance = (now) => {
      goTo(time + (speed.value * (now - (before ?? now))) / 1000);
      before = now;
      if (time < seconds && toggle.isConnected) frame = requestAnimationFrame(advance);
      else pause();
    };
    if (time >= seconds) goTo(0);
    frame = requestAnimationFrame(advance);
    put(toggle, "Pause");
  }

  goTo(seconds / 2); // at its start the floor may still be empty
  return h("div", { class: "player" }, toggle, slider, clock, speed);
}

/** The heaviest edges between the stations, each station where it stands. `only` is a job type or a vehicle. */
export function stationGraph({ nodes, edges }, description, only) {
  const pad = 0.05 * Math.max(1, ...nodes.map(({ x }) => x));
  const view = projection(
    Math.max(...nodes.map(({ x }) => x)) + pad,
    Math.max(...nodes.map(({ y }) => y)) + pad,
    560,
  );
  const places = new Map(nodes.map(({ id, x, y }) => [id, view.at(x, y)]));
  const weighed = edges.map((edge) => ({ ...edge, weight: only ? (edge.by[only] ?? 0) : edge.weight }));
  const shown = weighed
    .filter((e) => e.weight > 0 && e.source !== e.target)
    .sort((a, b) => b.weight - a.weight)
    .slice(0, HEAVIEST);
  const link = ({ source, target, weight }) => {
    const [[x1, y1], [x2, y2]] = [places.get(source), places.get(target)];
    const [bendX, bendY] = [(x1 + x2) / 2 + (y2 - y1) / 7, (y1 + y2) / 2 - (x2 - x1) / 7];
    const short = 8 / Math.hypot(x2 - bendX, y2 - bendY) || 0;
    const d = `M${x1} ${y1} Q${bendX} ${bendY} ${x2 - (x2 - bendX) * short} ${y2 - (y2 - bendY) * short}`;
    const share = weight / shown[0].weight;
    const title = svg("title", {}, `${source} to ${target}: ${number(weight)}`);
    return svg(
      "path",
      {
        d,
        class: "trip",
        "stroke-width": 0.6 + 3.4 * share,
        opacity: 0.22 + 0.6 * share,
        "marker-end": "url(#toward)",
      },
      title,
    );
  };
  const station = ({ id, kind }) =>
    svg(
      "g",
      { transform: `translate(${places.get(id)})`, class: kind === "machine" ? "stop" : "stop main" },
      svg("title", {}, id),
      svg("circle", { r: 5.5 }),
      svg("text", { y: -10 }, shorten(id, 10)),
    );
  return svg(
    "svg",
    { viewBox: view.viewBox, class: "stations", role: "img", "aria-label": description },
    arrowhead("toward", 7),
    shown.toReversed().map(link),
    nodes.map(station),
  );
}
