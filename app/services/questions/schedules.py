"""The job that schedules the open orders, and agents' worklists."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.analysis.planning.plans import plan_of
from app.analysis.planning.schedule import Schedule, ScheduleRequest, schedule, warm_up_scheduling
from app.analysis.planning.worklist import Worklist, worklist
from app.analysis.promises.standing import Standing
from app.core.errors import unknown
from app.core.progress import Progress
from app.scheduling import warm_up
from app.services.backend import Backend
from app.services.jobs.kinds import Attempt, JobKind
from app.services.problems import NotFound
from app.services.questions.plans import adopt
from app.services.questions.promises import standing_promises
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.states import StateQuery, load_context
from app.services.twins.twins import require_twin
from app.store.questions import plans


class TwinScheduleRequest(ScheduleRequest):
    adopt: Literal["never", "if_better", "always"] = "never"
    """`if_better` follows `outlook.advice`, so it also withdraws a plan that no longer beats the policy.

    It never changes the policy: on `switch_rule` it adopts the plan only if that can stand in for the rule.
    """

    @model_validator(mode="after")
    def _has_advice_to_take(self) -> Self:
        if self.adopt == "if_better" and not self.replications:
            raise ValueError("adopt 'if_better' needs the outlook, so replications cannot be 0")
        return self


class TwinSchedule(Schedule):
    adopted: bool


class WorklistQuery(StateQuery):
    limit: Annotated[int, Field(ge=1, le=100_000)] = 100
    """How many items to list."""


def schedule_in(
    context: TwinContext, request: ScheduleRequest, progress: Progress, standing: Standing | None = None
) -> Schedule:
    warm_up_scheduling()
    model, state = context.model, context.state
    adopted, expedited = plan_of(context.planned, state), context.expedited
    return context.stamp(
        schedule(
            model, state, request, adopted=adopted, standing=standing, expedited=expedited, progress=progress
        )
    )


def schedule_orders(attempt: Attempt, request: TwinScheduleRequest) -> TwinSchedule:
    """Plan the open orders for the most profit.

    Gives each task an agent and a start, and simulates the plan beside the policy to see if it is better.
    Standing promises bind the plan, unless `break_promises` is set.
    """
    context = load_context(attempt.backend, attempt.twin, request.as_of)
    found = schedule_in(
        context, request, attempt.report, standing_promises(attempt.db, attempt.twin, context)
    )
    advice = found.outlook.advice if found.outlook and request.adopt == "if_better" else None
    stands_in = advice == "switch_rule" and bool(found.outlook and found.outlook.plan_can_stand_in)
    if adopted := request.adopt == "always" or advice == "adopt" or stands_in:
        adopt(attempt.db, attempt.twin, found, attempt.job_id)
    elif advice == "keep_policy" and context.planned:
        plans.withdraw(attempt.db, attempt.twin.id, found.as_of)
    return TwinSchedule(**dict(found), adopted=adopted)


def worklist_in(context: TwinContext, agent: str, limit: int) -> Worklist:
    return context.stamp(
        worklist(context.model, context.state, agent, context.planned, limit, context.expedited)
    )


def read_worklist(backend: Backend, twin_name: str, agent: str, query: WorklistQuery) -> Worklist:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
    context = load_context(backend, twin, query.as_of)
    if agent not in context.model.agent:
        raise NotFound(str(unknown("agent", agent, context.model.agent)))
    return worklist_in(context, agent, query.limit)


SCHEDULE = JobKind(
    "schedule",
    "schedules",
    TwinScheduleRequest,
    TwinSchedule,
    schedule_orders,
    precondition=require_model,
    warm_up=warm_up,
    example={"time_limit": 5, "hedge": True, "adopt": "if_better"},
)
