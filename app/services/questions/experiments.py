"""The job that finds staffing levels by a designed simulation experiment."""

from functools import partial

from app.analysis.staffing.experiment import ExperimentRequest, StaffingExperiment, experiment
from app.core.parallel import ParallelMap
from app.core.progress import Progress
from app.services.jobs.kinds import Attempt, JobKind
from app.services.jobs.subtasks import distributed_map
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.states import load_context


def experiment_in(
    context: TwinContext, request: ExperimentRequest, progress: Progress, parallel_map: ParallelMap
) -> StaffingExperiment:
    return context.stamp(experiment(context.model, context.state, request, progress, parallel_map))


def run_experiment(attempt: Attempt, request: ExperimentRequest) -> StaffingExperiment:
    """Find how many agents each step needs, at each level of demand.

    Simulates a few well-chosen staffings, fits response surfaces to them, and checks the best by simulation.
    """
    context = load_context(attempt.backend, attempt.twin, request.as_of)
    return experiment_in(context, request, attempt.report, partial(distributed_map, attempt))


EXPERIMENT = JobKind(
    "experiment",
    "experiments",
    ExperimentRequest,
    StaffingExperiment,
    run_experiment,
    precondition=require_model,
    role="quote",
    example={"agents": {"customer-service": [1, 2, 3], "credit": [1, 2]}, "demand": [0.8, 1, 1.2]},
)
