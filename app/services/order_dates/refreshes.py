"""The job that works out the order book, and adds what has moved to the feed and to webhooks."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any
from uuid import UUID

from pydantic import Field

from app.analysis import warm_up
from app.analysis.question import Answer, ReplicationCount
from app.core.fields import Document
from app.services.jobs.kinds import Attempt, JobKind
from app.services.order_dates.moves import Basis, Comparison, OrderDateChange, OrderDates, bases_in
from app.services.orders.order_book import OrderBook, OrderBookRequest, Outlook, order_book_in, outlook_in
from app.services.questions.promises import standing_promises
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.states import load_context
from app.store import order_dates, webhooks
from app.store.jobs import jobs
from app.store.jobs.recurring import fire_triggers
from app.store.order_dates import StoredEntry
from app.store.twins.twins import twin_by_id

_DATES = set(OrderDates.model_fields)


class DateRefreshRequest(Document):
    replications: Annotated[ReplicationCount, Field(ge=100)] = 400
    """With more, smaller moves stand out from the noise."""


class DatesRefreshed(Answer):
    orders: int
    """How many are open or on hold."""
    changes: int
    """How many entries the feed has gained."""


def refresh_dates(attempt: Attempt, request: DateRefreshRequest) -> DatesRefreshed:
    """Refresh the open orders' dates.

    Those that have moved by more than noise go to `GET /order-dates`, to webhooks and to write-backs.
    """
    db, twin_id = attempt.db, attempt.twin.id
    # The twin is read under the lock, so that a slow refresh cannot follow a newer one with older dates.
    order_dates.lock_feed(db, twin_id)
    twin = twin_by_id(db, twin_id)
    context = load_context(attempt.backend, twin)
    outlook = outlook_in(context, OrderBookRequest(replications=request.replications), attempt.report)
    book = order_book_in(context, outlook, standing_promises(db, twin, context))

    feed, current = order_dates.find_feed(db, twin_id), order_dates.current_entries(db, twin_id)
    last, bases = feed.last_number if feed else 0, bases_in(context)
    shared = book.model_dump(include={"as_of", "model_version", "by_day"})
    changes = [
        OrderDateChange(number=n, **shared, **own, replications=request.replications)
        for n, own in enumerate(_changes(context, outlook, book, bases, current), last + 1)
    ]
    texts = {name: basis.model_dump_json() for name, basis in bases.items()}
    added = [StoredEntry(c.number, c.order_id, c.model_dump_json(), texts.get(c.order_id)) for c in changes]
    kept = texts | dict.fromkeys(change.order_id for change in changes)
    rebased = {entry.number: kept[name] for name, entry in current.items() if kept[name] != entry.basis}
    result = DatesRefreshed(
        **book.model_dump(include=set(Answer.model_fields)), orders=len(book.orders), changes=len(changes)
    )
    order_dates.save_refresh(db, twin_id, added, rebased, last + len(added), result.model_dump_json())
    if added:
        for webhook in webhooks.webhooks_of(db, twin_id, lock=True):
            if "order.date_changed" in webhook.events:
                webhooks.add_deliveries(db, webhook.id, "order.date_changed", [entry.data for entry in added])
        fire_triggers(db, twin_id, ["date_change"])
    return result


def post_refresh(attempt: Attempt) -> UUID | None:
    """Has a refresh follow this job, if the twin has a model. One that is still queued will do."""
    db, twin, kind = attempt.db, twin_by_id(attempt.db, attempt.twin.id), DATE_REFRESH
    if twin.model_version is None:
        return None
    queued = jobs.hold_queued(db, twin.id, kind.name)
    job_id = queued or jobs.add_job(db, twin.id, kind.name, kind.queue, "{}", None, None)[0].id
    attempt.after_commit.append(partial(attempt.backend.wake_worker, job_id, kind.queue))
    return job_id


def _changes(
    context: TwinContext,
    outlook: Outlook,
    book: OrderBook,
    bases: dict[str, Basis],
    current: dict[str, StoredEntry],
) -> Iterator[dict[str, Any]]:
    """The order's own fields of each new entry."""
    told = {name: OrderDateChange.model_validate_json(entry.data) for name, entry in current.items()}
    previous = {name: change.model_dump(include=_DATES) for name, change in told.items()}
    entries = {entry.order.id: entry for entry in context.state.orders} | dict(context.held)
    for booked in book.orders:
        name, reason = booked.order_id, "new_order"
        if name in told:
            before = Basis.model_validate_json(current[name].basis or "")
            comparison = Comparison(told[name], booked, before, bases[name], entries[name], outlook)
            reason = comparison.reason() or ""
        if reason:
            own = booked.model_dump(include={"order_id", "status", "step", *_DATES})
            yield own | {"reason": reason, "doubts": context.model.doubts, "previous": previous.get(name)}
    for name in told:
        if name not in entries:
            status = "cancelled" if name in context.stopped else "closed"
            yield {"order_id": name, "status": status, "reason": "left", "previous": previous[name]}


DATE_REFRESH = JobKind(
    "date_refresh",
    "date-refreshes",
    DateRefreshRequest,
    DatesRefreshed,
    refresh_dates,
    role="quote",
    precondition=require_model,
    warm_up=warm_up,
    example={"replications": 400},
)
