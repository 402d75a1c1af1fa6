"""The job that quotes delivery dates for many orders at once."""

from dataclasses import replace

from app.analysis import BatchQuoteRequest, BatchQuotes, Quote, quote_batch, warm_up
from app.analysis.promises.batch import batch_warnings
from app.core.progress import Progress
from app.process.log import Log
from app.services.jobs.kinds import Attempt, JobKind
from app.services.orders.ended import history_of, with_true_status
from app.services.questions.promises import record_promises
from app.services.questions.quotes import as_if_open
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.versions import load_with_versions


class TwinBatchQuoteRequest(BatchQuoteRequest):
    record: bool = True
    """Keep the promise of each order that has an `id`, and score it when the order finishes."""


def batch_in(
    context: TwinContext, request: BatchQuoteRequest, progress: Progress, history: Log | None = None
) -> BatchQuotes:
    """Orders on hold are quoted as if all of those in the batch were resumed."""
    stopped = {
        o.id: as_if_open(context, o.id).state for o in request.orders if o.id and o.id in context.stopped
    }
    resumed = (context.held[name] for name in stopped if name in context.held)
    state = replace(context.state, orders=(*context.state.orders, *resumed))
    batch = quote_batch(
        context.model,
        state,
        request,
        context.past,
        plan=context.plan,
        versions=context.versions,
        progress=progress,
    )

    def stamped(quote: Quote) -> Quote:
        own = stopped[quote.order_id].warnings if quote.order_id in stopped else ()
        warnings = tuple(dict.fromkeys((*own, *quote.warnings)))
        return quote.model_copy(update={"warnings": warnings, "model_version": context.model_version})

    quotes = tuple(with_true_status(list(map(stamped, batch.quotes)), context, history or Log()))
    return context.stamp(batch.model_copy(update={"quotes": quotes, "warnings": batch_warnings(quotes)}))


def quote_orders(attempt: Attempt, request: TwinBatchQuoteRequest) -> BatchQuotes:
    """Promise a date for each of many orders.

    Each is quoted as if it were the only new one, or with `together` as if all were placed.
    A key with the role `ask` may post it too, but records nothing.
    """
    context = load_with_versions(attempt, request.as_of, request.versions)
    history = history_of(attempt.db, attempt.twin.id, context, [order.id for order in request.orders])
    batch = batch_in(context, request, attempt.report, history)
    if request.record:
        record_promises(attempt, batch.quotes, what_if=bool(request.changes or request.policy))
    return batch


BATCH_QUOTE = JobKind(
    "batch_quote",
    "batch-quotes",
    TwinBatchQuoteRequest,
    BatchQuotes,
    quote_orders,
    role="quote",
    is_open_to_ask=True,
    wait=60,
    precondition=require_model,
    warm_up=warm_up,
    example={"orders": [{"id": "SO-2002", "profit": 1200}, {"id": "SO-2003", "profit": 300}]},
)
