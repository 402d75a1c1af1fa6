"""Submits a job to the running service and waits for its result."""

import time
from pathlib import Path

from app.cli.output.terminal import progress
from app.cli.servers import connected_backend
from app.core.errors import InvalidInput
from app.services.jobs.jobs import cancel_job, read_job, submit_job
from app.services.jobs.kinds import JobKind, Request, Result


def result_from_service(
    data_dir: Path | None, twin: str, kind: JobKind[Request, Result], request: Request
) -> Result:
    """Submits the job and polls until it ends. Ctrl-C cancels it."""
    with connected_backend(data_dir) as backend, progress() as report:
        job = submit_job(backend, twin, kind, request)
        try:
            while not job.ended_at:
                report(job.progress, job.stage)
                time.sleep(0.1)
                job = read_job(backend, job.id)
        except KeyboardInterrupt:
            cancel_job(backend, job.id)
            raise
    if job.result is None:
        raise InvalidInput(job.error.detail if job.error else f"job {job.id} was cancelled")
    return kind.result.model_validate(job.result)
