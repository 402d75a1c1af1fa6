"""The job that simulates one run of the process as an event log."""

from dataclasses import replace
from datetime import datetime
from uuid import UUID

import polars as pl

from app.analysis import Simulation, SimulationRequest, simulate
from app.analysis.whatif.single_run import Past
from app.core.errors import InvalidInput
from app.core.progress import Progress
from app.discovery import closing_times, live_state
from app.process.log import LAST_SEEN, Log
from app.process.model import Model
from app.process.snapshot import Snapshot
from app.process.state import State
from app.services.backend import Backend
from app.services.history.events import log_until
from app.services.history.terms import current_snapshot
from app.services.jobs.jobs import read_job
from app.services.jobs.kinds import Attempt, JobKind
from app.services.problems import NotYet
from app.services.twins.context import TwinContext, versions_for
from app.services.twins.models import require_model
from app.services.twins.versions import load_with_versions
from app.store.database import repeatable_read


def simulate_in(
    context: TwinContext, request: SimulationRequest, progress: Progress, past: Past | None = None
) -> Simulation:
    model, state, plan, versions = context.model, context.state, context.plan, context.versions
    return context.stamp(
        simulate(model, state, request, past, plan=plan, versions=versions, progress=progress)
    )


def rewind_context(
    context: TwinContext, log: Log, snapshot: Snapshot | None, to: datetime
) -> tuple[TwinContext, Past]:
    """The same models with the state at an earlier instant, and what has happened since."""
    present, timezone = context.state.as_of, context.state.timezone
    if to >= present:
        raise InvalidInput(f"replay_from must lie before as_of, which is {present.isoformat()}")
    log = log.until(present)
    if log.newest is None or log.newest <= to:
        raise InvalidInput("there are no events between replay_from and as_of; choose an earlier replay_from")

    def place(model: Model) -> State:
        return live_state(model, log, as_of=to, snapshot=snapshot, timezone=timezone)

    then = replace(context, state=place(context.model), planned=())
    versions = versions_for(then, ((n, version.model) for n, version in context.versions.items()), place)
    still_open = pl.Series([entry.order.id for entry in context.state.orders], dtype=pl.String).implode()
    recent = log.events.filter(LAST_SEEN.max().over("order_id") > to, ~pl.col("order_id").is_in(still_open))
    finished = closing_times(context.model, recent, timezone).filter("finished")
    ends = recent.join(finished, on="order_id", how="semi").group_by("order_id").agg(LAST_SEEN.max())
    return replace(then, versions=versions), Past(present, log, dict(ends.iter_rows()))


def simulate_once(attempt: Attempt, request: SimulationRequest) -> Simulation:
    """Simulate one run, as an event log.

    It starts from the live state, from empty with `warm_up`, or in the past with `replay_from`.
    `GET /v1/jobs/{id}/events/export` gives the log as a file that can be imported.
    """
    context, past = load_with_versions(attempt, request.as_of, request.versions), None
    if request.replay_from:
        with repeatable_read(attempt.backend.engine) as db:
            log = log_until(db, attempt.twin, context.state.as_of)
            snapshot = current_snapshot(db, attempt.twin.id, request.replay_from)
        context, past = rewind_context(context, log, snapshot, request.replay_from)
    return simulate_in(context, request, attempt.report, past)


def simulated_log(backend: Backend, job_id: UUID) -> Log:
    job = read_job(backend, job_id)
    if job.kind != SIMULATION.name:
        raise InvalidInput(f"only a simulation has events, and job {job_id} is of the kind {job.kind}")
    if job.result is None:
        raise NotYet(f"job {job_id} has no events, as its status is {job.status}")
    return Simulation.model_validate(job.result).log()


SIMULATION = JobKind(
    "simulation",
    "simulations",
    SimulationRequest,
    Simulation,
    simulate_once,
    role="quote",
    precondition=require_model,
    example={"horizon": "P2D", "changes": [{"type": "demand", "factor": 1.2}]},
)
