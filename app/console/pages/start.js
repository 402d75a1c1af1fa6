// From an order table or a log to a twin: choose the files, confirm their columns, then import and learn.
import { address, h, put } from "../parts/dom.js";
import { field, fields, form, input, select, submit, suggestions, tick, valuesIn } from "../parts/forms.js";
import { follow } from "../parts/jobs.js";
import { aside, card, heading, lead, notes, problem, row, stack, table } from "../parts/layout.js";
import { count, DAY, instant, secondsBetween, useTimeZone } from "../parts/words.js";

// For each role: its option, and its label.
const MAIN_ROLES = {
  order_id: ["order_column", "Order"],
  activity: ["activity_column", "Activity"],
  agent: ["agent_column", "Done by"],
  started_at: ["start_column", "Started"],
  completed_at: ["end_column", "Completed"],
};
const OTHER_ROLES = {
  lifecycle: ["lifecycle_column", "Start or complete"],
  released_at: ["release_column", "Order placed"],
  earliest_at: ["earliest_column", "Earliest delivery"],
  due_at: ["due_column", "Due date"],
  promised_at: ["promise_column", "Your own promise"],
  lost_at: ["lost_column", "Customer gives up"],
  profit: ["profit_column", "Profit"],
  class: ["class_column", "Kind of order"],
  customer: ["customer_column", "Customer"],
  segment: ["segment_column", "Segment"],
};
const MODES = [
  ["add", "Add to them"],
  ["replace", "Replace those that are in the file"],
  ["mirror", "Replace them, and remove those that the file lacks"],
];
const OLD_LOG = 7 * DAY;

export default function ({ root, twins, api }) {
  const [next, chosen] = [stack(), h("strong", {}, "Drop an order table or an event log here, or choose files")];
  const picker = h("input", {
    type: "file",
    multiple: true,
    "aria-label": "Order table or event log",
    onchange: () => take([...picker.files]),
  });
  const zone = h(
    "label",
    { class: "drop" },
    picker,
    chosen,
    h("span", {}, "CSV, Excel, Parquet, XES or OCEL, plain or packed"),
  );
  zone.ondragover =
    zone.ondragleave =
    zone.ondrop =
      (event) => {
        event.preventDefault();
        zone.classList.toggle("over", event.type === "dragover");
        if (event.type === "drop") take([...event.dataTransfer.files]);
      };

  function take(files) {
    if (!files.length) return;
    put(chosen, files.map(({ name }) => name).join(", "));
    put(next, destination(api, twins, files));
    next.querySelector("input").focus();
  }

  const need = aside(
    "An order table has a row for each order or line, with dates such as ordered, shipped and delivered. " +
      "An event log has a row for each step: the order, the activity and when it was done. " +
      "Tables of lines, customers or products can come with it, or later.",
  );
  root.classList.add("medium");
  root.append(
    heading(
      twins.length ? "Add a log" : "Welcome to Ordertwin",
      "Give it the history of your orders, and it learns how they flow.",
    ),
    card("1. Choose the files", null, zone, need),
    next,
  );
}

function destination(api, twins, files) {
  const next = stack();
  const name =
    files[0].name
      .split(".")[0]
      .replace(/[^A-Za-z0-9_-]+/g, "-")
      .replace(/^[_-]+|-+$/g, "")
      .slice(0, 100) || "orders";
  let picked = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const names = new Set([
    picked,
    "UTC",
    ...twins.map(({ timezone }) => timezone),
    ...Intl.supportedValuesOf("timeZone"),
  ]);
  const zones = select("timezone", [...names], { onchange: pickZone });
  const rules = {
    required: true,
    pattern: "[A-Za-z0-9][A-Za-z0-9._\\-]*",
    title: "Letters, digits, dots and dashes",
  };
  const named = input("id", {
    ...rules,
    value: name,
    maxlength: 100,
    list: "twin-names",
    oninput: allowForTwin,
  });
  const remark = aside();

  function pickZone() {
    picked = zones.value;
    put(next);
  }

  function allowForTwin() {
    const known = twins.find(({ id, newest_data_at }) => id === named.value && newest_data_at);
    zones.disabled = Boolean(known);
    zones.value = known?.timezone ?? picked;
    put(
      remark,
      known
        ? `${known.id} has orders already. Next, choose what the file does to them.`
        : "No events are stored until you confirm the columns.",
    );
    put(next);
  }

  async function read({ id, timezone }) {
    const known = twins.find((twin) => twin.id === id);
    const twin =
      known?.newest_data_at || known?.timezone === timezone
        ? known
        : await api.put(`/twins/${id}`, { timezone });
    useTimeZone(twin.timezone);
    await preview(api.of(id), twin, files, next, {});
  }

  allowForTwin();
  const entry = form(
    read,
    fields(field("Name of the twin", named), field("Time zone", zones)),
    suggestions(
      "twin-names",
      twins.map(({ id }) => id),
    ),
    row(submit("Read the file"), remark),
  );
  return [card("2. Name the twin", null, entry), next];
}

function asBody(files) {
  if (files.length === 1) return files[0];
  const body = new FormData();
  files.forEach((file) => body.append("file", file));
  return body;
}

