"""Learns a model that is ready to quote from."""

from collections.abc import Collection
from datetime import datetime

from app.discovery import Discovery, discover
from app.process.log import Log


def learn(
    log: Log, *, as_of: datetime, timezone: str = "UTC", open_ids: Collection[str] | None = None
) -> Discovery:
    """Learns from the events up to `as_of`. Without `open_ids`, which orders are open is inferred."""
    return discover(log, as_of=as_of, timezone=timezone, open_ids=open_ids)
