"""Lead-time quotation: the date by which an order will be done with a given confidence."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import cache, partial
from math import inf
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import ConfigDict

from app.analysis.prediction.unknowns import unknown_terms
from app.analysis.promises.completions import predicted, predictor_warnings
from app.analysis.promises.days import as_logged, delivery_at, release_as_logged
from app.analysis.question import Answer, Level, Levels, ReplicationCount
from app.analysis.scenarios.builder import Version, Versions, WhatIf, scenario_of
from app.analysis.scenarios.overload import overload_warnings
from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.core.fields import DAY, Document, Instant
from app.core.progress import Progress
from app.core.statistics import quantiles_of
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.profit import seconds_after
from app.process.state import OpenOrder, State
from app.simulation import Plan, Scenario, replicate, set_up

NEW_ORDER = "quoted order"


class QuoteSettings(WhatIf):
    confidence: Level = 0.9
    replications: ReplicationCount = 1000
    quantiles: Levels = (0.1, 0.5, 0.9)


class QuoteRequest(QuoteSettings):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"order": {"id": "SO-2001", "profit": 1200}, "confidence": 0.9}]}
    )

    order: OrderTerms = OrderTerms()
    """What it leaves out is drawn like any arrival's. The id of an open order asks about that order."""


class LeadTime(Document):
    """Seconds from release to delivery. A quantile is null if it falls among unfinished replications."""

    mean: float
    std: float
    quantiles: tuple[float | None, ...]


class Promise(Document):
    promise_at: Instant | None
    promise_on: date | None = None
    """The promised day, if the twin knows dates alone. `promise_at` is then the end of that day."""
    lead_time_seconds: LeadTime


class HistoryPromise(Promise):
    orders: int
    """How many finished orders it rests on."""


class Quote(Promise, Answer):
    order_id: str | None
    released_at: Instant
    confidence: float
    on_time_probability: float | None
    """Null unless the order has a due date."""
    replications: int
    unfinished: int
    """Replications that reached the horizon first. They count as later than any other."""
    raw: Promise
    """As simulated, before the model's predictor or calibration."""
    history: HistoryPromise | None
    """The same promise from past lead times alone. Null while no order has finished."""
    doubts: tuple[str, ...] = ()
    """Why the date may be wrong. The warnings begin with these."""


@dataclass(frozen=True)
class PastOrders:
    """The history for the baseline that a quote is shown beside."""

    finished: Floats = field(default_factory=lambda: np.empty(0))
    """The lead times of the newest finished orders, in seconds."""


def quote(
    model: Model,
    state: State,
    request: QuoteRequest,
    past: PastOrders | None = None,
    *,
    plan: Plan | None = None,
    progress: Progress | None = None,
    versions: Versions | None = None,
) -> Quote:
    """Simulates the order among the open ones, and returns a promise date and lead-time quantiles.

    `past` adds a baseline from history, `plan` is the adopted plan, and `versions` holds the model versions
    that the request's changes name.
    """
    asked = {request.order.id or NEW_ORDER: request.order}
    scenario = scenario_with(asked, model, state, request, plan, versions)
    completions = replicate(set_up(scenario), range(request.replications), progress=progress).completions
    return quotes_from(completions, scenario, asked, request, past)[0]


def scenario_with(
    asked: Mapping[str, OrderTerms],
    model: Model,
    state: State,
    request: WhatIf,
    plan: Plan | None,
    versions: Versions | None,
) -> Scenario:
    """The request's scenario with all of these orders in it, each under the name that it has in `asked`."""
    versions = {n: Version(v.model, _with_orders(v.state, asked)) for n, v in (versions or {}).items()}
    scenario = scenario_of(model, _with_orders(state, asked), request, plan=plan, versions=versions)
    return replace(scenario, watch=list(asked), quoted=list(asked))


