"""A distributed map, by which a job shares its work with other workers.

The subtasks are rows in Postgres. The job's own worker works through them, and idle workers are woken to
take some. It never waits for a subtask that nobody is running, so one worker is enough, and a lost message
or a killed worker costs only time.

Work and results travel as pickles that workers write to Postgres. None comes from a request or the broker.
"""

import logging
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from hashlib import sha256
from typing import Any, TypeVar
from uuid import UUID

from polars.exceptions import PanicException

from app.core.cancellation import Cancelled, Control
from app.core.errors import InvalidInput
from app.core.progress import Progress
from app.services.backend import RUN_SUBTASK, Backend
from app.services.jobs.kinds import Attempt
from app.services.jobs.leases import under_lease
from app.store.database import DATABASE_AWAY
from app.store.jobs import subtasks
from app.store.jobs.notifications import count_workers
from app.store.jobs.subtasks import Subtask

Item = TypeVar("Item")
Result = TypeVar("Result")

_log = logging.getLogger(__name__)
_QUEUE = "work"  # never the one for quotes
_LOOK_EVERY = 0.05


def distributed_map(
    attempt: Attempt,
    work: Callable[[Item, Progress], Result],
    items: Sequence[Item],
    progress: Progress | None = None,
) -> Iterator[Result]:
    """Calls `work(item, progress)` for each item on the workers that exist, and gives the results in order.

    `work` must pickle: a module's function, a `partial` of one, or a value's method. It must depend on its
    arguments alone, as it may run twice, and call `progress` at least once a second, so that it can be
    stopped. What it raises is raised here. An item is worth a subtask from about a tenth of a second.
    """
    if not items:
        return iter(())
    engine, report = attempt.backend.engine, progress or attempt.report
    split_id = _split(attempt, work, items)
    while True:
        with engine.begin() as db:
            done, own = subtasks.count_done(db, split_id), subtasks.claim_own(db, split_id)

        def report_own(share: float, done: int = done) -> None:
            if attempt.cancelled.is_set():
                raise Cancelled
            report((done + share) / len(items))

        report_own(0)
        if done == len(items):
            return (_result(attempt.backend, Subtask(split_id, position)) for position in range(len(items)))
        if own is None:
            attempt.cancelled.wait(_LOOK_EVERY)
        else:
            _save(attempt.backend, own, work(items[own.position], report_own))


def _split(attempt: Attempt, work: object, items: Sequence[object]) -> int:
    packed_work, *packed = map(pickle.dumps, [work, *items])
    digest = sha256(b"".join([packed_work, *packed])).hexdigest()
    with attempt.backend.engine.begin() as db:
        split_id = subtasks.add_split(db, attempt.job_id, digest, packed_work, packed)
        workers = count_workers(db, _QUEUE)
    for _ in range(min(workers + 1, len(items) - 1)):  # one more, for a worker that is still starting
        attempt.backend.wake_worker(attempt.job_id, _QUEUE, RUN_SUBTASK)
    return split_id


def _save(backend: Backend, subtask: Subtask, result: object) -> None:
    with backend.engine.begin() as db:
        subtasks.save_result(db, subtask, pickle.dumps(result))


def _result(backend: Backend, subtask: Subtask) -> Any:
    with backend.engine.begin() as db:
        packed = subtasks.result_of(db, subtask)
    if packed is None:
        raise Cancelled
    return pickle.loads(packed)


def attempt_subtask(backend: Backend, job_id: UUID) -> None:
    """Runs one of the job's subtasks, if one is left. The next joins the queue behind other jobs."""
    lease = timedelta(seconds=backend.settings.lease_seconds)
    try:
        with backend.engine.begin() as db:
            subtask = subtasks.claim_untaken(db, job_id, lease)
        if subtask is None:
            return
        if _execute(backend, subtask, lease):
            backend.wake_worker(job_id, _QUEUE, RUN_SUBTASK)
        else:
            _give_back(backend, subtask)
    except DATABASE_AWAY as error:
        _log.warning("A subtask of job %s lost the database and goes back to the job: %s", job_id, error)


def _give_back(backend: Backend, subtask: Subtask) -> None:
    with backend.engine.begin() as db:
        subtasks.renew(db, subtask, timedelta())


def _execute(backend: Backend, subtask: Subtask, lease: timedelta) -> bool:
    """False if it fails. The job's own worker then runs it, and meets the error where it can be reported."""
    control = Control()

    def renew() -> bool:
        with backend.engine.begin() as db:
            return not backend.stopping.is_set() and subtasks.renew(db, subtask, lease)

    def abandon() -> None:
        if backend.end_process:
            with suppress(*DATABASE_AWAY):
                _give_back(backend, subtask)
            backend.end_process()

    try:
        with under_lease(control, renew, abandon=abandon):
            with backend.engine.begin() as db:
                work, item = map(pickle.loads, subtasks.work_and_item(db, subtask))
            result = work(item, lambda _: control.checkpoint())
        _save(backend, subtask, result)
    except (Exception, PanicException) as error:
        if not isinstance(error, Cancelled | InvalidInput):
            _log.exception("%s failed and goes back to its job.", subtask)
        return False
    return True
