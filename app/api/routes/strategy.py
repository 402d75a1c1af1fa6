"""Routes for planning data and make-to-order or make-to-stock decisions."""

from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Body, Query, Response

from app.api.access import needs
from app.api.parameters import TheBackend, TwinName
from app.services.paging import PageRequest
from app.services.strategy import decisions, planning_data
from app.services.strategy.decisions import DecisionPage, StrategyDecision, VersionQuery
from app.services.strategy.planning_data import (
    PlanningReceipt,
    PlanningVersionPage,
    StoringOptions,
    StrategyTrigger,
)
from app.strategy.data import PlanningData

router = APIRouter(prefix="/v1/twins/{twin}/strategy", tags=["strategy"])

_DATA = {
    "products": [{"product": "Bolt", "price": 10, "delivery_cost": 7}],
    "plants": [{"plant": "North", "capacity": 500, "lead_time": 1}],
    "estimates": [{"product": "Bolt", "period": "2026-02", "estimate": 110}],
    "snapshots": [
        {"product": "Bolt", "period": "2026-01", "demand": 100, "inventory": 20, "backlog": 0, "wip": 90},
        {"product": "Bolt", "period": "2026-02", "demand": 120, "inventory": 0, "backlog": 10, "wip": 100},
    ],
}


@router.post("/data", dependencies=[needs("ingest")])
def post_planning_data(
    backend: TheBackend,
    twin: TwinName,
    data: Annotated[PlanningData, Body(examples=[_DATA])],
    options: Annotated[StoringOptions, Query()],
) -> PlanningReceipt:
    """Stores all of the rows as a new version, or none. Sending them again changes nothing."""
    return planning_data.post_data(backend, twin, data, options)


@router.get("/data", response_model=PlanningData)
def read_planning_data(
    backend: TheBackend, twin: TwinName, query: Annotated[VersionQuery, Query()]
) -> Response:
    """Returns the planning data in the form that POST accepts. The `ETag` is its version."""
    version, data = planning_data.read_data(backend, twin, query.data_version)
    return Response(
        data.model_dump_json(exclude_none=True), 200, {"ETag": f'"{version}"'}, "application/json"
    )


@router.get("/data/versions")
def list_planning_versions(
    backend: TheBackend, twin: TwinName, page: Annotated[PageRequest, Query()]
) -> PlanningVersionPage:
    """Lists the planning data's versions, oldest first. A version never changes."""
    return planning_data.list_versions(backend, twin, page)


@router.put("/trigger")
def put_strategy_trigger(
    backend: TheBackend,
    twin: TwinName,
    trigger: Annotated[StrategyTrigger, Body(examples=[{"enabled": True, "basis": "future"}])],
) -> StrategyTrigger:
    """From now on, new or changed snapshots start a decision with these settings."""
    return planning_data.put_trigger(backend, twin, trigger)


@router.get("/trigger")
def read_strategy_trigger(backend: TheBackend, twin: TwinName) -> StrategyTrigger:
    """Returns the settings for automatic decisions, which are disabled until they are put."""
    return planning_data.read_trigger(backend, twin)


@router.get("/decisions")
def list_strategy_decisions(
    backend: TheBackend, twin: TwinName, page: Annotated[PageRequest, Query()]
) -> DecisionPage:
    """Lists decisions, newest first, without their products."""
    return decisions.list_decisions(backend, twin, page)


@router.get("/decisions/latest")
def read_latest_strategy_decision(backend: TheBackend, twin: TwinName) -> StrategyDecision:
    """Returns the latest decision. One on older data or an earlier period does not displace it."""
    return decisions.read_decision(backend, twin)


@router.get("/decisions/{id}")
def read_strategy_decision(backend: TheBackend, twin: TwinName, id: UUID) -> StrategyDecision:
    """Returns a stored decision. Its `data_version` names the data that it used."""
    return decisions.read_decision(backend, twin, id)
