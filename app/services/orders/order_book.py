"""The job that lists every open order with where it stands, its dates and its chance, the riskiest first."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from app.analysis import warm_up
from app.analysis.prediction.days import delivery_at
from app.analysis.promises.risks import date_to_meet, predicted_orders
from app.analysis.promises.standing import Samples, Standing, chance_of
from app.analysis.question import Answer, Question, ReplicationCount
from app.analysis.sampling.samples import Sampling
from app.analysis.scenarios.builder import WhatIf, scenario_of
from app.core.fields import Document, Instant
from app.core.progress import Progress
from app.core.statistics import quantiles_of
from app.process.state import OpenOrder
from app.services.jobs.kinds import Attempt, JobKind
from app.services.questions.promises import standing_promises
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.states import load_context
from app.simulation import Scenario


class OrderBookRequest(Question):
    replications: ReplicationCount = 400


class BookedOrder(Document):
    order_id: str
    customer: str | None
    status: Literal["open", "committed", "on_hold"]
    """`committed`: the ERP has not reported it yet."""
    expedited: bool
    step: str | None
    """Null until it has reached one."""
    released_at: Instant
    due_at: Instant | None
    first_promise_at: Instant | None
    latest_promise_at: Instant | None
    date: Instant | None
    """The date to meet: the earlier of the two promises, or else the due date."""
    chance: float | None
    """Of meeting it. Zero while the order is on hold."""
    expected_at: Instant | None
    """The median. Null if the order is on hold, or more likely to be lost or never done."""
    p90_at: Instant | None = None
    """It is done by then with a chance of 90%."""


class OrderBook(Answer):
    orders: tuple[BookedOrder, ...]
    """The least likely first, and last those without a date."""
    by_day: bool
    """The twin knows dates alone."""


@dataclass(frozen=True)
class Outlook:
    """The predicted completions of all open orders."""

    scenario: Scenario
    samples: Samples
    replications: int
    warnings: tuple[str, ...]

    def dates_of(self, order_id: str, *levels: float) -> list[datetime | None]:
        """By when it is done with each of these chances. None for never, and for an order on hold."""
        if order_id not in self.samples:
            return [None] * len(levels)
        model, state = self.scenario.model, self.scenario.state
        times = quantiles_of(self.samples[order_id], levels).tolist()
        return [delivery_at(state.as_of, time, model, state.timezone) for time in times]


def outlook_in(context: TwinContext, request: OrderBookRequest, progress: Progress) -> Outlook:
    """Simulates the open orders under the adopted plan."""
    scenario = scenario_of(context.model, context.state, WhatIf(seed=request.seed), plan=context.plan)
    ids = [entry.order.id for entry in context.state.orders]
    samples, warnings = predicted_orders(scenario, ids, Sampling(request.replications), progress)
    return Outlook(scenario, samples, request.replications, warnings)


def order_book_in(context: TwinContext, outlook: Outlook, standing: Standing) -> OrderBook:
    """Each open or held order with its step, its promises and its dates."""
    model, state = context.model, context.state

    def booked(entry: OpenOrder) -> BookedOrder:
        order, times = entry.order, outlook.samples.get(entry.order.id)
        expected_at, p90_at = outlook.dates_of(order.id, 0.5, 0.9)
        promised = standing.get(order.id)
        date = date_to_meet(order, standing)
        steps = (model.node[position.node] for position in entry.positions)
        return BookedOrder(
            order_id=order.id,
            customer=order.customer,
            status="on_hold" if times is None else "committed" if order.id in context.committed else "open",
            expedited=order.id in context.expedited,
            step=", ".join(node.name or node.id for node in steps) or None,
            released_at=order.released_at,
            due_at=order.due_at,
            first_promise_at=promised.first if promised else None,
            latest_promise_at=promised.latest if promised else None,
            date=date,
            chance=date and (0 if times is None else chance_of(date, times, state.as_of).chance),
            expected_at=expected_at,
            p90_at=p90_at,
        )

    orders = sorted(
        map(booked, (*state.orders, *context.held.values())),
        key=lambda order: (order.date is None, order.chance or 0, order.date or order.released_at),
    )
    return OrderBook(
        as_of=state.as_of,
        seed=outlook.scenario.seed,
        model_version=context.model_version,
        warnings=outlook.warnings,
        orders=tuple(orders),
        by_day=model.promises_days,
    )


def list_order_book(attempt: Attempt, request: OrderBookRequest) -> OrderBook:
    """List the open orders by risk.

    Gives each its step, its promises, its expected date and its chance. It records nothing and alerts nobody.
    """
    context = load_context(attempt.backend, attempt.twin, request.as_of)
    standing = standing_promises(attempt.db, attempt.twin, context)
    return order_book_in(context, outlook_in(context, request, attempt.report), standing)


ORDER_BOOK = JobKind(
    "order_book",
    "order-books",
    OrderBookRequest,
    OrderBook,
    list_order_book,
    role="quote",
    wait=60,
    precondition=require_model,
    warm_up=warm_up,
    example={"replications": 400},
)
