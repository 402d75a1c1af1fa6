"""When will this order be done?"""

from app.analysis import Quote, QuoteRequest, quote, warm_up
from app.core.progress import Progress
from app.services.jobs.kinds import Attempt, JobKind
from app.services.questions.promises import keep_promise
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.versions import load_with_versions


def quote_in(situation: TwinContext, request: QuoteRequest, progress: Progress) -> Quote:
    model, state = situation.model, situation.state
    return situation.stamp(
        quote(
            model,
            state,
            request,
            situation.past,
            plan=situation.plan,
            versions=situation.versions,
            progress=progress,
        )
    )


def quote_order(run: Attempt, request: QuoteRequest) -> Quote:
    """Promise a date for an order.

    Simulates the order among those that are open and those still to come. The post waits for the answer.
    A quote for an order with an `id` is kept, and scored when that order finishes.
    """
    answer = quote_in(load_with_versions(run, request.as_of, request.versions), request, run.report)
    keep_promise(run, answer, supposes=bool(request.changes or request.policy))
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
