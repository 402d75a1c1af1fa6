"""Turns the milestones of an order table's rows into each order's events."""

import numpy as np
import polars as pl

from app.core.errors import InvalidInput
from app.core.fields import LONGEST_NAME
from app.formats.shapes.milestones import Milestones, Precedence
from app.formats.tables.typed import Table
from app.process.endings import CANCELLING_ACTIVITY, declare_ending
from app.process.log import EVENT_SCHEMA, INSTANT

CANCELLED = "Cancelled"
"""The activity of a cancellation that only a status reports."""

_ORDERS_AT_ONCE = 50_000
_RARELY = 0.2
"""Two milestones that change places in more of the orders than this have no fixed order."""


class Timelines:
    """`orders` has a row for each order, and a column for each milestone, named by its number."""

    def __init__(
        self, table: Table, times: pl.DataFrame, milestones: Milestones, cancelled: pl.Series, is_named: bool
    ) -> None:
        self._table, self._headers = table, milestones.steps
        self._steps = [str(number) for number in range(len(milestones.steps))]
        dated = times[milestones.cancellation] if milestones.cancellation else pl.lit(None, INSTANT)
        self.orders = (
            table.rows.select("order_id", "line")
            .with_columns(
                times[header].alias(step) for step, header in zip(self._steps, self._headers, strict=True)
            )
            .with_columns(cancelled_at=dated)
            .with_columns(cancelled=pl.lit(cancelled) | pl.col("cancelled_at").is_not_null())
            .with_row_index()
        )
        self.has_lines = self.orders["order_id"].n_unique() < self.orders.height
        if self.has_lines:
            self._gather_lines()
        self._leave_out_unplaced()
        self._straighten(is_named)
        self.orders = self.orders.with_columns(
            pl.col("cancelled") & pl.col(self._steps[-1]).is_null(), begun_at=pl.min_horizontal(self._steps)
        )
        is_needed = milestones.cancellation or self.orders["cancelled"].any()
        self.cancellation = (milestones.cancellation or CANCELLED) if is_needed else None
        self._warn(
            pl.col("cancelled") & pl.col("cancelled_at").is_null(),
            "Orders whose status says cancelled, with no date for it",
            "Each counts as cancelled at its last milestone.",
        )

    def events(self, attributes: pl.Series) -> pl.DataFrame:
        """Order by order, in the milestones' order. An order's last event gets its row's `attributes`."""
        names = [name[:LONGEST_NAME] for name in (*self._headers, self.cancellation or CANCELLED)]
        parts = [
            self._events_of(part, names, attributes) for part in self.orders.iter_slices(_ORDERS_AT_ONCE)
        ]
        # A literal column takes no memory.
        events = pl.concat(parts).with_columns(
            agent=pl.lit(None, pl.String), started_at=pl.lit(None, INSTANT)
        )
        return events.select(*EVENT_SCHEMA)

    def holds(self, order_ids: pl.Series) -> pl.DataFrame:
        """As `Log.stopped`: those of the orders that have not ended, on hold since their last milestone."""
        has_ended = pl.col("cancelled") | pl.col(self._steps[-1]).is_not_null()
        held = self.orders.filter(pl.col("order_id").is_in(order_ids.implode()), ~has_ended)
        return held.select("order_id", status=pl.lit("on_hold"), since=pl.max_horizontal(self._steps))

    def _events_of(self, orders: pl.DataFrame, names: list[str], attributes: pl.Series) -> pl.DataFrame:
        ended = pl.when("cancelled").then(pl.max_horizontal("cancelled_at", *self._steps))
        instants = orders.select(*self._steps, ended=ended)
        count, width = instants.shape
        # Indexes into the columns laid end to end: sorting millions of events would take far longer.
        place = pl.int_range(count * width, dtype=pl.UInt32, eager=True)
        at = pl.concat(instants.get_columns()).gather(place % width * count + place // width)
        place = place.filter(at.is_not_null())
        order = place // width
        is_last = order.ne_missing(order.shift(-1))
        events = pl.DataFrame(
            {
                "order_id": orders["order_id"].gather(order),
                "activity": pl.Series(names).gather(place % width),
                "completed_at": at.drop_nulls(),
                "attributes": attributes.gather(orders["index"].gather(order).set(~is_last, None)),
            }
        )
        events = declare_ending(events, names[-2])
        return declare_ending(events, names[-1], CANCELLING_ACTIVITY) if self.cancellation else events

    def _gather_lines(self) -> None:
        """An order begins with its first line, and reaches a later milestone with its last."""
        rows = self.orders.filter(~pl.col("cancelled") | pl.col("cancelled").all().over("order_id"))
        reached = []
        for number, step in enumerate(self._steps[1:] or self._steps, len(self._steps) > 1):
            passed = pl.any_horizontal(pl.col(self._steps[number:]).is_not_null())
            is_line = pl.any_horizontal(pl.col(self._steps).is_not_null())
            by_all = (passed | ~is_line).all()
            reached.append(pl.when(by_all).then(pl.col(step).max()).alias(step))
        first = [pl.col("0").min()] if len(self._steps) > 1 else []
        own = pl.col("index", "line", "cancelled").first(), pl.col("cancelled_at").max()
        self.orders = rows.group_by("order_id", maintain_order=True).agg(*own, *first, *reached)

    def _leave_out_unplaced(self) -> None:
        """An order whose first date lies late in the process would seem to have taken no time."""
        offsets = self.orders.select((pl.col(self._steps) - pl.col("0")).dt.total_seconds().median()).row(0)
        early = [s for s, t in zip(self._steps, offsets, strict=True) if (t or 0) <= (offsets[-1] or 0) / 2]
        unplaced = pl.all_horizontal(pl.col(early or self._steps).is_null())
        self._warn(
            unplaced,
            f"Orders with no date for {self._headers[0]!r} or a step soon after it",
            "They are left out, since their lead time is unknown.",
        )
        self.left_out = self.orders.select(pl.col("order_id").filter(unplaced)).to_series()
        self.orders = self.orders.filter(~unplaced) if len(self.left_out) else self.orders
        if self.orders.is_empty():
            raise InvalidInput(f"no order has a date in column {self._headers[0]!r}; export it again")

    def _straighten(self, is_named: bool) -> None:
        """Moves the few dates that run backwards, so that they do not look like parallel branches."""
        precedence = Precedence(self.orders.select(self._steps), self._table.timezone)
        backwards = np.zeros(self.orders.height, bool)
        before: dict[str, list[str]] = {}
        for number, step in enumerate(self._steps):
            wrong = precedence.after(number)[:number]
            allowed = np.maximum(1, _RARELY * precedence.shared_rows(number)[:number])
            is_fixed = is_named | (np.arange(number) == 0) | (wrong.sum(axis=1) <= allowed)
            before[step] = [self._steps[earlier] for earlier in np.flatnonzero(is_fixed)]
            backwards |= wrong[is_fixed].any(axis=0)
        del precedence
        self._warn(
            pl.lit(pl.Series(backwards)),
            "Orders whose dates run backwards",
            "Such a date is moved to that of the step next to it.",
        )
        # The first and the last date make the lead time, so those between them give way.
        last = self._steps[-1]
        for step in before[last][1:]:
            is_beyond = pl.col(step) > pl.col(last)
            self.orders = self.orders.with_columns(pl.when(is_beyond).then(last).otherwise(step).alias(step))
        for step in self._steps[1:]:
            moved = pl.when(pl.col(step).is_not_null()).then(pl.max_horizontal(step, *before[step]))
            self.orders = self.orders.with_columns(moved.alias(step))

    def _warn(self, condition: pl.Expr, what: str, consequence: str) -> None:
        found = self.orders.select("order_id", "line", is_so=condition).filter("is_so")
        if found.height:
            order, line, _ = found.row(0)
            place = f"{self._table.sheet.unit} {line}"
            self._table.warnings.append(
                f"{what}: {found.height:,}, such as {order!r} on {place}. {consequence}"
            )
