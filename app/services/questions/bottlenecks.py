"""Where do orders wait, and what would help most?"""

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
from app.store.database import frozen_view


def bottlenecks_in(
    situation: TwinContext,
    log: Log,
    request: BottleneckRequest,
    progress: Progress,
    distributed_map: ParallelMap | None = None,
) -> Bottlenecks:
    model, state, plan, versions = situation.model, situation.state, situation.plan, situation.versions
    found = find_bottlenecks(
        model,
        state,
        request,
        log,
        plan=plan,
        versions=versions,
        progress=progress,
        spread=distributed_map,
    )
    return situation.stamp(found)


def rank_bottlenecks(run: Attempt, request: BottleneckRequest) -> Bottlenecks:
    """Find the bottleneck.

    Gives use, queues and waiting by task and agent, from the history and from simulation, and ranks what
    one more agent or an automated task would gain.
    """
    situation = load_with_versions(run, request.as_of, request.versions)
    with frozen_view(run.backend.engine) as db:
        log = log_until(db, run.twin, situation.state.as_of)
    return bottlenecks_in(situation, log, request, run.report, partial(distributed_map, run))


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
