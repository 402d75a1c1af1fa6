"""`Reading`, a log with an account of how its file was understood."""

from dataclasses import dataclass, field
from typing import Protocol

import polars as pl

from app.formats.tables.sheet import BadRow
from app.process.log import Log


class EarlierImports(Protocol):
    """What a twin already has. A reader asks only when the file needs it."""

    def orders(self) -> pl.DataFrame:
        """In `ORDER_SCHEMA`."""

    def finishing_activities(self) -> tuple[str, ...]:
        """Those that earlier order tables declared."""


@dataclass(frozen=True)
class Reading:
    log: Log
    columns: dict[str, str]
    """The source column of each role that was found."""
    rejected: list[BadRow]
    warnings: list[str]
    format: str
    attributes: list[str]
    """The source columns that are kept as attributes, whether of events, orders or lines."""
    milestones: list[str] = field(default_factory=list)
    """The steps of an order table, in order; the last one finishes an order. Empty for an event log."""
    cancellation: str | None = None
    """The activity that cancels an order of an order table."""
    order_attributes: list[str] = field(default_factory=list)
    line_attributes: list[str] = field(default_factory=list)
    """The source columns that make up the orders' lines."""
    later_columns: dict[str, str] = field(default_factory=dict)
    """The columns that are filled in after an order is placed, with the evidence. No order has them."""
    joins: list[str] = field(default_factory=list)
    """How each related table was joined."""
    unused_columns: dict[str, str] = field(default_factory=dict)
    """The other columns that nothing is learnt from, each with its kind."""
    unread_orders: list[str] = field(default_factory=list)
    """Those that the file names in rows which were left out."""
