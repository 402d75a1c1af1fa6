"""The job that quotes a delivery date for an order."""

from dataclasses import replace
from zoneinfo import ZoneInfo

from app.analysis import Quote, QuoteRequest, quote, warm_up
from app.analysis.promises.standing import Standing
from app.core.progress import Progress
from app.process.log import Log
from app.process.state import State
from app.services.jobs.kinds import Attempt, JobKind
from app.services.orders.commits import commit_order, expedite_order, ready_to_commit, take_turn
from app.services.orders.ended import history_of, with_true_status
from app.services.questions.promises import record_promises, standing_promises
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


def quote_in(
    context: TwinContext,
    request: QuoteRequest,
    progress: Progress,
    history: Log | None = None,
    standing: Standing | None = None,
) -> Quote:
    """`history` holds the order's events and terms, by which one that has ended is known."""
    name, context = request.order.id, as_if_open(context, request.order.id)
    answer = quote(
        context.model,
        context.state,
        request,
        context.past,
        plan=context.plan,
        versions=context.versions,
        standing=standing,
        progress=progress,
    )
    [answer] = with_true_status([context.stamp(answer)], context, history or Log())
    is_released = history is not None and history.orders["released_at"].count() > 0
    if name and answer.order_status == "new" and not (request.commit or is_released):
        warnings = (*answer.doubts, _unknown(name, context.state), *answer.warnings)
        answer = answer.model_copy(update={"warnings": tuple(dict.fromkeys(warnings))})
    return answer.model_copy(update={"expedited": name in context.expedited})


def _unknown(order_id: str, state: State) -> str:
    def plain(name: str) -> str:
        return "".join(filter(str.isalnum, name)).casefold()

    wanted = plain(order_id)
    alike = next((entry.order.id for entry in state.orders if plain(entry.order.id) == wanted), None)
    hint = f" Did you mean {alike!r}?" if alike else ""
    return f"Order {order_id!r} is not known to the twin, so it is quoted as a new one.{hint}"


def quote_order(attempt: Attempt, request: QuoteRequest) -> Quote:
    """Promise a date for an order.

    Simulates the order among those that are open and those still to come. The post waits for the answer.
    A quote for an order with an `id` is kept, and scored when that order finishes, unless `record` is false.
    With `commit` the order is open at once, so that the next quote comes after it.
    A key with the role `ask` may post it too, but neither records, commits nor expedites.
    """
    expedites = request.expedite == "adopt"
    if request.commit:
        context, request = ready_to_commit(attempt, take_turn(attempt, request.as_of), request)
    elif expedites:
        context = take_turn(attempt, request.as_of)
    else:
        context = load_with_versions(attempt, request.as_of, request.versions)
    db, twin = attempt.db, attempt.twin
    history = history_of(db, twin.id, context, [request.order.id])
    weighs_others = request.commit or request.expedite or request.requested_at
    standing = standing_promises(db, twin, context, None if weighs_others else {request.order.id})
    answer = quote_in(context, request, attempt.report, history, standing)
    if request.commit:
        answer = commit_order(attempt, context, request, answer)
    if expedites:
        answer = expedite_order(attempt, answer)
    if request.record:
        record_promises(attempt, [answer], what_if=bool(request.changes or request.policy))
    return answer


QUOTE = JobKind(
    "quote",
    "quotes",
    QuoteRequest,
    Quote,
    quote_order,
    queue="quotes",
    role="quote",
    is_open_to_ask=True,
    wait=60,
    precondition=require_model,
    warm_up=warm_up,
    example={"order": {"id": "SO-2001", "profit": 1200}, "confidence": 0.9},
)
