"""The route for a twin's live state."""

from typing import Annotated

from fastapi import APIRouter, Query

from app.analysis import StateView
from app.api.parameters import TheBackend, TwinName
from app.services.twins import states
from app.services.twins.states import StateQuery

router = APIRouter(prefix="/v1/twins/{twin}", tags=["twins"])


@router.get("/state")
def read_state(backend: TheBackend, twin: TwinName, query: Annotated[StateQuery, Query()]) -> StateView:
    """Where each open order stands, and each agent's queue."""
    return states.read_state(backend, twin, query.as_of)
