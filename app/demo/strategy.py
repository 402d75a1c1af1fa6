"""Demo data: the semiconductor case as planning data, with one decision."""

from app.demo import DEMO_TWIN
from app.services.backend import Backend
from app.services.catalog import JOB_KINDS
from app.services.jobs.attempts import attempt_job
from app.services.jobs.jobs import submit_job
from app.services.strategy.decisions import STRATEGY_DECISION, StrategyDecisionRequest
from app.services.strategy.planning_data import StoringOptions, record_data
from app.services.twins.twins import require_twin
from app.store.strategy import find_version
from app.strategy.semiconductor import semiconductor_data


def add_semiconductors(backend: Backend) -> None:
    """Planning data that is there already is left alone."""
    with backend.engine.begin() as db:
        twin = require_twin(db, DEMO_TWIN)
        if find_version(db, twin.id):
            return
        record_data(db, twin, semiconductor_data(), StoringOptions())
    job = submit_job(backend, DEMO_TWIN, STRATEGY_DECISION, StrategyDecisionRequest())
    attempt_job(backend, job.id, JOB_KINDS)  # here and now, so that the first visitor finds its result
