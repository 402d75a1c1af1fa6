"""Recurring jobs: submits any kind of job by interval, by cron expression or on a trigger."""

import json
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError
from pydantic import AfterValidator, ConfigDict, Field, JsonValue, ValidationError, model_validator
from sqlalchemy import Connection

from app.core.errors import InvalidInput
from app.core.fields import DAY, YEAR, Document, Name, Seconds
from app.services.backend import Backend, Queue
from app.services.erasure.aliases import Aliases
from app.services.jobs.jobs import JobSummary, summary_of
from app.services.jobs.kinds import JobKind, JobKinds
from app.services.jobs.triggers import Trigger
from app.services.limits import limit_effort
from app.services.paging import Page, PageRequest
from app.services.problems import NotFound
from app.services.twins.twins import require_twin
from app.store.jobs import jobs, recurring
from app.store.jobs.recurring import StoredRecurrence
from app.store.twins.twins import Twin, twin_by_id

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$"


def _readable_cron(expression: str) -> str:
    try:
        next(CronSim(expression, datetime.now(UTC)))
    except CronSimError as error:
        raise ValueError(
            f"{str(error).lower()}; send minute, hour, day, month and weekday, such as '0 6 * * MON-FRI'"
        ) from None
    except StopIteration:
        raise ValueError("no date matches this expression") from None
    return expression


Cron = Annotated[str, Field(max_length=200), AfterValidator(_readable_cron)]


