"""The job that quotes a delivery date for an order."""

from app.analysis import Quote, QuoteRequest, quote, warm_up
from app.core.progress import Progress
from app.services.jobs.kinds import Attempt, JobKind
from app.services.questions.promises import record_promise
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.versions import load_with_versions


def quote_in(context: TwinContext, request: QuoteRequest, progress: Progress) -> Quote:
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
    answer = quote_in(load_with_versions(attempt, request.as_of, request.versions), request, attempt.report)
    record_promise(attempt, answer, hypothetical=bool(request.changes or request.policy))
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
