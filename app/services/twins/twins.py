"""Creates, configures and finds twins, and defines a twin's present time."""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import Annotated

from pydantic import ConfigDict, Field
from sqlalchemy import Connection

from app.core.fields import Document, TimeZone
from app.process.log import stray_warning
from app.services.backend import Backend
from app.services.paging import Page, PageRequest
from app.services.problems import NotFound
from app.store.history.orders import drop_closures
from app.store.history.search import orders_silent_since
from app.store.twins import twins
from app.store.twins.twins import Clock, Twin

TwinId = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length=100)]

CLOCK_SKEW = timedelta(minutes=5)
"""By how much the clocks of workers and clients may differ."""
_STALE_AFTER = timedelta(days=7)


class TwinSettings(Document):
    """A field that is left out keeps its value."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"timezone": "Europe/Berlin", "clock": "live"}]}
    )

    timezone: TimeZone | None = None
    """For calendars, and for times in files that name no zone. At first `UTC`."""
    clock: Clock | None = None
    """Without `as_of`, a `live` twin answers for the present and a `replay` twin for its newest data."""


class TwinView(Document):
    id: str
    timezone: str
    clock: Clock
    model_version: int | None
    newest_data_at: datetime | None


class TwinPage(Page):
    twins: list[TwinView]


def _view(twin: Twin) -> TwinView:
    return TwinView.model_validate(
        {name: getattr(twin, name) for name in TwinView.model_fields} | {"id": twin.name}
    )


def require_twin(db: Connection, name: str) -> Twin:
    twin = twins.find_twin(db, name)
    if twin is None:
        raise NotFound(f"there is no twin {name!r}; create it with PUT /v1/twins/{name}")
    return twin


def put_twin(backend: Backend, name: str, settings: TwinSettings) -> TwinView:
    with backend.engine.begin() as db:
        twin = twins.ensure_twin(db, name)
        if changes := settings.model_dump(exclude_none=True):
            before = twins.lock_twin(db, twin.id)
            twin = twins.change_twin(db, twin.id, **changes)
            if twin.timezone != before.timezone:
                drop_closures(db, twin.id)
    return _view(twin)


def read_twin(backend: Backend, name: str) -> TwinView:
    with backend.engine.begin() as db:
        return _view(require_twin(db, name))


def list_twins(backend: Backend, page: PageRequest, among: Collection[str] | None = None) -> TwinPage:
    with backend.engine.begin() as db:
        found = twins.list_twins(db, page.position, page.limit + 1, among)
    shown, cursor = page.cut(found, lambda twin: twin.id)
    return TwinPage(twins=[_view(twin) for twin in shown], next_cursor=cursor)


def present_of(twin: Twin) -> datetime:
    """The instant that a request without `as_of` is about."""
    return twin.newest_data_at if twin.clock == "replay" and twin.newest_data_at else datetime.now(UTC)


def staleness_warnings(db: Connection, twin: Twin, as_of: datetime) -> list[str]:
    """What is odd about the twin's present, for an answer that was asked with no `as_of`."""
    newest, stray = twin.newest_data_at, twin.stray_event_at
    if twin.clock == "replay" and twin.stray_order_id and stray and stray > as_of:
        return [stray_warning(twin.stray_order_id, stray)]
    if newest is None:
        return []
    if as_of - newest >= _STALE_AFTER:
        return [
            f"The twin's newest data is from {newest:%Y-%m-%d}, {(as_of - newest).days:,} days before as_of. "
            f'To ask as of that data, put {{"clock": "replay"}} to /v1/twins/{twin.name}.'
        ]
    # A stock position or a condition is new data too, but tells nothing of the orders.
    if last := orders_silent_since(db, twin.id, as_of - _STALE_AFTER, max(as_of, newest)):
        return [
            f"The twin's newest data on orders is from {last:%Y-%m-%d}, {(as_of - last).days:,} days before "
            "as_of, so it may miss orders, and the stock that they need. Send newer events or a snapshot."
        ]
    return []
