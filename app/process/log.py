"""The event log: a table of events and a table of orders, in Polars."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, Self

import polars as pl
from pydantic import model_validator
from pydantic_core import to_json

from app.core.fields import Document, Instant, Name
from app.process.orders import OrderTerms

INSTANT = pl.Datetime("us", "UTC")

EVENT_SCHEMA = pl.Schema(
    {
        "order_id": pl.String(),
        "activity": pl.String(),
        "agent": pl.String(),
        "started_at": INSTANT,
        "completed_at": INSTANT,
        "attributes": pl.String(),  # the source's other columns, as a JSON object of strings
    }
)

ORDER_SCHEMA = pl.Schema(
    {
        "order_id": pl.String(),
        "released_at": INSTANT,
        "class": pl.String(),
        "customer": pl.String(),
        "segment": pl.String(),
        "earliest_at": INSTANT,
        "due_at": INSTANT,
        "lost_at": INSTANT,
        "profit": pl.String(),  # JSON: a number or a curve
        "attributes": pl.String(),  # JSON: an object of text, numbers and booleans
        "lines": pl.String(),  # JSON: a list of `OrderLine`
        "promised_at": INSTANT,
    }
)

STOPPED_SCHEMA = pl.Schema({"order_id": pl.String(), "status": pl.String(), "since": INSTANT})

EVENTS_FOR_STRAYS = 60
"""How many of the newest events tell whether some are strays. Up to a third of them can be."""
_STRAY_GAP = timedelta(days=5 * 365)
_JSON_TERMS = ("profit", "attributes", "lines")

FIRST_SEEN = pl.coalesce("started_at", "completed_at")
LAST_SEEN = pl.coalesce("completed_at", "started_at")


class Event(Document):
    """One activity of one order."""

    order_id: Name
    activity: Name
    agent: Name | None = None
    started_at: Instant | None = None
    """Null where the source has none."""
    completed_at: Instant | None = None
    """Null while it runs."""
    attributes: dict[Name, Name] | None = None

    @model_validator(mode="after")
    def _has_a_time(self) -> Self:
        if self.started_at is None and self.completed_at is None:
            raise ValueError("an event needs started_at, completed_at or both")
        if self.started_at and self.completed_at and self.completed_at < self.started_at:
            raise ValueError("completed_at lies before started_at")
        return self


@dataclass(frozen=True)
class Log:
    """An event log, with `EVENT_SCHEMA` and `ORDER_SCHEMA` as its columns.

    Rows are in no particular order, except that an order's events of one instant are as the source had them.
    `orders` need not list every order, and only its id is never null; the columns that it lacks are added.
    """

    events: pl.DataFrame = field(default_factory=EVENT_SCHEMA.to_frame)
    orders: pl.DataFrame = field(default_factory=ORDER_SCHEMA.to_frame)
    stopped: pl.DataFrame = field(default_factory=STOPPED_SCHEMA.to_frame)
    """The orders that are `on_hold` or `cancelled`. They take no capacity, and have not finished."""

    def __post_init__(self) -> None:
        if missing := [name for name in ORDER_SCHEMA if name not in self.orders.columns]:
            filled = self.orders.with_columns(pl.lit(None, ORDER_SCHEMA[n]).alias(n) for n in missing)
            object.__setattr__(self, "orders", filled.select(*ORDER_SCHEMA, pl.exclude(*ORDER_SCHEMA)))

    @property
    def newest(self) -> datetime | None:
        newest: datetime | None = self.events.select(LAST_SEEN.max()).item()
        return newest

    @property
    def strays(self) -> pl.DataFrame:
        """`order_id` and `at` of a few events that lie years after all others, as a mistyped year does."""
        newest = self.events.select("order_id", at=LAST_SEEN).top_k(EVENTS_FOR_STRAYS, by="at")
        newest = newest.sort("at", "order_id", descending=True)
        gaps = (-newest["at"].diff() > _STRAY_GAP).arg_true()
        return newest.head(max((count for count in gaps if 3 * count <= len(newest)), default=0)).reverse()

    @property
    def present(self) -> datetime | None:
        """The newest instant that is not a stray's."""
        if (strays := self.strays).is_empty():
            return self.newest
        instants = pl.concat([self.events["started_at"], self.events["completed_at"]])
        present: datetime = instants.filter(instants < strays["at"][0] - _STRAY_GAP).sort()[-1]
        return present

    def until(self, as_of: datetime) -> "Log":
        """The log as it stood at `as_of`: what ended later is still running, what began later is absent."""
        events = self.events.filter(FIRST_SEEN.le(as_of)).with_columns(
            pl.when(pl.col("completed_at") <= as_of).then("completed_at").alias("completed_at")
        )
        has_begun = pl.col("order_id").is_in(events["order_id"].implode())
        orders = self.orders.filter((pl.col("released_at") <= as_of) | has_begun)
        return Log(events, orders, self.stopped.filter(pl.col("since") <= as_of))


def stray_warning(order_id: str, at: datetime) -> str:
    return (
        f"An event of order {order_id!r} is dated {at:%Y-%m-%d}, years after the others, so it does not "
        "count as the present. Correct its date, or ask with as_of."
    )


def order_table(orders: Iterable[OrderTerms]) -> pl.DataFrame:
    """The orders as a table with `ORDER_SCHEMA`."""
    rows = [
        (
            *(order.id, order.released_at, order.order_class, order.customer, order.segment),
            *(order.earliest_at, order.due_at, order.lost_at, _profit_json(order)),
            *(_json(order.attributes), _json(order.lines), order.promised_at),
        )
        for order in orders
    ]
    return pl.DataFrame(rows, ORDER_SCHEMA, orient="row")


def terms_in(row: Mapping[str, Any]) -> dict[str, Any]:
    """A row of the order table as keyword arguments of `OrderTerms`, without its id and its nulls."""
    known = {name: value for name, value in row.items() if value and name != "order_id"}
    return known | {name: json.loads(known[name]) for name in _JSON_TERMS if name in known}


def as_released(orders: pl.DataFrame, terms: pl.DataFrame) -> Iterator[dict[str, Any]]:
    """Keyword arguments of `Order` for each `order_id` and its `release`, in seconds since 1970.

    They lack `earliest_at`: a log shows when the work ended, and not a delivery that waited for its date.
    """
    known = terms.drop("released_at", "earliest_at").unique("order_id")
    rows = orders.select("order_id", "release").join(known, on="order_id", how="left", maintain_order="left")
    for row in rows.iter_rows(named=True):
        released_at = datetime.fromtimestamp(row.pop("release"), UTC)
        yield {"id": row["order_id"], "released_at": released_at, **terms_in(row)}


def _json(value: object) -> str | None:
    return to_json(value, exclude_none=True).decode() if value else None


def _profit_json(order: OrderTerms) -> str | None:
    if isinstance(order.profit, Document):
        return order.profit.model_dump_json(exclude_none=True)
    return None if order.profit is None else repr(order.profit)
