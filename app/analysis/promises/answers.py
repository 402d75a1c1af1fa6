"""Puts the orders that are asked about into a scenario, and words its prediction as their quotes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache, partial
from math import inf
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from app.analysis.desk.working_days import end_of_working_day
from app.analysis.prediction.dates import Prediction
from app.analysis.prediction.days import delivery_at, release_as_logged
from app.analysis.prediction.unknowns import unknown_terms
from app.analysis.promises.documents import HistoryPromise, LeadTime, Promise, Quote, QuoteSettings
from app.analysis.promises.standing import DateChance, Standing, chance_of
from app.analysis.promises.stock_check import no_date_warnings, stock_checks, stock_doubts, stock_warnings
from app.analysis.sampling.screening import NAMELESS
from app.analysis.scenarios.builder import Version, Versions, WhatIf, scenario_of
from app.analysis.scenarios.overload import overload_warnings
from app.analysis.scenarios.unknown_capacity import load_doubts
from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.core.fields import DAY
from app.core.statistics import quantiles_of
from app.process.deadlines import in_zone
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.state import OpenOrder, State
from app.simulation import Plan, Scenario

NEW_ORDER = NAMELESS
_WORTH_A_WARNING = 0.05
"""Nearly every order with a `lost_at` has some chance of being lost, and a constant warning is ignored."""
_DORMANT = (
    "The order has been inactive for so long that, like most such orders, it may never go on. "
    "This date holds only if it does."
)
_BLANK_ORDER = Order.model_construct(id="", released_at=datetime.now(UTC))  # copying is far cheaper


@dataclass(frozen=True)
class PastOrders:
    """The history for the baseline that a quote is shown beside."""

    finished: Floats = field(default_factory=lambda: np.empty(0))
    """The lead times of the newest finished orders, in seconds."""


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
    prediction: Prediction,
    scenario: Scenario,
    asked: Mapping[str, OrderTerms],
    request: QuoteSettings,
    past: PastOrders | None,
    *,
    known: Collection[str],
    standing: Standing | None = None,
) -> list[Quote]:
    """The last step of every quote, single or in a batch. `known` names the orders that were open before."""
    model, state, horizon = scenario.model, scenario.state, scenario.horizon
    quoted, corrected, simulated = scenario.watched, prediction.times.T.copy(), prediction.simulated.T.copy()
    promises = partial(_promises, request=request, model=model, timezone=state.timezone)
    origins = [release_as_logged(entry.order.released_at, model, state.timezone) for entry in quoted]
    ages = np.array([(state.as_of - origin).total_seconds() for origin in origins])[:, None]
    shown, raws = (promises(each + ages, horizon + ages, origins) for each in (corrected, simulated))
    adds_load = (
        request.changes or getattr(request, "commit", False) or (state.history and state.history.added)
    )
    about_load = load_doubts(scenario, float(np.median(corrected[-1]))) if adds_load else ()
    doubts = (*about_load, *model.doubts, *prediction.doubts, *overload_warnings(scenario))
    shared = dict.fromkeys((*doubts, *state.warnings, *prediction.warnings))
    checks = stock_checks(scenario, request.confidence, request.replications)

    @cache
    def history(origin: datetime) -> HistoryPromise | None:
        """From the orders that lasted at least as long as this one has."""
        finished, age = (past or PastOrders()).finished, (state.as_of - origin).total_seconds()
        lasted = finished[finished >= age - (DAY - 1 if model.promises_days else 0)]
        if not len(lasted):
            return None
        return HistoryPromise(**vars(next(promises(lasted[None], inf, [origin]))), orders=len(lasted))

    def answer(terms: OrderTerms, order: Order, times: Floats, origin: datetime) -> Quote:
        unfinished = int(np.count_nonzero(times == inf))

        def chance(date: datetime | None) -> DateChance | None:
            return chance_of(in_zone(date, state.timezone), times, state.as_of) if date else None

        promised, due, in_time = (standing or {}).get(order.id), chance(order.due_at), chance(order.lost_at)
        no_date = no_date_warnings(check := checks.get(order.id))
        dormant = [_DORMANT] if order.id in state.dormant else []
        return Quote(
            as_of=state.as_of,
            seed=request.seed,
            warnings=(
                *stock_doubts(check),
                *dormant,
                *shared,
                *_about_the_order(terms, order, in_time, state.timezone),
                *_warnings(model, terms, 0 if no_date else unfinished, len(times), horizon),
                *stock_warnings(check),
                *unknown_terms(state.history.model if state.history else model, terms),
            ),
            doubts=(*stock_doubts(check), *dormant, *doubts),
            approximate=order.id in prediction.samples.approximated,
            stock=check,
            **vars(next(shown)),
            order_id=terms.id,
            released_at=order.released_at,
            confidence=request.level,
            on_time_probability=due.chance if due else None,
            lost_probability=1 - in_time.chance if in_time else None,
            requested=chance(request.requested_at),
            first_promise=chance(promised.first) if promised else None,
            latest_promise=chance(promised.latest) if promised else None,
            order_status="open" if order.id in known else "new",
            replications=len(times),
            unfinished=unfinished,
            raw=next(raws),
            history=history(origin),
        )

    return list(map(answer, asked.values(), (entry.order for entry in quoted), corrected, origins))


def _with_orders(state: State, asked: Mapping[str, OrderTerms]) -> State:
    entries = {entry.order.id: entry for entry in state.orders}
    for name, terms in asked.items():
        entries[name] = _entry_for(name, terms, entries.get(name), state)
    return replace(state, orders=tuple(entries.values()))


def _entry_for(name: str, terms: OrderTerms, known: OpenOrder | None, state: State) -> OpenOrder:
    """The order as a new one, or where it stands if it is open already."""
    given = {term: value for term, value in vars(terms.in_zone(state.timezone)).items() if value is not None}
    if known and _has_begun(known):
        # Its lead time is running, and would be negative from a release that lies ahead.
        releases = (given.get("released_at"), known.order.released_at, state.as_of)
        given["released_at"] = next(at for at in releases if at and at <= state.as_of)
    usual = vars(known.order) if known else {"id": name, "released_at": state.as_of}
    fields: dict[str, Any] = usual | given
    if known:
        fields["attributes"] = known.order.updated_by(terms).attributes
    if fields.get("lost_at") and fields["lost_at"] < fields["released_at"]:
        whose = f"the lost_at of order {terms.id!r}" if terms.id else "the order's lost_at"
        raise InvalidInput(f"{whose} lies before its release; leave it out, or send a later one")
    order = _BLANK_ORDER.model_copy(update=fields)
    return replace(known, order=order) if known and order.released_at <= state.as_of else OpenOrder(order)


def _has_begun(entry: OpenOrder) -> bool:
    return any(position.started_at or position.after for position in entry.positions)


def _promises(
    lead_times: Floats,
    longest: Floats | float,
    origins: Sequence[datetime],
    request: QuoteSettings,
    model: Model,
    timezone: str,
) -> Iterator[Promise]:
    """One for each row of `lead_times`."""
    dates = quantiles_of(lead_times.T, [request.level, *request.quantiles]).T.tolist()
    np.copyto(capped := lead_times.clip(min=0), longest, where=lead_times == inf)
    means, stds = capped.mean(axis=1).tolist(), capped.std(axis=1).tolist()
    del lead_times, capped  # a large batch has 160 MB in each
    for origin, (promised, *quantiles), mean, std in zip(origins, dates, means, stds, strict=True):
        promise_at = delivery_at(origin, promised, model, timezone)
        if promise_at and request.round_up:
            promise_at = end_of_working_day(promise_at, model, timezone)
        yield Promise(
            promise_at=promise_at,
            promise_on=promise_at.astimezone(ZoneInfo(timezone)).date()
            if promise_at and model.promises_days
            else None,
            lead_time_seconds=LeadTime(
                mean=mean,
                std=std,
                quantiles=tuple(max(value, 0) if value < inf else None for value in quantiles),
            ),
        )


def _about_the_order(
    asked: OrderTerms, order: Order, in_time: DateChance | None, timezone: str
) -> Iterator[str]:
    if in_time and in_time.chance <= 1 - _WORTH_A_WARNING:
        yield (
            f"The order has a chance of {1 - in_time.chance:.0%} of being lost: its customer gives up on "
            f"{in_time.date.astimezone(ZoneInfo(timezone)):%Y-%m-%d at %H:%M}. "
            "This date holds only if they wait."
        )
    if asked.released_at and asked.released_at > order.released_at:
        yield "The order has begun, so a released_at that lies ahead is ignored."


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
