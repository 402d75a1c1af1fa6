"""What a workshop's log shows, and what really follows a change, a new order or a plan."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from benchmarks.companies.floor import Floor, arrivals
from benchmarks.companies.simulator import WEEK, Array
from benchmarks.companies.truth import MEASURED_WEEKS, MONDAY, MORE_DEMAND, WARM_UP_WEEKS
from benchmarks.companies.workshops import MAKE, NEVER, STEPS, Member, Rule, Workshop

LOGGED_WEEKS = 30
_DEMAND_AFTERWARDS = (1.0, 1.0, 1.4, 1.3, 1.0, 1.0)  # by week, so that some questions meet a backlog
_RUNS, _SEED_OF_LOG = 200, 300
_COMPETING_WEEKS = 3  # for so long, later orders go on coming
_AFFECTED = 72.0  # the orders that come so soon after a plan count towards its result


def instant(hours: float) -> datetime:
    return MONDAY + timedelta(seconds=round(hours * 3600))


def logged(shop: Workshop) -> Floor:
    """The floor when the log is exported."""
    floor = Floor.empty(shop, _SEED_OF_LOG).with_orders(arrivals(shop, 0, LOGGED_WEEKS * WEEK, _SEED_OF_LOG))
    return floor.run(LOGGED_WEEKS * WEEK)


def afterwards(shop: Workshop) -> Iterator[Floor]:
    """The floor on a morning of each later week. With dates alone, that is before the day's first event."""
    floor = logged(shop)
    for week, demand in enumerate(_DEMAND_AFTERWARDS):
        until = (LOGGED_WEEKS + week + 1) * WEEK + week % 3 * 24 + (8 if shop.record == "dates" else 10)
        floor = floor.with_orders(arrivals(shop, floor.now, until, _SEED_OF_LOG, demand)).run(until)
        yield floor


def events_of(floor: Floor) -> pl.DataFrame:
    """As the workshop records them. Order `n` is `n`, and person `n` is `person n`."""
    orders, record = floor.orders, floor.shop.record

    def instants(hours: Array) -> pl.Expr:
        hours = np.where(hours < np.inf, hours, np.nan)
        seconds = pl.Series(
            np.round((hours // 24 * 24 if record == "dates" else hours) * 3600), nan_to_null=True
        )
        return pl.lit(MONDAY) + pl.duration(seconds=pl.lit(seconds.cast(pl.Int64)))

    def rows(activity: str, person: Array | None, start: Array, end: Array) -> pl.DataFrame:
        return pl.select(
            order_id=pl.int_range(len(orders)).cast(pl.String),
            activity=pl.lit(activity),
            agent=pl.lit(None, pl.String) if person is None else pl.format("person {}", pl.Series(person)),
            started_at=pl.when(record == "both times").then(instants(start)),
            completed_at=instants(end),
        )

    steps = (
        rows(name, *(orders[f][:, n] for f in ("person", "start", "end"))) for n, name in enumerate(STEPS)
    )
    events = pl.concat([rows("Receive", None, orders["release"], orders["release"]), *steps])
    return events.filter(pl.coalesce("started_at", "completed_at").is_not_null())


def terms_of(order: Array) -> tuple[datetime, dict[str, str | int]]:
    """The due date and the attributes."""
    return instant(float(order["due"]) - 1 / 3600), {
        "Priority": "Rush" if order["rush"] else "Normal",
        "Article": "ABCDEFGH"[order["product"]],
        "Pieces": int(order["quantity"]),
        "Region": f"region {order['region']}",
    }


def true_effects(shop: Workshop) -> Array:
    """What more demand, one more maker and one fewer add to the mean lead time, as `truth.true_effects`.

    The staff is that at the end of the log.
    """
    staff = tuple(Member(member.step) for member in shop.staff if member.leaves == NEVER)
    begin, end = WARM_UP_WEEKS * WEEK, (WARM_UP_WEEKS + MEASURED_WEEKS) * WEEK
    variants = [
        (staff, 1.0),
        (staff, MORE_DEMAND),
        ((*staff, Member(MAKE, joins=WARM_UP_WEEKS)), 1.0),
        ((Member(MAKE, leaves=WARM_UP_WEEKS), *staff[1:]), 1.0),
    ]

    def lead_time(people: tuple[Member, ...], demand: float, seed: int) -> float:
        floor = Floor.empty(replace(shop, staff=people), seed).with_orders(arrivals(shop, 0, begin, seed))
        orders = (
            floor.with_orders(arrivals(shop, begin, end + _COMPETING_WEEKS * WEEK, seed, demand)).run().orders
        )
        counted = orders[(orders["release"] >= begin) & (orders["release"] < end)]
        return float((counted["end"][:, -1] - counted["release"]).mean())

    means = np.array([np.mean([lead_time(*variant, seed) for seed in range(_RUNS)]) for variant in variants])
    return np.asarray(means[1:] - means[0])


def _futures(floor: Floor, rule: Rule | None = None) -> Iterator[Array]:
    floor, until = floor.only_open(), floor.now + _COMPETING_WEEKS * WEEK
    for seed in range(_RUNS):
        yield (
            floor.redrawn(seed)
            .with_orders(arrivals(floor.shop, floor.now, until, seed))
            .run(rule=rule)
            .orders
        )


def true_ends(floor: Floor, orders: Array) -> Array:
    """By run and order, when these orders would be done if they all came now."""
    first = len(floor.only_open().orders)
    return np.array(
        [run["end"][first : first + len(orders), -1] for run in _futures(floor.with_orders(orders))]
    )


def on_time_share(floor: Floor, rule: Rule | None = None) -> float:
    """Of the open orders and those of the next three days, which a plan must not push aside."""
    counted = np.concatenate([run[run["release"] < floor.now + _AFFECTED] for run in _futures(floor, rule)])
    return float((counted["end"][:, -1] <= counted["due"]).mean())
