"""The job that quotes a delivery date for an order."""

from dataclasses import replace
from zoneinfo import ZoneInfo

from app.analysis import Quote, QuoteRequest, quote, warm_up
from app.core.progress import Progress
from app.services.jobs.kinds import Attempt, JobKind
from app.services.questions.promises import record_promise
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.versions import load_with_versions


def as_if_open(context: TwinContext, order_id: str | None) -> TwinContext:
    """A held or cancelled order has no date. It gets the one that it would have, and a warning."""
    if order_id is None or order_id not in context.stopped:
        return context
    state, (status, since) = context.state, context.stopped[order_id]
    day = f"{since.astimezone(ZoneInfo(state.timezone)):%Y-%m-%d}"
    if status == "cancelled":
        return context.warning(
            [f"Order {order_id!r} was cancelled on {day}; this is the date for a new one."]
        )
    resumed = replace(context, state=replace(state, orders=(*state.orders, context.held[order_id])))
    return resumed.warning(
        [f"Order {order_id!r} has been on hold since {day}; this date holds only if it is resumed now."]
    )


def quote_in(context: TwinContext, request: QuoteRequest, progress: Progress) -> Quote:
    context = as_if_open(context, request.order.id)
    model, state = context.model, context.state
    return context.stamp(
        quote(
            model,
            state,
            request,
            context.past,
            plan=context.plan,
            versions=context.versions,
            progress=progress,
        )
    )


def quote_order(attempt: Attempt, request: QuoteRequest) -> Quote:
    """Promise a date for an order.

    Simulates the order among those that are open and those still to come. The post waits for the answer.
    A quote for an order with an `id` is kept, and scored when that order finishes.
    """
    context = load_with_versions(attempt, request.as_of, request.versions)
    answer = quote_in(context, request, attempt.report)
    is_stopped = request.order.id in context.stopped
    record_promise(attempt, answer, hypothetical=bool(request.changes or request.policy or is_stopped))
    return answer


QUOTE = JobKind(
    "quote",
    "quotes",
    QuoteRequest,
    Quote,
    quote_order,
    queue="quotes",
    role="quote",
    wait=60,
    precondition=require_model,
    warm_up=warm_up,
    example={"order": {"id": "SO-2001", "profit": 1200}, "confidence": 0.9},
)
