"""Routes that record and list events, and record snapshots."""

from typing import Annotated

from fastapi import APIRouter, Body, Query

from app.api.access import needs
from app.api.parameters import TheBackend, TwinName
from app.process.snapshot import Snapshot
from app.services.history import events
from app.services.history.events import EventBatch, EventPage, EventQuery, Recorded, SnapshotReceipt

router = APIRouter(prefix="/v1/twins/{twin}", tags=["history"])

_EVENT = {
    "order_id": "SO-7",
    "activity": "Check credit",
    "agent": "Ann",
    "started_at": "2026-01-05T09:00:00Z",
}
_SNAPSHOT = {
    "as_of": "2026-01-05T12:00:00Z",
    "orders": [{"id": "SO-7", "released_at": "2026-01-05T08:00:00Z", "due_at": "2026-01-09T17:00:00Z"}],
    "agents": [{"id": "Ann", "available": False, "until": "2026-01-06T08:00:00Z"}],
}


@router.post("/events", dependencies=[needs("ingest")])
def post_events(
    backend: TheBackend, twin: TwinName, batch: Annotated[EventBatch, Body(examples=[{"events": [_EVENT]}])]
) -> Recorded:
    """Stores all of the events or none. They may come in any order, and any number of times."""
    return events.post_events(backend, twin, batch)


@router.get("/events")
def list_events(backend: TheBackend, twin: TwinName, query: Annotated[EventQuery, Query()]) -> EventPage:
    """Lists events in the order in which they were stored or last updated."""
    return events.list_events(backend, twin, query)


@router.post("/snapshots", dependencies=[needs("ingest")])
def post_snapshot(
    backend: TheBackend, twin: TwinName, snapshot: Annotated[Snapshot, Body(examples=[_SNAPSHOT])]
) -> SnapshotReceipt:
    """Records which orders are open at `as_of`. It replaces a snapshot of the same instant."""
    return events.post_snapshot(backend, twin, snapshot)
