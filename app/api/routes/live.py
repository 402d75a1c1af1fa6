"""Routes for the live link: arrivals, conditions, MQTT topic rules and dead letters."""

from typing import Annotated

from fastapi import APIRouter, Body, Query

from app.api.access import needs
from app.api.parameters import TheBackend, TwinName
from app.live.topics import TopicRules
from app.services.history import arrivals, conditions
from app.services.history.arrivals import ArrivalBatch, Arrived
from app.services.history.conditions import ConditionBatch, Conditions
from app.services.live import messages, topics
from app.services.live.messages import Bridges, DeadLetterPage, Dropped, Retried
from app.services.paging import PageRequest
from app.services.twins.states import StateQuery

router = APIRouter(prefix="/v1", tags=["live link"])

_ARRIVALS = {"orders": [{"id": "SO-8", "due_at": "2026-01-09T17:00:00Z"}]}
_CONDITIONS = {
    "conditions": [{"type": "agent_status", "agent": "machine_3", "status": "down", "lasts": "PT2H"}]
}
_RULES = {"rules": [{"topic": "factory/{agent}/status", "target": "agent_status"}]}


@router.post("/twins/{twin}/arrivals", dependencies=[needs("ingest")])
def post_arrivals(
    backend: TheBackend, twin: TwinName, batch: Annotated[ArrivalBatch, Body(examples=[_ARRIVALS])]
) -> Arrived:
    """Opens orders that have no event yet. An order may be reported any number of times."""
    return arrivals.post_arrivals(backend, twin, batch)


@router.post("/twins/{twin}/conditions", dependencies=[needs("ingest")])
def post_conditions(
    backend: TheBackend, twin: TwinName, batch: Annotated[ConditionBatch, Body(examples=[_CONDITIONS])]
) -> Conditions:
    """Reports agent status, staffing, arrival rate or processing time. Returns all that now hold."""
    return conditions.post_conditions(backend, twin, batch)


@router.get("/twins/{twin}/conditions")
def read_conditions(backend: TheBackend, twin: TwinName, query: Annotated[StateQuery, Query()]) -> Conditions:
    """Returns the operating conditions in force at `as_of`."""
    return conditions.read_conditions(backend, twin, query.as_of)


@router.put("/twins/{twin}/topics")
def put_topic_rules(
    backend: TheBackend, twin: TwinName, rules: Annotated[TopicRules, Body(examples=[_RULES])]
) -> TopicRules:
    """Replaces the twin's rules. A connected bridge has subscribed to them when this returns."""
    return topics.put_rules(backend, twin, rules)


@router.get("/twins/{twin}/topics")
def read_topic_rules(backend: TheBackend, twin: TwinName) -> TopicRules:
    """Returns the rules that map MQTT topics to the twin's data."""
    return topics.read_rules(backend, twin)


@router.get("/twins/{twin}/dead-letters")
def list_dead_letters(
    backend: TheBackend, twin: TwinName, page: Annotated[PageRequest, Query()]
) -> DeadLetterPage:
    """The MQTT messages that could not be stored, oldest first, each with the reason."""
    return messages.list_dead_letters(backend, twin, page)


@router.post("/twins/{twin}/dead-letters/retry")
def retry_dead_letters(backend: TheBackend, twin: TwinName) -> Retried:
    """Reprocesses dead letters under the current rules and model, each as of its first receipt."""
    return messages.retry_dead_letters(backend, twin)


@router.delete("/twins/{twin}/dead-letters")
def drop_dead_letters(backend: TheBackend, twin: TwinName) -> Dropped:
    """Deletes all of the twin's dead letters."""
    return messages.drop_dead_letters(backend, twin)


@router.get("/mqtt")
def read_bridges(backend: TheBackend) -> Bridges:
    """Whether the MQTT bridge is connected, and what it is subscribed to."""
    return messages.read_bridges(backend)
