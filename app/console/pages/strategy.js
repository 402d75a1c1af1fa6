// Make to order or to stock: each product's choice, and by how much it wins.
import { chart, colour, hover, rowsNamed } from "../drawings/charts.js";
import { h, put } from "../parts/dom.js";
import { button } from "../parts/forms.js";
import { answer, remember } from "../parts/jobs.js";
import {
  aside,
  card,
  columns,
  empty,
  heading,
  notes,
  pill,
  stack,
  stat,
  stats,
  table,
} from "../parts/layout.js";
import { count, number, percent } from "../parts/words.js";

const STRATEGIES = {
  mto: "Make to order",
  mts_average: "Stock the average",
  mts_regression: "Stock the trend",
  mts_safety_stock: "Keep safety stock",
  mts_two_periods: "Stock by the last two periods",
  mts_smoothing: "Stock by smoothed demand",
  net_mto: "Make only the backlog",
  net_average: "Top up to average demand",
  net_smoothing: "Top up to smoothed demand",
  net_regression: "Top up to the trend",
  net_safety_stock: "Top up with safety stock",
  no_orders: "Order nothing",
};
const PROFIT = {
  revenue: "Revenue",
  delivery_cost: "Delivery",
  holding_cost: "Holding stock",
  backlog_cost: "Backlog",
  wip_cost: "Work in progress",
  net: "Net profit",
};

export default async function ({ root, params, api }) {
  const result = stack();
  const show = (job) => put(result, answer(api, job, "Deciding", decided));
  const decide = async () => show(remember(api, "strategy", await api.post("strategy/decisions")));
  const [latest, { versions }] = await Promise.all([
    api.find("strategy/decisions/latest"),
    api.get("strategy/data/versions", { limit: 1 }),
  ]);
  const action =
    versions.length > 0 && button(latest ? "Decide again" : "Decide", decide, latest ? "" : "primary");
  root.append(
    heading("Strategy", "Whether to make each product to order or to stock, and what to order next.", action),
    result,
  );
  if (params.has("job")) show(await api.job(params.get("job")));
  else if (latest) put(result, decided(latest));
  else if (action)
    put(
      result,
      empty("No decision yet", "The planning data is here. Choose Decide to weigh the strategies."),
    );
  else {
    const command = h("code", {}, `ordertwin strategy import --twin ${api.twin} FILE`);
    put(
      result,
      empty("No planning data yet", ["Send your products, plants and demand history with ", command, "."]),
    );
  }
}

function decided({ period, basis, judged_from, judged_to, products, profit, optimality, warnings }) {
  const toOrder = products.filter(({ strategy }) => strategy.endsWith("mto")).length;
  const toStock = products.filter(({ strategy }) => strategy !== "no_orders").length - toOrder;
  const choices = table(
    products,
    {
      Product: (p) => h("strong", {}, p.product),
      Choice: (p) => pill(STRATEGIES[p.strategy], "accent"),
      "#Margin": (p) => number(p.margin, 0),
      "Next best": (p) => STRATEGIES[p.runner_up] ?? "–",
      "#Stock position": (p) => number(p.inventory_position, 0),
      "#Order now": (p) => number(p.order_quantity, 0),
      From: (p) =>
        p.orders
          .map(({ plant, quantity }) => (p.orders.length > 1 ? `${plant} (${number(quantity, 0)})` : plant))
          .join(" · "),
      "#Net profit": (p) => number(p.profit.net, 0),
    },
    20,
  );
  const money = ([part]) => number(part.endsWith("cost") ? -profit[part] : profit[part], 0);
  return [
    stats(
      stat(
        "Orders for period",
        period,
        `${count(toOrder, "product")} to order, ${toStock} to stock`,
      ),
      stat(
        "Net profit",
        number(profit.net, 0),
        `${basis === "past" ? "replayed" : "expected"} over periods ${judged_from} to ${judged_to}`,
      ),
      stat(
        "The choice",
        optimality.optimal ? "Proved best" : "Best found",
        optimality.optimal
          ? "among the strategies compared"
          : `at most ${percent(optimality.gap, 1)} short of the best`,
      ),
    ),
    notes(warnings),
    card(
      "Each product's choice",
      null,
      choices,
      aside("The margin is what all products together would lose if this one took its next best strategy."),
    ),
    columns(
      card("Where the choice matters most", null, margins(products)),
      card(
        "Where the money goes",
        null,
        table(Object.entries(PROFIT), { Item: ([, name]) => name, "#Amount": money }),
      ),
    ),
  ];
}

function margins(products) {
  const widest = products.toSorted((a, b) => b.margin - a.margin).slice(0, 12);
  const bars = {
    type: "bar",
    orientation: "h",
    x: widest.map((p) => p.margin),
    y: [...widest.keys()],
    marker: { color: colour("accent", 0.8) },
    hovertext: widest.map((p) => hover(p.product, `Margin ${number(p.margin, 0)}`)),
    hoverinfo: "text",
  };
  const layout = {
    height: 70 + 26 * widest.length,
    x: { title: "Margin" },
    y: rowsNamed(widest.map((p) => p.product)),
  };
  return chart("The margin of each product's choice", [bars], layout);
}