def quotes_from(
    completions: Floats,
    scenario: Scenario,
    asked: Mapping[str, OrderTerms],
    request: QuoteSettings,
    past: PastOrders | None,
    usual: Floats | None = None,
) -> list[Quote]:
    """The last step of every quote, single or in a batch. `completions` has a column for each of `asked`.

    `usual` has the same without the scenario's changes, if the caller has simulated that.
    """
    model, state, horizon = scenario.model, scenario.state, scenario.horizon
    entries = {entry.order.id: entry for entry in state.orders}
    quoted = [entries[name] for name in asked]
    corrected = predicted(scenario, completions, usual).T.copy()
    simulated = as_logged(completions, model, state).T.copy()
    promise = partial(_promise, request=request, model=model, timezone=state.timezone)
    doubts = (*model.doubts, *overload_warnings(scenario))
    shared = dict.fromkeys((*doubts, *state.warnings, *predictor_warnings(state)))

    @cache
    def history(origin: datetime) -> HistoryPromise | None:
        """From the orders that lasted at least as long as this one has."""
        finished, age = (past or PastOrders()).finished, (state.as_of - origin).total_seconds()
        lasted = finished[finished >= age - (DAY - 1 if model.promises_days else 0)]
        return (
            HistoryPromise(**vars(promise(lasted, inf, origin)), orders=len(lasted)) if len(lasted) else None
        )

    def answer(terms: OrderTerms, order: Order, times: Floats, raw: Floats) -> Quote:
        origin = release_as_logged(order.released_at, model, state.timezone)
        age, unfinished = (state.as_of - origin).total_seconds(), int(np.isinf(times).sum())
        return Quote(
            as_of=state.as_of,
            seed=request.seed,
            warnings=(
                *shared,
                *_warnings(model, terms, unfinished, len(times), horizon),
                *unknown_terms(state.history.model if state.history else model, terms),
            ),
            doubts=doubts,
            **vars(promise(times + age, horizon + age, origin)),
            order_id=terms.id,
            released_at=order.released_at,
            confidence=request.confidence,
            on_time_probability=order.due_at
            and float((times <= seconds_after(state.as_of, order.due_at)).mean()),
            replications=len(times),
            unfinished=unfinished,
            raw=promise(raw + age, horizon + age, origin),
            history=history(origin),
        )

    return list(map(answer, asked.values(), (entry.order for entry in quoted), corrected, simulated))


def _with_orders(state: State, asked: Mapping[str, OrderTerms]) -> State:
    entries = {entry.order.id: entry for entry in state.orders}
    for name, terms in asked.items():
        entries[name] = _entry_for(name, terms, entries.get(name), state)
    return replace(state, orders=tuple(entries.values()))


def _entry_for(name: str, terms: OrderTerms, known: OpenOrder | None, state: State) -> OpenOrder:
    """The order as a new one, or where it stands if it is open already."""
    given = {term: value for term, value in vars(terms.in_zone(state.timezone)).items() if value is not None}
    usual = vars(known.order) if known else {"id": name, "released_at": state.as_of}
    fields: dict[str, Any] = usual | given
    if known:
        fields["attributes"] = known.order.updated_by(terms).attributes
    if fields.get("lost_at") and fields["lost_at"] < fields["released_at"]:
        whose = f"the lost_at of order {terms.id!r}" if terms.id else "the order's lost_at"
        raise InvalidInput(f"{whose} lies before its release; leave it out, or send a later one")
    order = Order.model_construct(**fields)
    return replace(known, order=order) if known else OpenOrder(order)


def _promise(
    lead_times: Floats, longest: float, origin: datetime, request: QuoteSettings, model: Model, timezone: str
) -> Promise:
    promised, *quantiles = quantiles_of(lead_times, [request.confidence, *request.quantiles]).tolist()
    promise_at = delivery_at(origin, promised, model, timezone)
    capped = np.where(lead_times < inf, lead_times, longest).clip(min=0)
    return Promise(
        promise_at=promise_at,
        promise_on=promise_at.astimezone(ZoneInfo(timezone)).date()
        if promise_at and model.promises_days
        else None,
        lead_time_seconds=LeadTime(
            mean=float(capped.mean()),
            std=float(capped.std()),
            quantiles=tuple(max(value, 0) if value < inf else None for value in quantiles),
        ),
    )


def _warnings(
    model: Model, order: OrderTerms, unfinished: int, replications: int, horizon: float
) -> Iterator[str]:
    if unfinished:
        yield (
            f"In {unfinished:,} of {replications:,} replications the order was not done within "
            f"{horizon / DAY:,.0f} days, so the mean is a lower bound. An agent that it needs may be away "
            "for good, or other orders keep overtaking it."
        )
    if order.order_class and (classes := {when.order_class for _, when in model.conditions()} - {None}):
        classes.update(model.arrivals.classes if model.arrivals else ())
        if order.order_class not in classes:
            yield f"The model has no class {order.order_class!r}, so its default durations apply."
