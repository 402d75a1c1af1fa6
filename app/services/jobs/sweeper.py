"""Recovers jobs whose message or worker was lost, and fails those past their limits."""

from datetime import timedelta

from app.services.backend import Backend
from app.services.limits import past_limit
from app.services.problems import Problem
from app.store.jobs import jobs
from app.store.jobs.subtasks import drop_spent_splits
from app.store.jobs.uploads import drop_spent_uploads


def sweep_jobs(backend: Backend) -> None:
    settings = backend.settings
    exhausted = Problem.of(
        500,
        f"the job's worker stopped on each of {settings.max_attempts} attempts, perhaps for lack of memory; "
        "ask for less at once, or see the worker's log",
        name="worker-stopped",
    )
    unclaimed = Problem.of(
        503,
        f"no worker took the job within {settings.max_queued_seconds:g} seconds; "
        "start one with `ordertwin worker` and post the job again",
        name="no-worker",
    )
    overlong = Problem.of(
        422,
        past_limit(settings, "max_job_seconds", "the job ran for too many seconds", "ask for less at once"),
        name="over-limit",
    )
    with backend.engine.begin() as db:
        jobs.fail_exhausted(db, settings.max_attempts, exhausted.model_dump_json())
        jobs.fail_overlong(db, timedelta(seconds=settings.max_job_seconds), overlong.model_dump_json())
        jobs.fail_unclaimed(db, timedelta(seconds=settings.max_queued_seconds), unclaimed.model_dump_json())
        unsent = jobs.requeue_lapsed(db, settings.max_attempts)
        unsent += jobs.take_overdue(db, timedelta(seconds=settings.resend_seconds))
        drop_spent_uploads(db)
        drop_spent_splits(db)
    for job in sorted(unsent, key=lambda job: job.number):
        backend.wake_worker(job.id, job.queue)
