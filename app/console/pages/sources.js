// The systems that the twin reads by itself: how each is doing, and a form that tries a new one.
import { h, put } from "../parts/dom.js";
import { button, field, fields, form, input, select, submit } from "../parts/forms.js";
import { follow } from "../parts/jobs.js";
import { aside, card, empty, fill, heading, lead, notes, row, stack, table } from "../parts/layout.js";
import { count, instant, number } from "../parts/words.js";

const TYPES = { sql: "A database", odata: "An OData service", files: "A folder, SFTP or S3" };
const RECIPES = { odoo: "Odoo", erpnext: "ERPNext", sap: "SAP S/4HANA", "business-central": "Business Central" };
const SCHEDULES = [
  ["PT15M", "Every 15 minutes"],
  ["PT1H", "Every hour"],
  ["P1D", "Every day"],
];

export default function ({ root, api }) {
  const [list, outcome] = [stack(), stack()];
  const refresh = () => fill(list, () => listing(api, outcome, refresh));
  root.append(
    heading("Sources", "The twin reads these by itself, and learns again when the process changes."),
    card("Stored sources", null, list, outcome),
    card("Add a source", null, addition(api, refresh)),
  );
  refresh();
}

const pull = async (api, slot, name, body) =>
  follow(api, slot, await api.post(`sources/${name}/pulls`, body), "Reading the source");

const unwritten = ({ unwritten_orders, failed_writes: [first] }) =>
  first && `The dates of ${count(unwritten_orders, "order")} were not written back: ${first.error}`;

async function listing(api, outcome, refresh) {
  const { sources } = await api.get("sources");
  if (!sources.length) return empty("No source yet", "Add one below, and try it before it stores anything.");
  const run = (name, body) => async () => {
    try {
      put(outcome, findings(await pull(api, outcome, name, body)));
    } finally {
      if (!body.dry_run) refresh();
    }
  };
  const remove = (name) => () => confirm(`Delete ${name}?`) && api.delete(`sources/${name}`).then(refresh);
  return table(sources, {
    Name: (source) => source.name,
    Address: (source) => source.url,
    "Last read": (source) => instant(source.pulled_at),
    Next: (source) => instant(source.next_pull_at),
    Trouble: (source) => source.error ?? unwritten(source) ?? "–",
    Actions: ({ name }) =>
      row(
        button("Dry run", run(name, { dry_run: true }), "link"),
        button("Pull now", run(name, {}), "link"),
        button("Delete", remove(name), "link"),
      ),
  });
}

function addition(api, refresh) {
  const outcome = stack();
  const text = (name, placeholder) => h("textarea", { name, placeholder, rows: 3, spellcheck: "false" });
  const hint = "A SELECT, an OData path, or a pattern such as orders*.csv";
  const tables = fields(
    field("Orders", text("orders", hint)),
    field("Lines", text("lines")),
    field("Stock", text("stock")),
  );
  const system = select("system", Object.entries({ ...TYPES, ...RECIPES }), {
    onchange: () => put(ofTables, system.value in TYPES && tables),
  });
  const ofTables = stack(tables);
  let tried = null;

  async function attempt({ name, system, orders, lines, stock, more, ...login }) {
    // Trying stores the source with no schedule, which must not stop one that is running.
    if (name !== tried && (await api.find(`sources/${name}`)))
      throw new Error(`The twin has a source named “${name}”. Choose another name, or delete it.`);
    const kind = system in TYPES ? { type: system, tables: { orders, lines, stock } } : { recipe: system };
    const source = { ...kind, ...login, ...settingsIn(more), every: undefined, cron: undefined };
    put(outcome);
    await api.put(`sources/${name}`, { ...source, write_back: undefined }); // a trial writes nothing
    tried = name;
    refresh();
    const found = await pull(api, outcome, name, { dry_run: true });
    const every = select(null, SCHEDULES);
    const start = async () => {
      await api.put(`sources/${name}`, { ...source, every: every.value });
      tried = null;
      put(outcome, h("p", { role: "status" }, `The twin now follows ${name}.`));
      refresh();
    };
    put(outcome, findings(found), fields(field("Read it", every)), row(button("Follow it", start, "primary")));
  }

  const rules = { required: true, value: "erp", maxlength: 80, pattern: "[A-Za-z0-9][A-Za-z0-9._\\-]*" };
  const entry = form(
    attempt,
    fields(
      field("Name", input("name", rules)),
      field("System", system),
      field("User", input("user")),
      field("Password", input("password", { type: "password", autocomplete: "new-password" })),
    ),
    field("Address", input("url", { required: true, placeholder: "postgresql://erp.example.com/sales" })),
    ofTables,
    h("details", {}, h("summary", {}, "More settings"), field("As JSON", text("more"), "Such as token_url or host_key")),
    row(submit("Try it"), aside("No orders are stored until you follow it.")),
  );
  entry.oninput = () => put(outcome);
  return [entry, outcome];
}

function settingsIn(json) {
  try {
    return JSON.parse(json ?? "{}");
  } catch (error) {
    throw new Error(`The further settings are not JSON: ${error.message}`);
  }
}

function findings({ dry_run, orders, stock, warnings }) {
  const changes = Object.entries(orders?.changes ?? {}).map(([what, orders]) => `${number(orders)} ${what}`);
  const listed = (label, names) => names.length > 0 && aside(`${label}: ${names.join(", ")}`);
  const bad = { Row: (row) => row.line, "Why it cannot be read": (row) => row.reason };
  return [
    !orders && !stock && lead("There is nothing new."),
    orders && [
      lead(`${dry_run ? "Orders, if it were pulled now" : "Orders"}: ${changes.join(", ")}.`),
      listed("Steps", orders.milestones),
      listed("Columns", Object.entries(orders.columns).map(([role, header]) => `${header} as ${role}`)),
      listed("Attributes of the orders", orders.order_attributes),
      listed("Lines", orders.line_attributes),
      orders.rejected > 0 && table(orders.first_rejected, bad, 5),
    ],
    stock && lead(`Stock: ${count(stock.products, "product")} and ${count(stock.receipts, "receipt")}.`),
    notes([...warnings, ...(orders?.warnings ?? []), ...(stock?.warnings ?? [])]),
  ];
}
