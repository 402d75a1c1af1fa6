// Everything that the twin has been asked, newest first.
import { address, h, put } from "../parts/dom.js";
import { button, select } from "../parts/forms.js";
import { aside, card, empty, heading, keepFresh, pill, row, stack } from "../parts/layout.js";
import { duration, instant, secondsBetween, sentence, spoken } from "../parts/words.js";

// For each kind: its name, and the page that shows its result.
const KINDS = {
  quote: ["Quote", "quote"],
  batch_quote: ["Batch of quotes"],
  risk_check: ["Check of orders at risk"],
  order_book: ["List of open orders"],
  date_refresh: ["Refresh of the orders' dates"],
  write_back: ["Writing dates to the ERP"],
  forecast: ["Forecast"],
  comparison: ["What-if comparison", "what-if"],
  bottlenecks: ["Search for the bottleneck"],
  schedule: ["Plan", "plan"],
  import: ["Import of a log"],
  discovery: ["Learning the process"],
  simulation: ["Single simulation"],
  experiment: ["Staffing experiment"],
  backtest: ["Backtest", "backtest"],
  shop_simulation: ["Shift in the shop", "shop"],
  fleet_sizing: ["Fleet sizing", "shop"],
  shop_dispatch: ["Dispatch of vehicles"],
  strategy_pull: ["Demand from orders"],
  strategy_decision: ["Strategy decision", "strategy"],
};
const STATUSES = {
  queued: ["Waiting"],
  running: ["Running", "accent"],
  succeeded: ["Done", "good"],
  failed: ["Failed", "bad"],
  cancelled: ["Cancelled"],
};
const PAGE = 25;

export default async function ({ root, twin, api }) {
  let limit = PAGE;
  const [list, rest, lines] = [h("ul", { class: "jobs" }), stack(), new Map()];
  const choices = [["", "All kinds"], ...Object.entries(KINDS).map(([kind, [name]]) => [kind, name])];
  const kinds = select("kind", choices, { "aria-label": "Kind of job", onchange: () => refresh() });
  const older = row(button("Show older jobs", showOlder, "link"));
  const none = empty(
    "No jobs here yet",
    "Each import, quote, comparison and plan is a job, and will be listed here.",
  );

  function showOlder() {
    limit += 4 * PAGE;
    return refresh();
  }

  // A line is drawn anew only when its status changes, so that the keyboard keeps its place.
  function lineOf(job) {
    const key = `${job.id} ${job.status}`;
    if (!lines.has(key)) lines.set(key, line(api, job, refresh));
    lines.get(key).querySelector("progress")?.setAttribute("value", job.progress);
    if (job.status === "running") put(lines.get(key).querySelector(".stage"), job.stage);
    return lines.get(key);
  }

  async function refresh() {
    const kind = kinds.value;
    const { jobs, next_cursor } = await api.get("jobs", { kind, limit });
    if (kind !== kinds.value) return;
    const wanted = jobs.map(lineOf);
    for (const old of [...list.children]) if (!wanted.includes(old)) old.remove();
    wanted.forEach(
      (item, index) => list.children[index] === item || list.insertBefore(item, list.children[index]),
    );
    [older.hidden, none.hidden] = [!next_cursor, jobs.length > 0];
  }

  const history =
    twin.newest_data_at &&
    button("Download the history", () => api.download("events/export", {}, `${twin.id}.csv`));
  root.append(heading("Jobs", "What the twin has been asked, and how far it has got.", history));
  await refresh();
  root.append(card("Newest first", kinds, list, put(rest, older, none)));
  keepFresh(root, 2, refresh);
}

function line(api, job, refresh) {
  const [name, page] = KINDS[job.kind] ?? [spoken(job.kind)];
  const took = job.started_at && job.ended_at && secondsBetween(job.started_at, job.ended_at);
  const save = (label, path, suffix) =>
    button(
      label,
      () => api.download(`/jobs/${job.id}${path}`, {}, `${job.kind}-${job.id}.${suffix}`),
      "link",
    );
  const actions = job.status === "succeeded" && [
    page && h("a", { href: address(page, api.twin, { job: job.id }) }, "Open"),
    job.kind === "simulation" && save("Events", "/events/export", "csv"),
    save("CSV", "/result.csv", "csv"),
    save("JSON", "", "json"),
  ];
  return h(
    "li",
    {},
    pill(...STATUSES[job.status]),
    h(
      "div",
      {},
      h("strong", {}, name),
      aside(instant(job.created_at), took >= 1 && ` · took ${duration(took)}`),
      job.status === "running" &&
        row(h("progress", { "aria-label": "Progress" }), h("span", { class: "stage muted" })),
      job.error && h("p", { class: "failure" }, sentence(job.error.detail)),
    ),
    row(
      actions,
      !job.ended_at && button("Cancel", () => api.delete(`/jobs/${job.id}`).then(refresh), "link"),
    ),
  );
}
