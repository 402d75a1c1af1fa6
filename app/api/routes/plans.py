"""Routes for the adopted plan and agents' worklists."""

from typing import Annotated

from fastapi import APIRouter, Path, Query

from app.analysis.planning.worklist import Worklist
from app.api.parameters import TheBackend, TwinName
from app.core.fields import LONGEST_NAME
from app.services.questions import plans, schedules
from app.services.questions.plans import AdoptedPlan, PlanChoice
from app.services.questions.schedules import WorklistQuery
from app.services.twins.states import StateQuery

router = APIRouter(prefix="/v1/twins/{twin}", tags=["plans"])

AgentId = Annotated[str, Path(min_length=1, max_length=LONGEST_NAME, description="As the model names them.")]


@router.put("/plan")
def adopt_plan(backend: TheBackend, twin: TwinName, choice: PlanChoice) -> AdoptedPlan:
    """Adopts a schedule: worklists, quotes and forecasts follow it from its `as_of` on."""
    return plans.put_plan(backend, twin, choice)


@router.get("/plan")
def read_plan(backend: TheBackend, twin: TwinName, query: Annotated[StateQuery, Query()]) -> AdoptedPlan:
    """The plan that is followed at `as_of`."""
    return plans.read_plan(backend, twin, query.as_of)


@router.delete("/plan")
def withdraw_plan(backend: TheBackend, twin: TwinName, query: Annotated[StateQuery, Query()]) -> AdoptedPlan:
    """Withdraws the plan: from `as_of` on, the agents follow the model's policy again."""
    return plans.withdraw_plan(backend, twin, query.as_of)


@router.get("/agents/{agent:path}/worklist")
def read_worklist(
    backend: TheBackend, twin: TwinName, agent: AgentId, query: Annotated[WorklistQuery, Query()]
) -> Worklist:
    """What the agent should do next, in order: by the adopted plan, or else by the policy."""
    return schedules.read_worklist(backend, twin, agent, query)
