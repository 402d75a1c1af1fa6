"""Where do orders wait, and what would help most?"""

from functools import partial

from app.analysis import BottleneckRequest, Bottlenecks, find_bottlenecks
from app.experiments.sharing import Spread
from app.process.log import Log
from app.services.history import log_until
from app.services.kinds import JobKind, Run
from app.services.models import require_model
from app.services.situation import Situation
from app.services.subtasks import spread
from app.services.versions import load_with_versions
from app.simulation import Progress
from app.store.database import frozen_view


def bottlenecks_in(
    situation: Situation,
    log: Log,
    request: BottleneckRequest,
    progress: Progress,
    spread: Spread | None = None,
) -> Bottlenecks:
    model, state, plan, versions = situation.model, situation.state, situation.plan, situation.versions
    found = find_bottlenecks(
        model, state, request, log, plan=plan, versions=versions, progress=progress, spread=spread
    )
    return situation.stamp(found)


def rank_bottlenecks(run: Run, request: BottleneckRequest) -> Bottlenecks:
    """Find the bottleneck.

    Gives use, queues and waiting by task and agent, from the history and from simulation, and ranks what
    one more agent or an automated task would gain.
    """
    situation = load_with_versions(run, request.as_of, request.versions)
    with frozen_view(run.backend.engine) as db:
        log = log_until(db, run.twin, situation.state.as_of)
    return bottlenecks_in(situation, log, request, run.report, partial(spread, run))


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
