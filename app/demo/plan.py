"""An adopted plan for the demo's open orders, and a recurring job that keeps it fresh."""

from app.demo import DEMO_TWIN, Sample
from app.scheduling import warm_up
from app.services.attempts import attempt_job
from app.services.backend import Backend
from app.services.jobs import submit_job
from app.services.kinds import job_kinds
from app.services.recurring import Recurrence, put_recurring_job
from app.services.schedules import SCHEDULE, TwinScheduleRequest
from app.services.twins import require_twin
from app.services.warming import warm_in_turn
from app.store.models import newest_version
from app.store.plans import has_plans

_REPLAN = Recurrence(
    kind=SCHEDULE.name,
    request={"time_limit": 1, "hedge": True, "adopt": "if_better"},
    on=("new_order", "disturbance"),
    debounce=30,
)


def add_plan(backend: Backend) -> None:
    """Only once, and only for the sample process: later plans are the recurring job's or the user's."""
    with backend.engine.begin() as db:
        twin = require_twin(db, DEMO_TWIN)
        model = newest_version(db, twin.id)
        if model is None or model.origin != "sample" or has_plans(db, twin.id):
            return
    warm_in_turn(warm_up)
    request = TwinScheduleRequest(time_limit=1, hedge=True, adopt="always")
    attempt_job(backend, submit_job(backend, DEMO_TWIN, SCHEDULE, request).id, job_kinds())
    put_recurring_job(backend, DEMO_TWIN, "replan", _REPLAN)


PLAN = Sample(add_plan, position=10)
