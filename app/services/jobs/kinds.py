"""`JobKind` declares a kind of job, and `Attempt` is what its function receives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from threading import Event
from typing import Any, Generic, TypeVar
from uuid import UUID

from pydantic import BaseModel
from sqlalchemy import Connection

from app.core.cancellation import Control
from app.services.backend import Backend, Queue
from app.store.jobs.uploads import read_upload
from app.store.keys import Role
from app.store.twins.twins import Twin

Request = TypeVar("Request", bound=BaseModel)
Result = TypeVar("Result", bound=BaseModel)


@dataclass
class Attempt:
    """One attempt at a job."""

    job_id: UUID
    twin: Twin
    backend: Backend
    db: Connection
    """What is written here is committed together with the result, or not at all."""
    posted_at: datetime
    started_at: datetime
    """Both are by Postgres's clock."""
    control: Control = field(default_factory=Control)
    key_id: str | None = None
    """The API key that posted the job."""
    progress: float = 0
    stage: str | None = None
    after_commit: list[Callable[[], object]] = field(default_factory=list)
    """Called once the result is stored, for instance to wake a worker for a job that this one added."""

    @property
    def cancelled(self) -> Event:
        """For engines that stop by a flag. It is set within a second of the cancellation."""
        return self.control.cancelled

    def report(self, progress: float, stage: str | None = None) -> None:
        """Notes the share that is done, or raises `Cancelled`. Cheap enough for a loop, on any thread."""
        self.control.checkpoint()
        self.progress, self.stage = min(max(progress, 0), 1), stage or self.stage

    def upload(self) -> bytes:
        """The file that the job was posted with."""
        return read_upload(self.db, self.job_id)


@dataclass(frozen=True)
class JobKind(Generic[Request, Result]):
    name: str
    route: str
    """It is posted to `/v1/twins/{twin}/` and this."""
    request: type[Request]
    result: type[Result]
    run: Callable[[Attempt, Request], Result]
    """Its docstring is the route's summary and description. An `InvalidInput` becomes the job's error."""
    queue: Queue = "work"
    role: Role = "admin"
    """What a key needs to post or cancel it: `quote` for an analysis, `ingest` if it only adds history."""
    is_open_to_ask: bool = False
    """A key with the role `ask` may post it too, since `keys.as_allowed` keeps it from writing."""
    wait: float = 0
    """How many seconds a post waits for the end by default."""
    takes_file: bool = False
    """The body is a file, and the request's fields, among them `filename`, are query parameters."""
    takes_related: bool = False
    """Several files may come in one form. The job gets them as a zip archive."""
    reads_outside: bool = False
    """Its result shows data from a file or an ERP, where erased names may still stand."""
    writes_outside: bool = False
    """Its request is meant for an ERP, which knows no alias of an erased name."""
    precondition: Callable[[Twin], object] | None = None
    """Raises a `Refusal` at the post, where the job could only fail."""
    warm_up: Callable[[], object] | None = None
    """Compiles what the job runs. `workers.precompile` calls it, as does a starting quote worker."""
    example: dict[str, Any] | str = field(default_factory=dict)
    """A request body for the API's documentation; for a file, its text."""


JobKinds = Mapping[str, JobKind[Any, Any]]
"""By name. `app.services.catalog` has them all."""