class Recurrence(Document):
    """What to run, and when. `on` may be combined with `every` or `cron`."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "kind": "schedule",
                    "request": {"time_limit": 5, "adopt": "if_better"},
                    "every": "PT30M",
                    "on": ["new_order", "disturbance"],
                }
            ]
        }
    )

    kind: Name
    """A job's `kind`, such as `schedule`, `discovery` or `forecast`."""
    request: dict[str, JsonValue] = Field(default_factory=dict)
    """The body that the job's own route takes."""
    every: Annotated[Seconds, Field(ge=1, le=10 * YEAR)] | None = None
    """Run at once, and then at this interval."""
    cron: Cron | None = None
    """Run at these times, in the twin's time zone."""
    on: tuple[Trigger, ...] = ()
    """Run after a `new_order`, a `disturbance` (a change in availability, pace or an order's terms), a
    `floor_report` from the job shop, or a `date_change` in the feed of order dates."""
    debounce: Annotated[Seconds, Field(le=DAY)] = 5
    """A triggered run waits until there has been no trigger for this long, or at most ten times as long."""
    paused: bool = False
    """Keep the definition, but start no run."""

    @model_validator(mode="after")
    def _has_one_clock(self) -> Self:
        if self.every and self.cron:
            raise ValueError("give every or cron, not both")
        if not (self.every or self.cron or self.on):
            raise ValueError("say when to run, with every, cron or on")
        return self

    def timer_after(self, now: datetime, last: datetime | None, timezone: str) -> datetime | None:
        """An interval keeps its rhythm. Times that were missed are not made up one by one."""
        if self.paused:
            return None
        if self.cron:
            times = (time.astimezone(UTC) for time in CronSim(self.cron, now.astimezone(ZoneInfo(timezone))))
            # In the second pass of a repeated hour, cronsim offers times of the first, which are over.
            return next((time for time in times if time > now), None)
        if not self.every:
            return None
        interval = timedelta(seconds=self.every)
        return last + interval * ((now - last) // interval + 1) if last else now


class RecurringJob(Recurrence):
    name: str
    next_run_at: datetime | None
    """Null while only a trigger can start a run. A run that is due waits for the one before it to end."""
    last_job: JobSummary | None


class RecurringJobPage(Page):
    recurring_jobs: list[RecurringJob]


def put_recurring_job(
    backend: Backend, twin_name: str, name: str, recurrence: Recurrence, kinds: JobKinds
) -> RecurringJob:
    """Validates the job's request, and creates or replaces the recurring job."""
    kind = _recurring_kind(recurrence.kind, kinds)
    recurrence = recurrence.model_copy(update={"request": _request(backend, kind, recurrence.request)})
    with backend.engine.begin() as db:
        twin = require_twin(db, twin_name)
        stored = recurrence if kind.writes_outside else Aliases(db, twin).in_document(recurrence)
        save_recurring_job(db, twin, name, stored, kind.queue)
        return _view(db, _require(db, twin, name))


def save_recurring_job(db: Connection, twin: Twin, name: str, recurrence: Recurrence, queue: Queue) -> None:
    """Stores one whose request is known to be valid."""
    recurring.save_recurrence(
        db,
        twin.id,
        name,
        recurrence.model_dump_json(),
        queue=queue,
        triggers=() if recurrence.paused else recurrence.on,
        debounce=timedelta(seconds=recurrence.debounce),
        timer_at=recurrence.timer_after(recurring.clock(db), None, twin.timezone),
    )


def read_recurring_job(backend: Backend, twin_name: str, name: str) -> RecurringJob:
    with backend.engine.begin() as db:
        return _view(db, _require(db, require_twin(db, twin_name), name))


def delete_recurring_job(backend: Backend, twin_name: str, name: str) -> RecurringJob:
    with backend.engine.begin() as db:
        stored = _require(db, require_twin(db, twin_name), name)
        recurring.delete_recurrence(db, stored.id)
        return _view(db, stored).model_copy(update={"next_run_at": None})


def list_recurring_jobs(backend: Backend, twin_name: str, page: PageRequest) -> RecurringJobPage:
    with backend.engine.begin() as db:
        found = recurring.list_recurrences(db, require_twin(db, twin_name).id, page.position, page.limit + 1)
        shown, cursor = page.cut(found, lambda stored: stored.id)
        return RecurringJobPage(recurring_jobs=[_view(db, stored) for stored in shown], next_cursor=cursor)


def post_due_jobs(backend: Backend) -> None:
    """Submits due runs. A job commits together with the record of its run, so it is posted exactly once."""
    posted = []
    with backend.engine.begin() as db:
        for stored in recurring.take_due(db):
            recurrence = Recurrence.model_validate_json(stored.definition)
            request = json.dumps(recurrence.request)
            job, _ = jobs.add_job(db, stored.twin_id, recurrence.kind, stored.queue, request, None, None)
            timezone = twin_by_id(db, stored.twin_id).timezone
            timer_at = recurrence.timer_after(recurring.clock(db), stored.timer_at, timezone)
            recurring.note_run(db, stored.id, job.id, timer_at)
            posted.append(job)
    for job in posted:
        backend.wake_worker(job.id, job.queue)


def _recurring_kind(name: str, known: JobKinds) -> JobKind[Any, Any]:
    kinds = {kind.name: kind for kind in known.values() if not kind.takes_file}
    if name not in kinds:
        fault = "needs a file, so it cannot recur" if name in known else "is no kind of job"
        raise InvalidInput(f"kind: {name!r} {fault}; use one of {', '.join(sorted(kinds))}")
    return kinds[name]


def _request(backend: Backend, kind: JobKind[Any, Any], fields: dict[str, JsonValue]) -> JsonValue:
    """Checked now, since nobody is watching when it runs."""
    if fields.get("as_of") is not None:
        raise InvalidInput("request.as_of: leave it out, since each run is about the twin's present")
    try:
        request = kind.request.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(["request", *map(str, fault["loc"])])
        raise InvalidInput(f"{where}: {fault['msg'].removeprefix('Value error, ')}") from None
    limit_effort(backend.settings, request)
    checked: JsonValue = request.model_dump(mode="json", exclude_unset=True, round_trip=True)
    return checked


def _require(db: Connection, twin: Twin, name: str) -> StoredRecurrence:
    stored = recurring.find_recurrence(db, twin.id, name)
    if stored is None:
        raise NotFound(
            f"the twin has no recurring job {name!r}; GET /v1/twins/{twin.name}/recurring-jobs lists them"
        )
    return stored


def _view(db: Connection, stored: StoredRecurrence) -> RecurringJob:
    job = jobs.find_job(db, stored.last_job_id) if stored.last_job_id else None
    return RecurringJob(
        **json.loads(stored.definition),
        name=stored.name,
        next_run_at=stored.next_run_at,
        last_job=summary_of(job) if job else None,
    )
