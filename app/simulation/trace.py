"""The trace of one replication, and its conversion to an event log."""

from dataclasses import dataclass
from math import inf

import numpy as np
import polars as pl

from app.core.compilation import Row, Rows
from app.process.log import EVENT_SCHEMA, INSTANT, Log, order_table
from app.process.orders import Order, ProfitCurve
from app.simulation.setup import Setup
from app.simulation.tables import DONE, UNFINISHED


@dataclass(frozen=True)
class Trace:
    """One replication in full: each stay of an order at a node, each order's exit, and the totals.

    `stays` and `exits` are in no particular order. Orders still open at the end exit as `UNFINISHED`.
    """

    setup: Setup
    stays: Rows
    exits: Rows
    totals: Row

    def log(self) -> Log:
        """One event for each task begun, from its first start to its completion, if that came."""
        setup, stays = self.setup, self.stays[self.stays["started_at"] < inf]
        model = setup.scenario.model
        names = [model.node[node].name or node for node in setup.nodes]
        orders = [setup.order_id(serial) for serial in range(int(self.exits["order"].max(initial=-1)) + 1)]
        events = (
            pl.DataFrame({name: np.ascontiguousarray(stays[name]) for name in stays.dtype.names})
            .sort("started_at", "order", "node", "ended_at")
            .group_by("order", "node", "visit", maintain_order=True)
            .agg(pl.first("started_at"), pl.last("agent", "ended_at", "outcome"))
            .select(
                order_id=_named("order", orders),
                activity=_named("node", names),
                agent=_named("agent", setup.agents),
                started_at=self._instant("started_at"),
                completed_at=pl.when(pl.col("outcome") == DONE).then(self._instant("ended_at")),
                attributes=None,
            )
        )
        return Log(events.cast(EVENT_SCHEMA), order_table(self.orders()))

    def orders(self, *, only_open: bool = False) -> list[Order]:
        exits = np.sort(self.exits, order="order")
        return [
            order_of(self.setup, row, row["order"])
            for row in exits
            if not only_open or row["outcome"] == UNFINISHED
        ]

    def _instant(self, column: str) -> pl.Expr:
        microseconds = (pl.col(column) * 1e6).round().cast(pl.Int64)
        return pl.lit(self.setup.scenario.state.as_of, INSTANT) + pl.duration(microseconds=microseconds)


def _named(column: str, names: list[str]) -> pl.Expr:
    return pl.lit(pl.Series(names, dtype=pl.String)).gather(pl.col(column))


def order_of(setup: Setup, row: Row, serial: int) -> Order:
    """The order behind a row that holds its terms and its profile."""
    if serial in setup.joined:
        return setup.joined[serial]
    if serial < len(setup.orders):
        return setup.scenario.state.orders[serial].order
    corners = {name: float(row[f"{name}_profit"]) for name in ProfitCurve.model_fields}
    dates = {name: float(row[name]) for name in ("released_at", "due_at", "lost_at")}
    return Order.model_validate(
        setup.profiles[row["profile"]]._asdict()
        | {name: setup.instant(seconds) for name, seconds in dates.items() if seconds < inf}
        | {"id": setup.order_id(serial), "profit": corners if any(corners.values()) else None}
    )
