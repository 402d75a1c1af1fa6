"""The data sets of the accuracy benchmark: their cuts, what was known at each, and what came after.

Most files hold only the orders that finished inside their period, so the slow ones are missing towards the
end. The cuts therefore stop early: in a pair of files, they span 20 to 50% of the later file's releases.
"""

import hashlib
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache, cached_property, lru_cache
from math import ceil, inf
from pathlib import Path

import numpy as np
import polars as pl

from app.analysis.backtest import baselines
from app.analysis.backtest.cuts import PointInTimeData
from app.core.compilation import Floats
from app.discovery import Outcomes, outcomes_of
from app.formats import read_log
from app.process.log import Log
from app.process.model import Model
from app.process.snapshot import Snapshot, SnapshotOrder
from app.services.twins.context import learn_from
from benchmarks.companies.backlogs import STORIES, backlog_log
from benchmarks.data import data_folder, public_log, renamed
from benchmarks.peers import boosting

LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
BASELINES = ("history", "kaplan_meier", "boosting")


@dataclass(frozen=True)
class Protocol:
    files: str
    first_cut: str
    hours_apart: int
    cuts: int = 12
    is_real: bool = True
    is_held_out: bool = False
    """No constant was chosen on it."""
    is_table: bool = False
    """An order table tells which orders are open, and its new orders are predicted from the cut itself."""
    sample: int | None = None
    """Orders take minutes, so only this many of a cut's are quoted, each on the state that it met."""
    learns_once: bool = False
    """The model of the first cut serves at all of them."""


def _company(story: str, record: str, seed: int) -> Protocol:
    """Its log begins on 6 January 2025, so the first cut is in week 22. Seeds from 100 are held out."""
    files, is_held_out = f"{story}/{record}/{seed}", seed >= 100
    return Protocol(files, "2025-06-09T12", 137, is_real=False, is_held_out=is_held_out, learns_once=True)


PROTOCOLS = {
    "olist": Protocol("orders", "2017-06-05", 14 * 24, cuts=15, is_table=True),
    "bpic2012": Protocol("bpic2012", "2012-01-18T06", 35),
    "work-orders": Protocol("work-orders", "2023-01-02T06", 31),
    # Every incident ended in the first three weeks of May, and few came after the 4th.
    "incidents": Protocol("logs/incidents.xes.gz", "2012-05-02", 5),
    "production": Protocol("logs/production.xes.gz", "2012-01-30", 73),
    "sepsis": Protocol("formats/13_SEPSIS_1t_per_variant.xes.gz", "2014-04-01", 509),
    "permits": Protocol("formats/BPIC15_1.csv.gz", "2012-01-02", 60 * 24, is_held_out=True),
    "street-lights": Protocol("orders/street-lights.csv.gz", "2015-05-04", 16 * 24, is_table=True),
    "recycling-carts": Protocol(
        "orders/recycling-carts.csv.gz", "2015-05-04", 16 * 24, is_held_out=True, is_table=True
    ),
    "call-centre": Protocol("queues/call-centre.csv.gz", "1999-02-15T09", 25, is_held_out=True, sample=60),
    "purchasing": Protocol("logs/purchasing.csv.gz", "2011-03-01", 293, is_real=False),
    "order-handling": Protocol(
        "formats/interval_event_log.csv", "2015-04-01", 10 * 24, is_real=False, is_held_out=True
    ),
    "loan-stable": Protocol("loan-stable", "2025-02-02T10", 17, is_real=False),
    "loan-circadian": Protocol("loan-circadian", "2025-06-02T04", 58, is_real=False),
    **{
        f"{story}-{seed}": _company(story, record, seed)
        for seed, record in ((1, "both times"), (2, "ends"), (101, "both times"), (102, "ends"))
        for story in STORIES
    },
}


