"""How many agents at each step, at what demand?"""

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
    situation: TwinContext, request: ExperimentRequest, progress: Progress, share: ParallelMap
) -> StaffingExperiment:
    return situation.stamp(experiment(situation.model, situation.state, request, progress, share))


def run_experiment(run: Attempt, request: ExperimentRequest) -> StaffingExperiment:
    """Find how many agents each step needs, at each level of demand.

    Simulates a few well-chosen staffings, fits response surfaces to them, and checks the best by simulation.
    """
    situation = load_context(run.backend, run.twin, request.as_of)
    return experiment_in(situation, request, run.report, partial(distributed_map, run))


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
