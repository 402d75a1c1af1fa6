"""The job that finds where orders wait and ranks the remedies."""

from functools import partial

from app.analysis import BottleneckRequest, Bottlenecks, find_bottlenecks
from app.core.parallel import ParallelMap
from app.core.progress import Progress
from app.process.log import Log
from app.services.history.events import log_until
from app.services.jobs.kinds import Attempt, JobKind
from app.services.jobs.subtasks import distributed_map
from app.services.twins.context import TwinContext
from app.services.twins.models import require_model
from app.services.twins.versions import load_with_versions
from app.store.database import repeatable_read


def bottlenecks_in(
    context: TwinContext,
    log: Log,
    request: BottleneckRequest,
    progress: Progress,
    parallel_map: ParallelMap | None = None,
) -> Bottlenecks:
    model, state, plan, versions = context.model, context.state, context.plan, context.versions
    found = find_bottlenecks(
        model,
        state,
        request,
        log,
        plan=plan,
        versions=versions,
        progress=progress,
        spread=parallel_map,
    )
    return context.stamp(found)


def rank_bottlenecks(attempt: Attempt, request: BottleneckRequest) -> Bottlenecks:
    """Find the bottleneck.

    Gives use, queues and waiting by task and agent, from the history and from simulation, and ranks what
    one more agent or an automated task would gain.
    """
    context = load_with_versions(attempt, request.as_of, request.versions)
    with repeatable_read(attempt.backend.engine) as db:
        log = log_until(db, attempt.twin, context.state.as_of)
    return bottlenecks_in(context, log, request, attempt.report, partial(distributed_map, attempt))


BOTTLENECKS = JobKind(
    "bottlenecks",
    "bottlenecks",
    BottleneckRequest,
    Bottlenecks,
    rank_bottlenecks,
    role="quote",
    precondition=require_model,
    example={"horizon": "P14D", "lookback": "P30D"},
)
