"""Routes for stock positions, the steps that need stock, and what is available to promise."""

from typing import Annotated

from fastapi import APIRouter, Body, Query, Request, Response
from starlette.concurrency import run_in_threadpool

from app.api.access import needs
from app.api.parameters import TheBackend, TwinName
from app.api.uploads import file_body, received_file
from app.process.stock.position import StockPosition
from app.services.stock import availability, positions, steps
from app.services.stock.availability import AvailabilityQuery, StockAvailability
from app.services.stock.positions import StockImport, StockRecorded
from app.services.stock.steps import StockSteps, StockStepsSet
from app.services.twins.states import StateQuery

router = APIRouter(prefix="/v1/twins/{twin}/stock", tags=["stock"])

_POSITION = {
    "as_of": "2026-01-05T12:00:00Z",
    "products": [
        {
            "product": "Bolt",
            "on_hand": 10,
            "receipts": [{"quantity": 20, "expected_at": "2026-01-08T12:00:00Z"}],
            "lead_time": {"type": "fixed", "value": "P10D"},
        }
    ],
}
_TABLE = "product,on_hand,receipt_quantity,expected_at,lead_time_days\nBolt,10,20,2026-01-08,10\n"


@router.post("", dependencies=[needs("ingest")])
def post_stock(
    backend: TheBackend, twin: TwinName, position: Annotated[StockPosition, Body(examples=[_POSITION])]
) -> StockRecorded:
    """Records the stock of all tracked products at `as_of`. It replaces a position of the same instant."""
    return positions.post_position(backend, twin, position)


@router.get("", response_model=StockPosition)
def read_stock(backend: TheBackend, twin: TwinName, query: Annotated[StateQuery, Query()]) -> Response:
    """Returns the position in force at `as_of`, in the form that POST accepts."""
    position = positions.read_position(backend, twin, query.as_of)
    return Response(position.model_dump_json(exclude_none=True), media_type="application/json")


@router.post("/imports", dependencies=[needs("ingest")], openapi_extra=file_body(_TABLE))
async def import_stock(
    http: Request, backend: TheBackend, twin: TwinName, query: Annotated[StockImport, Query()]
) -> StockRecorded:
    """Records a position from a table with a row for each product, storage place or receipt."""
    async with received_file(http, backend.settings.max_upload_bytes) as (file, filename):
        file.seek(0)
        return await run_in_threadpool(
            lambda: positions.import_position(backend, twin, file.read(), filename, query)
        )


@router.get("/availability")
def read_stock_availability(
    backend: TheBackend, twin: TwinName, query: Annotated[AvailabilityQuery, Query()]
) -> StockAvailability:
    """What is left to promise of each product, once the open orders have theirs."""
    return availability.read_availability(backend, twin, query)


@router.put("/steps")
def put_stock_steps(
    backend: TheBackend, twin: TwinName, chosen: Annotated[StockSteps, Body(examples=[{"tasks": []}])]
) -> StockStepsSet:
    """Says which tasks need stock, in a new version of the model. Later discoveries keep them."""
    return steps.put_steps(backend, twin, chosen)
