"""The parts of the `quote` benchmark that use the real data sets, each cut in mid-log.

Learning the models takes about two minutes. With `ORDERTWIN_BENCHMARK_CACHE` they are kept in that folder;
delete them there when discovery has changed.
"""

import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from math import sqrt
from pathlib import Path
from statistics import median
from typing import Any

import polars as pl

from app.analysis import QuoteRequest, quote
from app.analysis.promises.answers import NEW_ORDER, scenario_with
from app.analysis.sampling.samples import Sampling, sample_completions
from app.core.fields import HOUR
from app.core.statistics import quantiles_of
from app.discovery import live_state
from app.discovery.state.placement import StateBuilder
from app.formats import write_events_csv
from app.process.log import LAST_SEEN, Log
from app.process.model import UNLIMITED, Model
from app.process.orders import OrderTerms
from app.process.snapshot import Snapshot
from app.services.backend import Backend
from benchmarks import Figures
from benchmarks.cuts import PROTOCOLS, data_set
from benchmarks.serving import Served, serving
from benchmarks.stocking import await_closures, milliseconds, new_instant, past_events, stock

NAMES = tuple(name for name, protocol in PROTOCOLS.items() if protocol.is_real)
_FINISHED_ORDERS, _TRIALS, _REPLICATIONS = 2000, 9, 1000
_CLIENTS, _SECONDS, _EVENTS_A_SECOND = 16, 4, 2


@dataclass(frozen=True)
class RealTwin:
    name: str
    model: Model
    cut: datetime
    log: Log
    """Until the cut: the open orders, and as many finished ones as a quote reads."""
    open_ids: list[str]
    snapshot: Snapshot | None
    events: Iterator[dict[str, Any]]
    """Those after the cut, as they would be posted."""

    @property
    def open_log(self) -> Log:
        return _of_orders(self.log, self.open_ids)


def cut_in_mid_log(name: str) -> RealTwin:
    data = data_set(name)
    (cut,) = data.cuts(1)
    folder = os.environ.get("ORDERTWIN_BENCHMARK_CACHE")
    path = Path(folder or "") / f"{name}-model-{cut:%Y%m%d%H}.json"
    model = (
        Model.model_validate_json(path.read_bytes()) if folder and path.exists() else data.known.model_at(cut)
    )
    if folder and not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(model.model_dump_json(), encoding="utf-8")
    open_ids = data.actuals.open_at(cut.timestamp())["order_id"].to_list()
    finished = data.actuals.orders.filter(pl.col("end") <= cut.timestamp()).sort("end").tail(_FINISHED_ORDERS)
    log = _of_orders(data.known.log_at(cut), [*open_ids, *finished["order_id"]])
    later = (
        data.log.events.filter(LAST_SEEN.gt(cut)).sort(LAST_SEEN, "order_id").drop("attributes").head(1000)
    )
    events = (
        {field: value.isoformat() if isinstance(value, datetime) else value for field, value in row.items()}
        for row in later.iter_rows(named=True)
    )
    return RealTwin(name, model, cut, log, open_ids, data.known.snapshot_at(cut), events)


def _of_orders(log: Log, ids: list[str]) -> Log:
    return Log(
        *(table.filter(pl.col("order_id").is_in(ids)) for table in (log.events, log.orders, log.stopped))
    )


def through_http(twins: Sequence[RealTwin], *, latency: bool, throughput: bool) -> Figures:
    with serving() as served, closing(Backend(served.service.settings)) as backend:
        stock(served, "demo", past_events(), open_orders=30)
        for twin in twins:
            _load(served, twin)
        await_closures(backend)
        served.job("demo", "quotes")
        demo = median(
            milliseconds(lambda: served.job("demo", "quotes", json=new_instant())) for _ in range(_TRIALS)
        )
        figures: Figures = {"demo_ms": demo}
        for twin in twins:
            figures[f"{twin.name}_open_orders"] = len(twin.open_ids)
            figures[f"{twin.name}_first_ms"] = _after_an_event(served, twin)
            if latency:
                usual = median(_after_an_event(served, twin) for _ in range(_TRIALS))
                figures |= {f"{twin.name}_ms": usual, f"{twin.name}_times_demo": usual / demo}
                figures[f"{twin.name}_ms_at_a_new_instant"] = _at_new_instants(served, twin)
            if throughput:
                figures[f"{twin.name}_quotes_a_second"] = _throughput(served, twin)
    return figures


