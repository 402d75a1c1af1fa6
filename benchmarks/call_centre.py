"""A real queue: the twin of a call centre, learned from half of February 1999 and tried on the rest.

The hourly rank correlation compares real mean waits with those of the real arrivals, replayed in the model:
for the learned half with the head counts that there were, and for the later half with the usual roster.
Every 40th later call, and every fourth that found four or more waiting, gets nine deciles on the state that
it met. The rival is the accuracy benchmark's boosting.
"""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import polars as pl

from app.analysis import ForecastRequest, forecast, learn
from app.analysis.backtest.cuts import BacktestCut
from app.analysis.backtest.scores import Actuals
from app.core.fields import HOUR, WEEK
from app.core.statistics import rank_correlation
from app.discovery import live_state
from app.process.log import Log, as_released
from app.process.model import UNLIMITED, Model
from app.process.orders import Order
from app.process.state import OpenOrder, State
from app.simulation import Scenario, replicate, set_up
from benchmarks import Figures
from benchmarks.cuts import LEVELS, data_set

_CUT = datetime(1999, 2, 15, tzinfo=UTC)
_EVERY, _CROWD, _FEWEST_CALLS = 40, 4, 10


def run() -> Figures:
    data = data_set("call-centre")
    found = learn(data.log, as_of=_CUT)
    model, state = found.model, live_state(found.model, data.log, as_of=_CUT)
    starts = data.log.events.filter(activity="Call").select(
        "order_id", start=pl.col("started_at").dt.epoch("s")
    )
    calls = data.actuals.orders.join(starts, on="order_id").sort("release", "order_id")
    ahead = np.arange(len(calls)) - np.sort(calls["start"]).searchsorted(calls["release"], "right")
    calls = calls.with_columns(waiting=ahead)
    earlier, later = (calls.filter((pl.col("release") > _CUT.timestamp()) == side) for side in (False, True))
    assert found.as_attended
    first = datetime.fromtimestamp(earlier["release"][0], UTC)
    figures: Figures = {
        "capacity": model.capacities["Call"].basis,
        "load": model.capacities["Call"].load,
        "correlation_as_attended": _hourly_correlation(
            found.as_attended.phases(model, first), earlier, data.log
        ),
        "correlation_usual_roster": _hourly_correlation({_CUT: model}, later, data.log),
    }
    for factor in (1, 3):
        request = {"horizon": WEEK, "replications": 20, "changes": [{"type": "demand", "factor": factor}]}
        lead_time = forecast(model, state, ForecastRequest.model_validate(request)).lead_time_seconds
        figures[f"mean_seconds_at_{factor}_times_the_calls"] = lead_time.mean if lead_time else None

    twin = BacktestCut(replace(data.known, model_at=lambda _: model), _CUT, LEVELS[:9], seed=0)
    crowded = later.filter(pl.col("waiting") >= _CROWD)
    for name, sample in (("all", later.gather_every(_EVERY)), ("crowded", crowded.gather_every(4))):
        rows = sample.with_columns(at="release", is_new=True)
        dates = {
            "twin": pl.concat(twin.new_orders(sample, len(sample), 200))["twin"].to_numpy(),
            "boosting": data.rival.predict(rows, _CUT, LEVELS[:9], False),
            "history": np.tile(np.quantile(earlier["end"] - earlier["release"], LEVELS[:9]), (len(rows), 1)),
        }
        truth = Actuals((rows["end"] - rows["release"]).to_numpy(), np.full(len(rows), np.inf))
        figures[f"{name}_calls"] = len(rows)
        figures |= {
            f"{name}_{by}_loss": float(truth.losses(own, LEVELS[:9]).mean()) for by, own in dates.items()
        }
        figures[f"{name}_kept_90"] = truth.coverage(dates["twin"])[-1]
    return figures


def _hourly_correlation(phases: dict[datetime, Model], calls: pl.DataFrame, log: Log) -> float:
    (start, model), *changes = phases.items()
    state = State(start, tuple(OpenOrder(Order(**terms)) for terms in as_released(calls, log.orders)))
    scenario = Scenario(
        model, state, 3 * WEEK, 0, dict(changes), watch=calls["order_id"].to_list(), arrivals_until=-1
    )
    plenty = tuple(agent.model_copy(update={"count": UNLIMITED, "calendar": None}) for agent in model.agents)
    unhindered = replace(scenario, model=model.replace(agents=plenty), later_models={})
    waits = np.subtract(*(replicate(set_up(each), range(20)).completions for each in (scenario, unhindered)))
    hours = (
        calls.with_columns(simulated=waits.mean(axis=0))
        .group_by(pl.col("release") // HOUR)
        .agg(pl.len(), pl.mean("simulated"), real=(pl.col("start") - pl.col("release")).mean())
        .filter(pl.col("len") >= _FEWEST_CALLS)
    )
    return rank_correlation(hours["simulated"].to_numpy(), hours["real"].to_numpy())
