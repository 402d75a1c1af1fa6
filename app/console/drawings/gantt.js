// A plan as bars in time, with a row for each agent.
import { instant, wallClock } from "../parts/words.js";
import { chart, colour, hover, plain, rowsNamed } from "./charts.js";

const TONES = { "In time": "accent", Late: "warn", "Left out": "muted" };

/** Agents that share an id work side by side, so each of their bars takes the first row that is free. */
function rowsOf(tasks, agents) {
  const [placed, firstRows, own] = [[], [], Map.groupBy(tasks, ({ agent }) => agent)];
  let rows = 0;
  for (const agent of agents) {
    const freeAt = [];
    for (const task of own.get(agent).toSorted((a, b) => Date.parse(a.start_at) - Date.parse(b.start_at))) {
      const free = freeAt.findIndex((at) => at <= Date.parse(task.start_at));
      const lane = free < 0 ? freeAt.length : free;
      freeAt[lane] = Date.parse(task.end_at);
      placed.push({ ...task, row: rows + lane });
    }
    firstRows.push(rows);
    rows += freeAt.length;
  }
  return { placed, firstRows, rows };
}

/** With a `followed` order, the others fade. */
export function gantt({ tasks, orders }, agents, { step, person }, followed) {
  const { placed, firstRows, rows } = rowsOf(tasks, agents);
  const fateOf = ({ completion_at: done, due_at: due }) =>
    !done ? "Left out" : Date.parse(done) > Date.parse(due) ? "Late" : "In time";
  const fates = new Map(orders.map((order) => [order.id, fateOf(order)]));
  const onWall = (at) => Date.parse(`${wallClock(at)}Z`);
  const bars = ([name, own]) => {
    const shade = (usual, lit, faded) =>
      own.map((t) => colour(TONES[name], !followed ? usual : t.order_id === followed ? lit : faded));
    return {
      type: "bar",
      orientation: "h",
      name,
      base: own.map((t) => wallClock(t.start_at)),
      x: own.map((t) => Math.max(1000, onWall(t.end_at) - onWall(t.start_at))),
      y: own.map((t) => t.row),
      width: 0.74,
      text: own.map((t) => plain(t.order_id)),
      textposition: "inside",
      insidetextanchor: "middle",
      textangle: 0,
      textfont: { size: 11, color: colour("ink") },
      marker: { color: shade(0.25, 0.6, 0.06), line: { color: shade(0.8, 1, 0.2), width: 1 } },
      hovertext: own.map((t) =>
        hover(
          `${t.order_id}: ${step(t.task)}`,
          person(t.agent),
          `${instant(t.start_at)} to ${instant(t.end_at)}`,
        ),
      ),
      hoverinfo: "text",
    };
  };
  const groups = [...Map.groupBy(placed, (task) => fates.get(task.order_id))];
  return chart(
    "The plan as a Gantt chart by agent. The worklists below hold the same tasks.",
    groups.map(bars),
    {
      height: 80 + 30 * rows,
      barmode: "overlay",
      showlegend: groups.some(([name]) => name !== "In time"),
      uniformtext: { minsize: 10, mode: "hide" },
      x: { type: "date", fixedrange: matchMedia("(pointer: coarse)").matches },
      y: rowsNamed(agents.map(person), firstRows, rows),
    },
  );
}
