"""Routes for the job shop: its versions, shop-floor reports, state and graphs."""

from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Body, Query, Response
from pydantic import Field

from app.api.access import needs
from app.api.parameters import TheBackend, TwinName
from app.core.fields import Document, Name
from app.jobshop.example import example_shop
from app.jobshop.shop import Shop
from app.jobshop.snapshot import FloorReports, ShopSnapshot
from app.services.jobshop import reports, shops, simulations
from app.services.jobshop.reports import ReportsReceipt, ShopSnapshotReceipt, ShopState
from app.services.jobshop.shops import ShopVersion, ShopVersionPage
from app.services.jobshop.simulations import GraphName
from app.services.paging import PageRequest
from app.services.twins.states import StateQuery

router = APIRouter(prefix="/v1", tags=["shops"])

_GRAPHML = "application/graphml+xml"
_SHOP = example_shop().model_dump(mode="json", exclude_unset=True)
_REPORTS = {
    "machines": [{"machine": "mill-2", "status": "failed"}],
    "jobs": [{"job": "WO-7", "type": "CPP", "location": "lathe-3", "stage": "processing"}],
}
_SNAPSHOT = {"as_of": "2026-01-05T12:00:00Z", **_REPORTS}


class ShopQuery(Document):
    version: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    """By default the current one."""


class GraphQuery(Document):
    only: Name | None = None
    """One job type of the job flow, or one vehicle of the vehicle travel."""


@router.put("/twins/{twin}/shop")
def put_shop(
    backend: TheBackend,
    twin: TwinName,
    shop: Annotated[Shop, Body(openapi_examples={"example": {"value": _SHOP}})],
    response: Response,
) -> ShopVersion:
    """Makes the shop current, as a new version if it differs. Every station must be within reach."""
    saved = shops.put_shop(backend, twin, shop)
    response.headers["ETag"] = f'"{saved.version}"'
    return saved


@router.get("/twins/{twin}/shop", response_model=Shop)
def read_shop(backend: TheBackend, twin: TwinName, query: Annotated[ShopQuery, Query()]) -> Response:
    """Returns the shop in the form that PUT accepts. The `ETag` is its version."""
    stored = shops.read_shop(backend, twin, query.version)
    return Response(stored.document, 200, {"ETag": f'"{stored.version}"'}, "application/json")


@router.get("/twins/{twin}/shop/versions")
def list_shop_versions(
    backend: TheBackend, twin: TwinName, page: Annotated[PageRequest, Query()]
) -> ShopVersionPage:
    """Lists the shop's versions, oldest first. A version never changes."""
    return shops.list_shop_versions(backend, twin, page)


@router.post("/twins/{twin}/shop/snapshots", dependencies=[needs("ingest")])
def post_shop_snapshot(
    backend: TheBackend, twin: TwinName, snapshot: Annotated[ShopSnapshot, Body(examples=[_SNAPSHOT])]
) -> ShopSnapshotReceipt:
    """Says where every open job is at `as_of`, and what is down. It replaces one of the same instant."""
    return reports.post_shop_snapshot(backend, twin, snapshot)


@router.post("/twins/{twin}/shop/reports", dependencies=[needs("ingest")])
def post_shop_reports(
    backend: TheBackend, twin: TwinName, batch: Annotated[FloorReports, Body(examples=[_REPORTS])]
) -> ReportsReceipt:
    """Stores all of the reports or none. With `at`, they may come in any order and any number of times."""
    return reports.post_reports(backend, twin, batch)


@router.get("/twins/{twin}/shop/state")
def read_shop_state(backend: TheBackend, twin: TwinName, query: Annotated[StateQuery, Query()]) -> ShopState:
    """Returns the shop's state: the latest snapshot with all later reports applied."""
    return reports.read_shop_state(backend, twin, query.as_of)


@router.get(
    "/jobs/{id}/{graph}.graphml",
    response_class=Response,
    responses={200: {"content": {_GRAPHML: {"schema": {"format": "binary"}}}}},
)
def export_shop_graph(
    backend: TheBackend, id: UUID, graph: GraphName, query: Annotated[GraphQuery, Query()]
) -> Response:
    """A graph of a shop simulation as GraphML. The job's result holds the same as JSON."""
    headers = {"Content-Disposition": f'attachment; filename="{graph}.graphml"'}
    return Response(simulations.export_graph(backend, id, graph, query.only), 200, headers, _GRAPHML)
