"""Set, list and delete the recurring jobs of a twin of the running service."""

from collections.abc import Sequence
from typing import Annotated

import typer
from pydantic import Field

from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, duration, instant, print_json, print_table
from app.cli.servers import DataDir, connected_backend
from app.core.fields import Document
from app.services.catalog import JOB_KINDS
from app.services.jobs import recurring
from app.services.jobs.recurring import NAME_PATTERN, Recurrence, RecurringJob
from app.services.paging import PageRequest

command = typer.Typer()


class OfTwin(Document):
    twin: str
    """The twin whose job it is."""


class Named(OfTwin):
    name: Annotated[str, Field(pattern=NAME_PATTERN), typer.Argument()]
    """Up to 100 letters, digits and ._-"""


@command.command("set")
@with_flags
def set_(which: Named, recurrence: Recurrence, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Create or replace a recurring job."""
    with connected_backend(data_dir) as backend:
        job = recurring.put_recurring_job(backend, which.twin, which.name, recurrence, JOB_KINDS)
    print_json(job) if as_json else _print("Stored", [job])


@command.command("list")
@with_flags
def list_(of: OfTwin, page: PageRequest, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show when each runs next, and how its last run went."""
    with connected_backend(data_dir) as backend:
        found = recurring.list_recurring_jobs(backend, of.twin, page)
    print_json(found) if as_json else _print("Recurring jobs", found.recurring_jobs)


@command.command()
@with_flags
def delete(which: Named, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Delete a recurring job. A run that was posted already goes on."""
    with connected_backend(data_dir) as backend:
        job = recurring.delete_recurring_job(backend, which.twin, which.name)
    print_json(job) if as_json else _print("Deleted", [job])


def _print(title: str, jobs: Sequence[RecurringJob]) -> None:
    def when(job: RecurringJob) -> str:
        clock = f"every {duration(job.every)}" if job.every else job.cron
        return "paused" if job.paused else ", ".join(filter(None, [clock, *job.on]))

    rows = (
        [job.name, job.kind, when(job), instant(job.next_run_at), job.last_job and job.last_job.status]
        for job in jobs
    )
    print_table(title, ["Name", "Kind", "Runs", "Next", "Last run"], rows)