@dataclass(frozen=True)
class DataSet:
    """`log` and `actuals` hold the future too. A predictor gets `known`."""

    name: str
    protocol: Protocol
    log: Log
    actuals: Outcomes

    def cuts(self, count: int | None = None) -> list[datetime]:
        """All of them, or `count` that are spread evenly among them."""
        first, total = datetime.fromisoformat(self.protocol.first_cut).replace(tzinfo=UTC), self.protocol.cuts
        count = min(count or total, total)
        return [first + int((number + 0.5) * total / count) * self.step for number in range(count)]

    @property
    def step(self) -> timedelta:
        return timedelta(hours=self.protocol.hours_apart)

    @cached_property
    def known(self) -> PointInTimeData:
        @lru_cache(maxsize=1)
        def learned(cut: datetime) -> Model:
            return learn_from(self.log, self._snapshot_at(cut), cut, "UTC").model

        def model_at(cut: datetime) -> Model:
            return learned(self.cuts()[0] if self.protocol.learns_once else cut)

        return PointInTimeData(self.log.until, self._snapshot_at, model_at)

    def past(self, cut: datetime) -> Outcomes:
        """The outcomes as known at the cut."""
        open_ids = self.actuals.open_at(cut.timestamp())["order_id"].to_list()
        return outcomes_of(self.log.until(cut), as_of=cut, open_ids=open_ids)

    def arrivals(self, cut: datetime) -> pl.DataFrame:
        orders = self.actuals.released_between(cut.timestamp(), (cut + self.step).timestamp())
        return orders.gather_every(ceil(len(orders) / (self.protocol.sample or inf)) or 1)

    def questions(self, cut: datetime) -> pl.DataFrame:
        """A row for each order that is open at the cut, or comes before the next.

        It has `order_id`, `is_new`, `release`, the time `at` of the prediction, and in seconds from then
        what it `took`, how long it was `watched`, and what the company `promised`; also the `cut`, and the
        `backlog` of open orders at that time.
        """
        at = pl.col("at")
        open_ones = self.actuals.open_at(cut.timestamp()).with_columns(at=cut.timestamp(), is_new=False)
        rows = pl.concat([open_ones, self.arrivals(cut).with_columns(at="release", is_new=True)])
        own = self.log.orders.select("order_id", promised=pl.col("promised_at").dt.epoch("us") / 1e6)
        releases, ends = (self.actuals.orders[side].sort() for side in ("release", "end"))
        return rows.join(own, on="order_id", how="left", maintain_order="left").select(
            *("order_id", "is_new", "release", "at"),
            took=pl.col("end") - at,
            watched=pl.col("watched_until") - at,
            promised=pl.col("promised") - at,
            cut=cut,
            backlog=releases.search_sorted(rows["at"]).cast(int) - ends.search_sorted(rows["at"]),
        )

    def baselines(self, cut: datetime) -> pl.DataFrame:
        """The `questions`, with each baseline's seconds left at the `LEVELS`."""
        rows = self.questions(cut)
        ages, past = (rows["at"] - rows["release"]).to_numpy(), cache(lambda: self.past(cut))
        predictors: dict[str, Callable[[], Floats]] = {
            "history": lambda: baselines.from_lead_times(past(), ages, LEVELS),
            "kaplan_meier": lambda: baselines.from_kaplan_meier(past(), ages, LEVELS),
            "boosting": lambda: self.rival.predict(rows, cut, LEVELS, self.protocol.is_table),
        }
        for name, predictor in predictors.items():
            code = inspect.getsource(boosting if name == "boosting" else baselines)
            key = (code, self._fingerprint, cut, self.step, self.protocol.is_table, LEVELS.tolist())
            rows = rows.with_columns(**{name: cached(f"{self.name}-{name}", key, predictor)})
        return rows

    @cached_property
    def rival(self) -> boosting.Boosting:
        return boosting.Boosting(self.log, self.actuals)

    @cached_property
    def _fingerprint(self) -> list[int]:
        outcomes = self.actuals.orders.select("order_id", "release", "end", "watched_until")
        terms = self.log.orders.select("order_id", *boosting.TERMS)
        return [int(part.hash_rows().sum()) for part in (self.log.events, terms, outcomes)]

    def _snapshot_at(self, instant: datetime) -> Snapshot | None:
        if self.protocol.is_table:
            return None
        rows = self.actuals.open_at(instant.timestamp())["order_id", "release"].rows()
        orders = (SnapshotOrder(id=id, released_at=datetime.fromtimestamp(at, UTC)) for id, at in rows)
        return Snapshot(as_of=instant, orders=tuple(orders))


def data_set(name: str) -> DataSet:
    protocol = PROTOCOLS[name]
    if name == "olist":
        log = _olist(data_folder() / protocol.files)
    elif protocol.is_table:
        log = _service_requests(data_folder() / protocol.files)
    elif protocol.learns_once:
        story, record, seed = protocol.files.split("/")
        log = read_log(backlog_log(STORIES[story], record, int(seed)).write_csv().encode()).log
    elif "." in protocol.files:
        log = read_log(data_folder() / protocol.files).log
    else:
        earlier, later = (renamed(public_log(f"{name}-{part}"), part) for part in ("earlier", "later"))
        log = Log(pl.concat([earlier.events, later.events]), pl.concat([earlier.orders, later.orders]))
    assert log.newest
    knows_ends = protocol.is_table or protocol.learns_once
    actuals = outcomes_of(log, as_of=log.newest, open_ids=None if knows_ends else ())
    return DataSet(name, protocol, log, actuals)


def _olist(folder: Path) -> Log:
    """A row an order: its dates, region, postal prefix, first seller, items, price and freight."""
    orders, items, customers = (
        pl.read_csv(folder / f"olist-{part}.csv.gz", infer_schema=part == "items")
        for part in ("orders", "items", "customers")
    )
    totals = (
        items.sort("order_item_id")
        .group_by("order_id")
        .agg(pl.first("seller_id"), pl.col("price", "freight_value").sum().round(2), item_count=pl.len())
    )
    table = orders.join(customers, on="customer_id").join(totals, on="order_id").sort("order_id")
    return read_log(table.drop("order_status", "customer_id", "customer_city").write_csv().encode()).log


def _service_requests(path: Path) -> Log:
    """Without the two columns that tell the outcome. The city's target is its promise."""
    names = {"CASE_ENQUIRY_ID": "order_id", "OPEN_DT": "released_at", "TARGET_DT": "promised_at"}
    table = pl.read_csv(path, infer_schema=False).drop("OnTime_Status", "CASE_STATUS").rename(names)
    return read_log(table.write_csv().encode()).log


def cached(name: str, key: object, compute: Callable[[], Floats]) -> Floats:
    if not (folder := os.environ.get("ORDERTWIN_BENCHMARK_CACHE")):
        return compute()
    path = Path(folder) / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(draft := path.with_suffix(f".{os.getpid()}.npy"), compute())
        draft.replace(path)
    return np.asarray(np.load(path))
