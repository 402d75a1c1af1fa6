"""How many agents at each step, at what demand?"""

from functools import partial

from app.analysis.experiment import ExperimentRequest, StaffingExperiment, experiment
from app.experiments.sharing import Spread
from app.services.kinds import JobKind, Run
from app.services.models import require_model
from app.services.situation import Situation
from app.services.states import load_situation
from app.services.subtasks import spread
from app.simulation import Progress


def experiment_in(
    situation: Situation, request: ExperimentRequest, progress: Progress, share: Spread
) -> StaffingExperiment:
    return situation.stamp(experiment(situation.model, situation.state, request, progress, share))


def run_experiment(run: Run, request: ExperimentRequest) -> StaffingExperiment:
    """Find how many agents each step needs, at each level of demand.

    Simulates a few well-chosen staffings, fits response surfaces to them, and checks the best by simulation.
    """
    situation = load_situation(run.backend, run.twin, request.as_of)
    return experiment_in(situation, request, run.report, partial(spread, run))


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
