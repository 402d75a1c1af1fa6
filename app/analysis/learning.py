"""Learns a model that is ready to quote from: discovery or refresh, validation, then the predictor."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

from app.analysis.prediction.training import learn_predictor
from app.analysis.validation import validated
from app.discovery import Discovery, Endings, Refresh, discover, outcomes_of, refresh
from app.discovery.mining.lead_time_model import lead_time_model
from app.process.capacity.knowledge import StatedCapacity
from app.process.log import Log
from app.process.model import Model

_NOTABLE_LOAD = 0.2
"""Below this load hardly a queue forms, so a plain delay loses little."""

Drawn = tuple[Model, Refresh]
"""A model whose structure is to stay, and how to learn the rest."""


def learn(
    log: Log,
    *,
    as_of: datetime,
    timezone: str = "UTC",
    open_ids: Collection[str] | None = None,
    drawn: Drawn | None = None,
    endings: Endings | None = None,
    stated: StatedCapacity | None = None,
) -> Discovery:
    """Learns a model from the events up to `as_of`, with its predictor, and returns it with a report.

    With `drawn`, that model keeps its structure and only its parameters are estimated. Without `open_ids`,
    which orders are open follows from `endings`, or is inferred. A discovered model that does not reproduce
    the log's lead times gives way to a simpler one, and its `doubts` say so. `stated` is what is known of
    capacity beyond the log; by default what the `drawn` model was told.
    """
    log = log.until(as_of)
    endings = endings or (drawn[0].endings if drawn else None)
    known: dict[str, Any] = {"as_of": as_of, "timezone": timezone, "open_ids": open_ids, "endings": endings}
    past = outcomes_of(log, **known)
    known["stated"] = stated or (drawn[0].stated_capacity if drawn else StatedCapacity())

    def learned(log: Log, known: dict[str, Any]) -> Discovery:
        return refresh(drawn[0], log, drawn[1], **known) if drawn else discover(log, **known)

    first = learned(log, known)
    bases = {capacity.basis for capacity in first.model.capacities.values()}

    def simpler() -> Iterator[tuple[Discovery, str]]:
        quiet = [name for name, own in first.model.capacities.items() if (own.load or 0) < _NOTABLE_LOAD]
        if not drawn and 0 < len(quiet) < len(first.model.capacities):
            yield discover(log, **known, as_delays=quiet), "a model with queues at the busy steps alone"
        if not drawn and "inferred" in bases:
            yield discover(log, **known, hidden_queues=False), "a model without the queues that were inferred"
        if not drawn and "stated" not in bases:
            plain = discover(log, **known, delays_only=True)
            yield plain, "a model of the time from each step to the next"
            report = plain.report.model_copy(update={"agents": 1})
            yield (
                replace(plain, model=lead_time_model(plain.model, past), report=report, as_attended=None),
                "a model of past lead times alone",
            )

    found, verdict = validated(first, simpler(), log, past, timezone)

    if not (predictor := learn_predictor(found.model, log, past, timezone, verdict=verdict)):
        return found
    weights = {"new_orders": predictor.new_orders.weights, "open_orders": predictor.open_orders.weights}
    report = found.report.model_copy(update={"weights": weights})
    return replace(found, model=found.model.replace(predictor=predictor), report=report)
