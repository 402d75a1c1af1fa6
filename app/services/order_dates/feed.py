"""Reads the feed of order dates from a cursor, and refuses a cursor that would miss something."""

from datetime import datetime
from typing import Annotated

from pydantic import Field
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.core.fields import Document
from app.services.backend import Backend
from app.services.order_dates.moves import OrderDateChange
from app.services.order_dates.refreshes import DatesRefreshed
from app.services.problems import CursorExpired
from app.services.twins.twins import require_twin
from app.store import order_dates
from app.store.database import repeatable_read
from app.store.order_dates import StoredFeed

_START_AGAIN = "read again without a cursor, which gives the dates of every open order"


class OrderDateQuery(Document):
    cursor: Annotated[str, Field(max_length=80)] | None = None
    """The `next_cursor` of the last page that you have dealt with. Without it, the feed is read whole."""
    limit: Annotated[int, Field(ge=1, le=10_000)] = 1000


class OrderDatePage(Document):
    changes: list[OrderDateChange]
    """Oldest first."""
    next_cursor: str
    """Keep it, also when the page is empty."""
    has_more: bool
    refreshed_at: datetime | None
    """When the dates were last worked out, whether or not any moved."""
    warnings: tuple[str, ...]
    """Those of that refresh."""


def read_order_dates(backend: Backend, twin_name: str, query: OrderDateQuery) -> OrderDatePage:
    """A cursor holds the reader's position, and the feed's two ends and mark as the reader saw them."""
    with repeatable_read(backend.engine) as db:
        twin = require_twin(db, twin_name)
        feed = order_dates.find_feed(db, twin.id)
        position = _position(db, twin.id, feed, query.cursor) if query.cursor else 0
        found = order_dates.entries_after(db, twin.id, position, query.limit + 1)
        pruned, last = (feed.pruned_until, feed.last_number) if feed else (0, 0)
        mark = order_dates.mark_at(db, twin.id, last)
    shown, has_more = found[: query.limit], len(found) > query.limit
    never = (
        f"The dates have never been worked out. POST /v1/twins/{twin.name}/date-refreshes does that; so does "
        "each pull of a source, and a recurring job of the kind date_refresh."
    )
    return OrderDatePage(
        changes=[OrderDateChange.model_validate_json(entry.data) for entry in shown],
        next_cursor=f"{shown[-1].number if has_more else last}-{pruned}-{last}-{mark}",
        has_more=has_more,
        refreshed_at=feed.refreshed_at if feed else None,
        warnings=DatesRefreshed.model_validate_json(feed.result).warnings if feed else (never,),
    )


def _position(db: Connection, twin_id: int, feed: StoredFeed | None, cursor: str) -> int:
    try:
        position, pruned, last, mark = map(int, cursor.split("-"))
    except ValueError:
        raise InvalidInput("cursor: it is not one of this feed's; send a next_cursor as it came") from None
    if feed and feed.pruned_until > max(position, pruned):
        raise CursorExpired(
            f"changes after this cursor have been pruned, as ORDERTWIN_KEEP_JOBS_DAYS says; {_START_AGAIN}"
        )
    is_known = position <= last <= (feed.last_number if feed else 0) and bool(mark) == bool(last)
    if not (is_known and mark == order_dates.mark_at(db, twin_id, last)):
        raise CursorExpired(
            f"this cursor is from before a restore that lost changes, or of another twin; {_START_AGAIN}"
        )
    return position