def _load(served: Served, twin: RealTwin) -> None:
    base = f"/v1/twins/{twin.name}"
    served.client.put(base, json={"clock": "replay"}).raise_for_status()
    served.job(twin.name, "imports", content=write_events_csv(twin.log))
    served.client.put(f"{base}/model", json=twin.model.model_dump(mode="json")).raise_for_status()
    if twin.snapshot:
        served.client.post(f"{base}/snapshots", json=twin.snapshot.model_dump(mode="json")).raise_for_status()


def _post_event(served: Served, twin: RealTwin) -> None:
    served.client.post(
        f"/v1/twins/{twin.name}/events", json={"events": [next(twin.events)]}
    ).raise_for_status()


def _after_an_event(served: Served, twin: RealTwin) -> float:
    _post_event(served, twin)
    return milliseconds(lambda: served.job(twin.name, "quotes"))


def _at_new_instants(served: Served, twin: RealTwin) -> float:
    """As on a live twin between events."""
    newest = datetime.fromisoformat(served.client.get(f"/v1/twins/{twin.name}").json()["newest_data_at"])
    bodies = ({"as_of": (newest + timedelta(seconds=n + 1)).isoformat()} for n in range(_TRIALS))
    return median(milliseconds(partial(served.job, twin.name, "quotes", json=body)) for body in bodies)


def _throughput(served: Served, twin: RealTwin) -> float:
    began = time.perf_counter()

    def client(number: int) -> int:
        done = 0
        while time.perf_counter() < began + _SECONDS:
            served.job(twin.name, "quotes", json={"order": {"profit": 100 + number + _CLIENTS * done}})
            done += 1
        return done

    with ThreadPoolExecutor(_CLIENTS) as pool:
        clients = [pool.submit(client, number) for number in range(_CLIENTS)]
        while not all(each.done() for each in clients):
            _post_event(served, twin)
            wait(clients, timeout=1 / _EVENTS_A_SECOND)
    return sum(each.result() for each in clients) / (time.perf_counter() - began)


def agreement(twin: RealTwin) -> Figures:
    """Of the simulation's own dates, since a predictor would hide part of any difference."""
    state = live_state(twin.model, twin.open_log, as_of=twin.cut, snapshot=twin.snapshot)
    scenario = scenario_with({NEW_ORDER: OrderTerms()}, twin.model, state, QuoteRequest(), None, None)
    default = sample_completions(scenario, Sampling(_REPLICATIONS))
    exact = sample_completions(scenario, Sampling(_REPLICATIONS, "exact")).completions[:, 0]
    times = default.completions[:, 0]
    way = "unaffected" if default.is_unaffected else "shared futures" if default.approximate else "exact"
    figures: Figures = {f"{twin.name}_method": way}
    for level in (0.5, 0.9):
        (date,), (true,), name = (
            quantiles_of(times, [level]),
            quantiles_of(exact, [level]),
            f"{twin.name}_p{level * 100:.0f}",
        )
        gap = (times <= date + 1).mean() - (exact <= date + 1).mean()
        figures |= {f"{name}_hours": float(date / HOUR), f"{name}_exact_hours": float(true / HOUR)}
        figures[f"{name}_standard_errors"] = float(gap / sqrt(level * (1 - level) / _REPLICATIONS))
    return figures


def scaling(twin: RealTwin) -> Figures:
    once, tenfold = _cpu_seconds(twin, 1), _cpu_seconds(twin, 10)
    return {f"{twin.name}_cpu_ms": 1000 * once, f"{twin.name}_ten_times_ratio": tenfold / once}


def _cpu_seconds(twin: RealTwin, factor: int) -> float:
    """Without the predictor, which an edited model does not use."""
    model, own, snapshot = twin.model, twin.open_log, twin.snapshot
    agents = (
        agent.model_copy(update={"count": min(agent.count * factor, UNLIMITED)}) for agent in model.agents
    )
    arrivals = model.arrivals and model.arrivals.replace(demand_factor=factor)
    model = model.replace(agents=tuple(agents), arrivals=arrivals, predictor=None)
    events, orders = (
        pl.concat(table.with_columns(pl.col("order_id") + f"/{n}") for n in range(factor))
        for table in (own.events, own.orders)
    )
    if snapshot:
        listed = (o.model_copy(update={"id": f"{o.id}/{n}"}) for n in range(factor) for o in snapshot.orders)
        snapshot = snapshot.model_copy(update={"orders": tuple(listed)})
    builder, seconds = StateBuilder(model), []
    for trial in range(4):
        began = time.process_time()
        state = builder.state(Log(events, orders), twin.cut + timedelta(seconds=trial), snapshot, "UTC")
        quote(model, state, QuoteRequest())
        seconds.append(time.process_time() - began)
    return median(seconds[1:])
