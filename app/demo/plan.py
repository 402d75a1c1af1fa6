"""Demo data: an adopted plan, and a recurring job that replans."""

from app.demo import DEMO_TWIN
from app.scheduling import warm_up
from app.services.backend import Backend
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.jobs.jobs import submit_job
from app.services.jobs.recurring import Recurrence, put_recurring_job
from app.services.questions.schedules import SCHEDULE, TwinScheduleRequest
from app.services.twins.twins import require_twin
from app.store.questions.plans import has_plans
from app.store.twins.models import newest_version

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
    warm_up()
    request = TwinScheduleRequest(time_limit=1, hedge=True, adopt="always")
    attempt_job(backend, submit_job(backend, DEMO_TWIN, SCHEDULE, request).id, JOB_KINDS)
    put_recurring_job(backend, DEMO_TWIN, "replan", _REPLAN, JOB_KINDS)
