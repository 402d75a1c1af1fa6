"""A Celery worker: `python -m workers.worker QUEUE...`.

It runs jobs in its own process. The engines bring their own threads, which a fork would break.
"""

import gc
import logging
import os
import socket
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from threading import Thread
from typing import TYPE_CHECKING
from uuid import UUID

from celery import signals
from celery.exceptions import SecurityWarning

from app.core.imports import loading
from app.core.logs import logging_with, start_logging
from app.core.parallel import keep_libraries_within_quota
from app.services.backend import RUN_JOB, RUN_SUBTASK, Backend
from app.settings import Settings
from app.store.database import DATABASE_AWAY, cause_of
from workers.heartbeat import start_heartbeat
from workers.shedding import Shedding

if TYPE_CHECKING:
    from app.services.jobs.kinds import JobKinds

_log = logging.getLogger(__name__)


def _announce_while_ready(backend: Backend, queues: Sequence[str]) -> None:
    from app.store.jobs.notifications import register_worker

    leaving = backend.stopping

    def announce() -> None:
        reported = None
        while not leaving.is_set():
            try:
                register_worker(backend.database_url, queues, leaving)
            except DATABASE_AWAY as error:
                if (cause := cause_of(error)) != reported:
                    _log.warning("This worker does not count as ready until Postgres answers: %s", cause)
                reported = cause
            leaving.wait(0.5)

    signals.worker_ready.connect(lambda **_: Thread(target=announce, daemon=True).start(), weak=False)
    signals.worker_shutting_down.connect(lambda **_: leaving.set(), weak=False)


@cache
def _job_kinds() -> "JobKinds":
    """They bring every engine's code, which a worker for other jobs than quotes loads with its first."""
    with loading():
        from app.services.catalog import JOB_KINDS
    return JOB_KINDS


def main(queues: Sequence[str]) -> None:
    keep_libraries_within_quota()
    if "work" not in queues:  # a quote's tables are small, and sharing them out costs more than it gains
        os.environ.setdefault("POLARS_MAX_THREADS", "1")
    else:  # Polars' allocator holds freed pages for a further second, which adds a sixth to an import's peak
        inherited = os.environ.get("_RJEM_MALLOC_CONF")
        os.environ["_RJEM_MALLOC_CONF"] = ",".join(filter(None, [inherited, "muzzy_decay_ms:0"]))
    with loading():  # only now, since Polars reads that when it is imported
        from app.services.jobs.fair_share import Dispatcher
        from app.services.jobs.subtasks import attempt_subtask

        backend = Backend(Settings())
    start_logging(backend.settings)
    warnings.simplefilter("ignore", SecurityWarning)  # about root and pickles, and messages hold only ids
    signals.setup_logging.connect(lambda **_: None, weak=False)  # or Celery sets up its own
    if "quotes" in queues:  # other jobs can wait a moment for their engines, which spares an idle worker them
        for warm_up in {
            kind.warm_up for kind in _job_kinds().values() if kind.warm_up and kind.queue == "quotes"
        }:
            warm_up()
    gc.freeze()  # or a full collection would walk every imported module in the middle of a quote
    gc.set_threshold(50_000)  # most of a state's many objects are gone again before they would be walked

    dispatcher = cache(lambda: Dispatcher(backend, _job_kinds(), queues))
    shedding = Shedding(backend)

    def run_job(_job_id: str) -> None:
        with shedding.busy():
            dispatcher().take_job()

    def run_subtask(job_id: str) -> None:
        with shedding.busy(), logging_with(job_id=job_id):
            _job_kinds()  # before a subtask is claimed, and its lease runs
            attempt_subtask(backend, UUID(job_id))

    backend.celery.task(name=RUN_JOB)(run_job)
    backend.celery.task(name=RUN_SUBTASK)(run_subtask)
    backend.celery.conf.update(
        worker_prefetch_multiplier=1,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=True,
    )
    if "quotes" in queues:
        # A quote asks for the interpreter dozens of times, and beside a long one would wait 5 ms each time.
        sys.setswitchinterval(0.0005)
    else:
        os.nice(max(backend.settings.work_niceness - os.nice(0), 0))  # a restart inherits it
        shedding.start()
        backend.end_process = shedding.end_process
    _announce_while_ready(backend, queues)
    signals.worker_ready.connect(lambda **_: start_heartbeat(backend), weak=False)
    worker = backend.celery.Worker(
        hostname=f"{os.getpid()}@{socket.gethostname()}",
        queues=list(queues),
        pool="solo",
        concurrency=1,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    worker.start()
    backend.stopping.set()
    if "quotes" in queues:
        dispatcher().join()
    shedding.restart_if_due()
    sys.exit(worker.exitcode)


if __name__ == "__main__":
    main(sys.argv[1:])
