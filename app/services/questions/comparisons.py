"""The job that compares scenarios, and the adoption of a winning policy."""

from functools import partial

from app.analysis import Comparison, ComparisonRequest, compare
from app.core.parallel import ParallelMap
from app.core.progress import Progress
from app.process.model import Policy
from app.services.backend import Backend
from app.services.jobs.kinds import Attempt, JobKind
from app.services.jobs.subtasks import distributed_map
from app.services.twins.context import TwinContext
from app.services.twins.models import ModelReceipt, load_model, require_model, save_model
from app.services.twins.twins import require_twin
from app.services.twins.versions import load_with_versions
from app.store.twins.models import newest_version
from app.store.twins.twins import lock_twin


def compare_in(
    context: TwinContext,
    request: ComparisonRequest,
    progress: Progress,
    parallel_map: ParallelMap | None = None,
) -> Comparison:
    model, state, plan, versions = context.model, context.state, context.plan, context.versions
    return context.stamp(
        compare(
            model,
            state,
            request,
            plan=plan,
            versions=versions,
            progress=progress,
            spread=parallel_map,
        )
    )


def compare_scenarios(attempt: Attempt, request: ComparisonRequest) -> Comparison:
    """Compare designs or policies.

    Runs each scenario and the baseline on common random numbers, and reports the paired differences.
    An empty request ranks the ten heuristics.
    """
    context = load_with_versions(attempt, request.as_of, request.versions)
    return compare_in(context, request, attempt.report, partial(distributed_map, attempt))


def put_policy(backend: Backend, twin_name: str, policy: Policy) -> ModelReceipt:
    """Stores the model with a new policy. It keeps `learned_until`, so it serves the same `as_of`."""
    with backend.engine.begin() as db:
        twin = lock_twin(db, require_twin(db, twin_name).id)
        model = load_model(backend.engine, twin, require_model(twin)).replace(policy=policy)
        current = newest_version(db, twin.id)
        return ModelReceipt(
            **vars(save_model(db, twin, model, "put", current.learned_until if current else None))
        )


COMPARISON = JobKind(
    "comparison",
    "comparisons",
    ComparisonRequest,
    Comparison,
    compare_scenarios,
    role="quote",
    precondition=require_model,
    example={
        "horizon": "P7D",
        "scenarios": [
            {"name": "loader out", "changes": [{"type": "agent_out", "agent": "loader-2", "end": "P2D"}]},
            {"name": "automatic invoices", "changes": [{"type": "automation", "task": "create-invoice"}]},
        ],
    },
)
