"""Adopts, reads and withdraws the plan that worklists, quotes and forecasts follow."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from uuid import UUID

from pydantic import ConfigDict
from sqlalchemy import Connection, Engine

from app.analysis.planning.plans import PlannedTask
from app.analysis.planning.schedule import Schedule
from app.core.fields import Document
from app.services.backend import Backend
from app.services.problems import NotFound, NotYet
from app.services.twins.twins import present_of, require_twin
from app.store.jobs import jobs
from app.store.questions import plans
from app.store.twins.twins import Twin


class PlanChoice(Document):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"job_id": "6f1c2d34-58a9-4b7e-9c01-2d3e4f5a6b7c"}]}
    )

    job_id: UUID
    """A schedule job of this twin that has succeeded."""


class AdoptedPlan(Document):
    job_id: UUID | None
    adopted_at: datetime
    schedule: Schedule
    """It is followed from its `as_of` on."""


def adopt(db: Connection, twin: Twin, schedule: Schedule, job_id: UUID | None) -> None:
    document = schedule.model_dump_json(include=set(Schedule.model_fields))
    plans.adopt(db, twin.id, schedule.as_of, document, job_id)


def adopted_tasks(db: Connection, twin: Twin, as_of: datetime) -> Sequence[PlannedTask]:
    adoption = plans.adoption_in_force(db, twin.id, as_of)
    return _schedule(db.engine, adoption, twin.timeline).tasks if adoption else ()


def put_plan(backend: Backend, twin_name: str, choice: PlanChoice) -> AdoptedPlan:
    with backend.engine.begin() as db:
        twin, job = require_twin(db, twin_name), jobs.find_job(db, choice.job_id)
        if job is None or (job.twin_id, job.kind) != (twin.id, "schedule"):
            raise NotFound(
                f"the twin has no schedule job {choice.job_id}; post one to /v1/twins/{twin.name}/schedules"
            )
        if job.result is None:
            raise NotYet(f"job {job.id} has the status {job.status!r}; adopt one that has succeeded")
        schedule = Schedule.model_validate_json(job.result, extra="ignore")
        adopt(db, twin, schedule, job.id)
    return read_plan(backend, twin_name, schedule.as_of)


def read_plan(backend: Backend, twin_name: str, as_of: datetime | None) -> AdoptedPlan:
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        adoption = plans.adoption_in_force(db, twin.id, as_of or present_of(twin))
    if adoption is None:
        raise NotFound(
            "no plan is adopted, so the agents follow the policy; "
            f'post {{"adopt": "if_better"}} to /v1/twins/{twin.name}/schedules'
        )
    schedule = _schedule(backend.engine, adoption, twin.timeline)
    return AdoptedPlan(job_id=adoption.job_id, adopted_at=adoption.adopted_at, schedule=schedule)


def withdraw_plan(backend: Backend, twin_name: str, as_of: datetime | None) -> AdoptedPlan:
    withdrawn = read_plan(backend, twin_name, as_of)
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        plans.withdraw(db, twin.id, as_of or present_of(twin))
    return withdrawn


@lru_cache(maxsize=8)
def _schedule(engine: Engine, adoption: plans.Adoption, _timeline: object) -> Schedule:
    """Kept, since every quote needs it and a large one takes longer to read than a quote to make."""
    with engine.begin() as db:
        return Schedule.model_validate_json(plans.schedule_document(db, adoption.id))
