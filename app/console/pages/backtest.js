// Would the twin's promises have been kept?
import { put } from "../parts/dom.js";
import { button } from "../parts/forms.js";
import { answer, askedOrLatest, remember } from "../parts/jobs.js";
import { aside, card, empty, heading, lead, notes, stack, stat, stats, table } from "../parts/layout.js";
import { count, duration, percent } from "../parts/words.js";

const PREDICTORS = {
  twin: "The twin",
  raw: "Its simulation alone",
  history: "Past lead times",
  kaplan_meier: "Recent orders, open ones too",
};

export default async function ({ root, params, api }) {
  const result = stack(empty("No backtest yet", "It learns the twin anew at past dates, so it takes a while."));
  const show = (job) => put(result, answer(api, job, "Replaying the past", scored));
  const run = async () => show(remember(api, "backtest", await api.post("backtests", {})));
  const purpose = "The dates that the twin would have given in the past, against what happened.";
  root.append(heading("Backtest", purpose, button("Run a backtest", run, "primary")), result);
  const job = await askedOrLatest(api, params, "backtest");
  if (job) show(job);
}

function scored({ verdict, warnings, quantiles, new_orders, open_orders, own_promise }) {
  return [
    card("Verdict", null, lead(verdict), notes(warnings)),
    own_promise && ownPromise(own_promise),
    new_orders && scores("new order", new_orders, quantiles),
    open_orders && scores("open order", open_orders, quantiles),
  ];
}

function ownPromise({ orders, kept, mean_seconds: own, twin_mean_seconds: twin }) {
  const gap = twin != null && `${duration(Math.abs(own - twin))} ${twin < own ? "sooner" : "later"}`;
  return card(
    "Against your own promises",
    null,
    stats(
      stat("Yours were kept", percent(kept), `of ${count(orders, "order")}`),
      stat("You promised", duration(own), "on average"),
      gap && stat("The twin would promise", duration(twin), `kept as often, and ${gap}`),
    ),
    aside("The twin's dates are all scaled by one factor, found in hindsight, until as many are kept."),
  );
}

function scores(kind, found, quantiles) {
  const highest = quantiles.indexOf(Math.max(...quantiles));
  return card(
    count(found.orders, kind),
    null,
    table(Object.keys(PREDICTORS), {
      Predictor: (name) => PREDICTORS[name],
      "#Pinball loss": (name) => duration(found[name].pinball_loss_seconds),
      "#Error of the median": (name) => duration(found[name].median_error_seconds),
      [`#${percent(quantiles[highest])} dates kept`]: (name) => percent(found[name].coverage[highest]),
    }),
  );
}
