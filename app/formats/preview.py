"""A dry run: how a log would be read, with nothing stored."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from app.core.fields import LONGEST_NAME, Document
from app.formats.files.unpacking import MAX_UNPACKED_BYTES
from app.formats.logs import read_log
from app.formats.options import ReadOptions
from app.formats.shapes.reading import EarlierImports, Reading
from app.process.log import Event

_FIRST_EVENTS = 10
_FIRST_BAD_ROWS = 100


class RejectedRow(Document):
    line: int
    reason: str


class OrderColumns(Document):
    """What a file says of its orders."""

    milestones: tuple[str, ...] = ()
    """The steps of an order table, in order; the last one finishes an order. Empty for an event log."""
    order_attributes: tuple[str, ...] = ()
    """The source columns that become attributes of the orders."""
    line_attributes: tuple[str, ...] = ()
    """The source columns that make up the orders' lines."""
    later_columns: dict[str, str] = Field(default_factory=dict)
    """Columns that seem to be filled in after an order is placed, with the evidence. No order gets them."""
    joins: tuple[str, ...] = ()
    """Each related table, with the key on which it was joined."""


def order_columns(reading: Reading) -> dict[str, Any]:
    return {name: getattr(reading, name) for name in OrderColumns.model_fields}


class Preview(OrderColumns):
    """How a file would be read."""

    format: str
    columns: dict[str, str]
    """The source column of each role that was found."""
    attributes: tuple[str, ...]
    """The source columns that would be kept as attributes."""
    events: int
    orders: int
    rejected: int
    """Rows that cannot be read. An import refuses the file for them unless `skip_bad_rows` is set."""
    first_events: tuple[Event, ...]
    first_rejected: tuple[RejectedRow, ...]
    warnings: tuple[str, ...]


def preview_log(
    source: Path | bytes,
    options: ReadOptions = ReadOptions(),  # noqa: B008
    *,
    filename: str | None = None,
    timezone: str = "UTC",
    max_unpacked_bytes: int = MAX_UNPACKED_BYTES,
    related: Sequence[Path | bytes] = (),
    earlier: EarlierImports | None = None,
) -> Preview:
    """Returns a log file's format, column mapping, counts, and first events and bad rows.

    Reads the whole file, as an import would, but lists bad rows instead of stopping at them.
    """
    lenient = options.model_copy(update={"skip_bad_rows": True})
    reading = read_log(
        source,
        lenient,
        filename=filename,
        timezone=timezone,
        max_unpacked_bytes=max_unpacked_bytes,
        related=related,
        earlier=earlier,
    )
    return preview_of(reading)


def preview_of(reading: Reading) -> Preview:
    """How a file has been read."""
    events = reading.log.events
    return Preview(
        **order_columns(reading),
        format=reading.format,
        columns=reading.columns,
        attributes=tuple(reading.attributes),
        events=events.height,
        orders=events["order_id"].n_unique() or reading.log.orders.height,
        rejected=len(reading.rejected),
        first_events=tuple(map(_event, events.head(_FIRST_EVENTS).iter_rows(named=True))),
        first_rejected=tuple(RejectedRow(**row._asdict()) for row in reading.rejected[:_FIRST_BAD_ROWS]),
        warnings=tuple(reading.warnings),
    )


def _event(row: dict[str, Any]) -> Event:
    attributes = json.loads(row["attributes"] or "{}")
    shortened = {name[:LONGEST_NAME]: value[:LONGEST_NAME] for name, value in attributes.items()}
    return Event.model_validate(row | {"attributes": shortened or None})
