"""Learns a model that is ready to quote from: discovery or refresh, then calibration."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from app.analysis.promises.calibration import learn_calibration
from app.discovery import Discovery, Refresh, discover, outcomes_of, refresh
from app.process.log import Log
from app.process.model import Model

Drawn = tuple[Model, Refresh]
"""A model whose structure is to stay, and how to learn the rest."""


def learn(
    log: Log,
    *,
    as_of: datetime,
    timezone: str = "UTC",
    open_ids: Collection[str] | None = None,
    drawn: Drawn | None = None,
) -> Discovery:
    """Learns a model from the events up to `as_of`, calibrates it by backtest, and returns it with a report.

    With `drawn`, that model keeps its structure and only its parameters are estimated. Without `open_ids`,
    which orders are open is inferred.
    """
    log = log.until(as_of)
    if drawn:
        found = refresh(drawn[0], log, drawn[1], as_of=as_of, timezone=timezone, open_ids=open_ids)
    else:
        found = discover(log, as_of=as_of, timezone=timezone, open_ids=open_ids)
    past = outcomes_of(log, as_of=as_of, open_ids=open_ids)
    if calibration := learn_calibration(found.model, log, past, timezone):
        return replace(found, model=found.model.replace(calibration=calibration))
    return found
