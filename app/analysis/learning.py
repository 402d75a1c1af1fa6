"""Learns a model that is ready to quote from."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from app.analysis.calibration import learn_calibration
from app.discovery import Discovery, discover, outcomes_of
from app.process.log import Log


def learn(
    log: Log, *, as_of: datetime, timezone: str = "UTC", open_ids: Collection[str] | None = None
) -> Discovery:
    """Learns from the events up to `as_of`. Without `open_ids`, which orders are open is inferred."""
    log = log.until(as_of)
    found = discover(log, as_of=as_of, timezone=timezone, open_ids=open_ids)
    past = outcomes_of(log, as_of=as_of, open_ids=open_ids)
    if calibration := learn_calibration(found.model, log, past, timezone):
        return replace(found, model=found.model.replace(calibration=calibration))
    return found
