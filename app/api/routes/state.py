"""Routes for a twin's live state and its process map."""

from typing import Annotated

from fastapi import APIRouter, Query

from app.analysis import StateView
from app.analysis.desk.traffic import ProcessMap
from app.api.parameters import TheBackend, TwinName
from app.services.questions import accuracy
from app.services.questions.accuracy import ProcessMapQuery
from app.services.twins import states
from app.services.twins.states import StateQuery

router = APIRouter(prefix="/v1/twins/{twin}", tags=["twins"])


@router.get("/state")
def read_state(backend: TheBackend, twin: TwinName, query: Annotated[StateQuery, Query()]) -> StateView:
    """Where each open order stands, and each agent's queue."""
    return states.read_state(backend, twin, query.as_of)


@router.get("/process-map")
def read_process_map(
    backend: TheBackend, twin: TwinName, query: Annotated[ProcessMapQuery, Query()]
) -> ProcessMap:
    """How many orders passed each step and path lately, and how long they waited."""
    return accuracy.read_process_map(backend, twin, query)