/** A dry run with the choices so far. After another choice, the file must be read again before it is imported. */
async function preview(api, twin, files, slot, choices, headers = []) {
  const progress = slot.appendChild(stack(aside("Sending the file…")));
  const filename = files.length === 1 ? files[0].name : null;
  const upload = (more) => api.post("imports", asBody(files), { ...choices, filename, ...more });
  const found = await upload({ dry_run: true })
    .then((job) => follow(api, progress, job, "Reading the file"))
    .catch((error) => ({ error, columns: {}, attributes: error.columns ?? [], milestones: [] }));
  if (!progress.isConnected) return; // another file or twin was chosen meanwhile
  const named = [...Object.values(found.columns), ...found.milestones, ...found.attributes];
  headers = [...new Set([...headers, ...named])];

  const changes = {};
  const readAgain = () => row(submit("Read it with these columns"));
  const outcome = found.error
    ? readAgain()
    : [
        findings(found),
        twin.newest_data_at && effects(found),
        twin.model_version &&
          tick("Learn the process again, in place of the present model", { name: "learn" }),
        row(submit(twin.model_version ? "Import" : "Import and learn")),
      ];
  const mode = twin.newest_data_at && field("The stored orders", select("mode", MODES, { value: choices.mode ?? "add" }));
  const [mapping, ending] = [stack(mappingFields(found, headers, choices), mode), stack(outcome)];
  mapping.oninput = ({ target }) => {
    changes[target.name] = target.value;
    put(ending, readAgain());
  };

  function proceed({ skip_bad_rows, confirm_removals, learn }) {
    if (found.error || Object.keys(changes).length)
      return preview(api, twin, files, slot, { ...choices, ...changes }, headers);
    return importAndLearn(api, twin, progress, () => upload({ skip_bad_rows, confirm_removals }), learn);
  }

  const trouble = found.error && (found.error.columns ? unclear(found.error) : problem(found.error));
  put(slot, card("3. Confirm the columns", null, form(proceed, trouble, mapping, ending, put(progress))));
  slot.querySelector("select").focus();
}

const unclear = (error) => [
  lead("The headers do not say which column is which. Please choose."),
  aside(error.message),
];

function mappingFields(found, headers, choices) {
  const column = ([role, [option, label]]) => {
    const value = choices[option] || found.columns[role] || (found.error ? "" : "none");
    return field(label, select(option, [["", "Find it for me"], ["none", "None"], ...headers], { value }));
  };
  const option = (label, name, values) =>
    field(label, select(name, [["", "Find out"], ...values], { value: choices[name] }));
  const text = (label, name) => field(label, input(name, { value: choices[name] }));
  const isTable = found.milestones.length > 0;
  const milestones = field(
    "Milestones",
    input("milestone_columns", { value: choices.milestone_columns || found.milestones.join(", ") }),
    "In a table with a row for each order: its date columns from first to last, with commas",
  );
  const other = fields(
    headers.length > 0 && Object.entries(OTHER_ROLES).map(column),
    option("Dates", "day_order", [
      ["day_first", "Day first"],
      ["month_first", "Month first"],
      ["year_first", "Year first"],
    ]),
    option("Decimal mark", "decimal", ["point", "comma"]),
    option("Separator", "separator", ["comma", "semicolon", "tab", "pipe"]),
    text("Encoding", "encoding"),
    text("Sheet", "sheet"),
    text("Leave out columns", "exclude_columns"),
    text("Known from the start", "keep_columns"),
    text("Join tables on", "join_on"),
    text("OCEL object type", "object_type"),
  );
  const isNeeded =
    (found.error && !found.error.columns) || Object.keys(valuesIn(other)).some((name) => name in choices);
  return [
    headers.length > 0 && fields(Object.entries(MAIN_ROLES).slice(0, isTable ? 1 : undefined).map(column)),
    (isTable || found.error?.columns) && milestones,
    h("details", { open: isNeeded }, h("summary", {}, "More columns, and how to read the file"), other),
  ];
}

function findings(found) {
  const events = {
    Order: (event) => event.order_id,
    Activity: (event) => event.activity,
    "Done by": (event) => event.agent,
    Started: (event) => instant(event.started_at),
    Completed: (event) => instant(event.completed_at),
  };
  const listed = (label, names) => names.length > 0 && aside(`${label}: ${names.join(", ")}`);
  return [
    found.events > 0
      ? [
          lead(`The file holds ${count(found.events, "event")} of ${count(found.orders, "order")}. It begins:`),
          table(found.first_events.slice(0, 5), events),
        ]
      : lead(`The file adds to ${count(found.orders, "stored order")}.`),
    listed("An order is finished at", found.milestones.slice(-1)),
    listed("Attributes of the orders", found.order_attributes),
    listed("Lines", found.line_attributes),
    listed("Joined", found.joins),
    notes(found.warnings),
    found.rejected > 0 && [
      table(
        found.first_rejected,
        { Line: (bad) => bad.line, "Why it cannot be read": (bad) => bad.reason },
        5,
      ),
      tick(`Leave out the ${count(found.rejected, "row")} that cannot be read`, {
        name: "skip_bad_rows",
        required: true,
      }),
    ],
  ];
}

function effects({ changes: { added, changed, removed }, needs_confirmation }) {
  return [
    aside(`It adds ${count(added, "order")}, changes ${count(changed, "order")} and removes ${count(removed, "order")}.`),
    needs_confirmation &&
      tick(`Remove these ${count(removed, "order")}: the file is complete`, { name: "confirm_removals", required: true }),
  ];
}

async function importAndLearn(api, twin, progress, upload, learnAgain) {
  put(progress, aside("Sending the file…"));
  await follow(api, progress, await upload().finally(() => put(progress)), "Importing the events");
  if (!twin.newest_data_at) {
    // By today's clock, every order of an old log would have been given up long ago.
    const { newest_data_at } = await api.get(`/twins/${twin.id}`);
    if (newest_data_at && secondsBetween(newest_data_at, Date.now()) > OLD_LOG)
      await api.put(`/twins/${twin.id}`, { clock: "replay" });
  }
  if (!twin.model_version || learnAgain)
    await follow(api, progress, await api.post("discoveries"), "Learning the process");
  location.hash = address("twin", twin.id);
}
