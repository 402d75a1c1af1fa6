"""Events and snapshots."""

from typing import Annotated

from fastapi import APIRouter, Query

from app.api.parameters import TheBackend, TwinName
from app.process.snapshot import Snapshot
from app.services import history
from app.services.history import EventBatch, EventPage, EventQuery, Recorded, SnapshotReceipt

router = APIRouter(prefix="/v1/twins/{twin}", tags=["history"])


@router.post("/events")
def post_events(backend: TheBackend, twin: TwinName, batch: EventBatch) -> Recorded:
    """Stores all of the events or none. They may come in any order, and any number of times."""
    return history.post_events(backend, twin, batch)


@router.get("/events")
def list_events(backend: TheBackend, twin: TwinName, query: Annotated[EventQuery, Query()]) -> EventPage:
    """In the order in which they were stored or last added to."""
    return history.list_events(backend, twin, query)


@router.post("/snapshots")
def post_snapshot(backend: TheBackend, twin: TwinName, snapshot: Snapshot) -> SnapshotReceipt:
    """Says which orders are open at `as_of`. It replaces a snapshot of the same instant."""
    return history.post_snapshot(backend, twin, snapshot)
