"""The job that brings a source's `write_back` field up to date with the feed of order dates."""

import time
from dataclasses import dataclass, field
from datetime import datetime
from hashlib import blake2b
from zoneinfo import ZoneInfo

from app.core.errors import InvalidInput
from app.core.fields import Document, Name
from app.services.erasure.aliases import Aliases
from app.services.jobs.kinds import Attempt, JobKind
from app.services.order_dates.moves import OrderDateChange
from app.services.problems import NotYet, Problem
from app.services.sources.documents import Source, WriteBack
from app.services.sources.sources import WRITE_KIND, open_source, require_source, retry_pause, writing_name
from app.services.sources.tables import Budget, SourceFailed, SourceRefused
from app.services.sources.writers import Values, connect_writer
from app.store import write_backs
from app.store.jobs import recurring
from app.store.order_dates import current_entries
from app.store.sources import StoredSource, try_lock_source
from app.store.write_backs import StoredWrite

_TURN_SECONDS = 60
"""After this long the rest is left to another job, so that the twin's pulls get their turn."""


class WriteBackRequest(Document):
    source: Name
    retry_now: bool = True
    """Do not wait out the pause that follows a failed write."""


class WrittenBack(Document):
    written: int
    """For how many orders."""
    waiting: int
    """How many are left to a later job."""


def write_back(attempt: Attempt, request: WriteBackRequest) -> WrittenBack:
    """Write the open orders' dates back to a source.

    It writes those that have changed since they were last written, and runs by itself after each change. It
    fails if any write does; the others stand.
    """
    while not try_lock_source(attempt.db, attempt.twin.id, f"{request.source} to write"):
        attempt.report(0, "Waiting for another write-back to this source")
        time.sleep(0.2)
    stored = require_source(attempt.db, attempt.twin, request.source)
    source = open_source(attempt.backend.settings, stored)
    if source.write_back is None:
        raise NotYet(f"source {stored.name!r} has no write_back; store it with one")
    return _Turn(attempt, stored, source, source.write_back).run(request.retry_now)


def _values(change: OrderDateChange, zone: ZoneInfo) -> Values:
    expected, p90 = (
        at and at.astimezone(zone).replace(microsecond=0) for at in (change.expected_at, change.p90_at)
    )
    return {
        "order_id": change.order_id,
        "expected_at": expected,
        "expected_on": expected and expected.date(),
        "p90_at": p90,
        "p90_on": p90 and p90.date(),
        "chance": None if change.chance is None else round(change.chance, 2),
        "reason": change.reason,
        "doubt": next(iter(change.doubts), None),
    }


@dataclass
class _Turn:
    """What it stores, it commits at once: the ERP does not roll back with a job."""

    attempt: Attempt
    stored: StoredSource
    source: Source
    target: WriteBack
    writes: dict[str, StoredWrite] = field(default_factory=dict)
    written: int = 0
    failed: int = 0

    def run(self, retry_now: bool) -> WrittenBack:
        outdated, now = self._outdated(), recurring.clock(self.attempt.db)
        due = [name for name in outdated if retry_now or self._due_at(name, now) <= now]
        if due:
            self._write({n: outdated[n] for n in sorted(due, key=lambda name: self.writes[name].failures)})
        waiting = [name for name in outdated if self.writes[name].digest != self._digest(outdated[name])]
        if waiting:
            with self.attempt.backend.engine.begin() as db:
                pause = min(self._due_at(name, now) for name in waiting) - recurring.clock(db)
                recurring.run_within(db, self.stored.twin_id, writing_name(self.stored.name), pause)
        if self.failed:
            raise SourceFailed(
                f"{self.failed:,} of {self.failed + self.written:,} writes failed, and will be tried again; "
                f"GET /v1/twins/{self.attempt.twin.name}/sources/{self.stored.name} says why"
            )
        return WrittenBack(written=self.written, waiting=len(waiting))

    def _outdated(self) -> dict[str, Values]:
        """The values of each order for which the ERP has others. It knows no order that is only committed."""
        zone, names = ZoneInfo(self.source.timezone or self.attempt.twin.timezone), self.target.value_names()
        with self.attempt.backend.engine.begin() as db:
            entries, known = current_entries(db, self.stored.twin_id), write_backs.writes_of(db, self.stored)
            changes = (OrderDateChange.model_validate_json(entry.data) for entry in entries.values())
            wanted = {c.order_id: _values(c, zone) for c in changes if c.status != "committed"}
            write_backs.delete_writes(db, self.stored.twin_id, self.stored.name, known.keys() - wanted.keys())
        self.writes = {name: known.get(name, StoredWrite(name)) for name in wanted}
        used = {order: {name: values[name] for name in names} for order, values in wanted.items()}
        return {order: own for order, own in used.items() if self.writes[order].digest != self._digest(own)}

    def _digest(self, values: Values) -> int:
        what = self.source.url, self.target.statement, self.target.path, self.target.fields, values
        return int.from_bytes(blake2b(repr(what).encode(), digest_size=7).digest())

    def _due_at(self, order_id: str, now: datetime) -> datetime:
        return self.writes[order_id].retry_at or now

    def _write(self, due: dict[str, Values]) -> None:
        settings, limit = self.attempt.backend.settings, self.source.time_limit
        budget, untried = Budget(limit, settings.max_unpacked_bytes), set(due)
        end = time.monotonic() + min(_TURN_SECONDS, limit / 2)
        try:
            with connect_writer(settings, self.source, self.target, budget) as write:
                for name, values in due.items():
                    self.attempt.report(1 - len(untried) / len(due), "Writing dates")
                    try:
                        write(values)
                    except SourceRefused as refusal:
                        outcome = self._failures([name], refusal)
                    else:
                        outcome = [StoredWrite(name, self._digest(values))]
                        self.written += 1
                    untried.remove(name)
                    if not self._save(outcome) or time.monotonic() > end:
                        return
        except InvalidInput as outage:  # which the other orders would only meet again
            self._save(self._failures(sorted(untried), outage))

    def _failures(self, order_ids: list[str], error: InvalidInput) -> list[StoredWrite]:
        with self.attempt.backend.engine.begin() as db:
            now, aliases = recurring.clock(db), Aliases(db, self.attempt.twin)
            cause = aliases.in_document(Problem.refusing(error)).detail.replace("\0", "")
        self.failed += len(order_ids)
        before = (self.writes[name] for name in order_ids)
        return [
            StoredWrite(w.order_id, None, w.failures + 1, cause, now + retry_pause(w.failures))
            for w in before
        ]

    def _save(self, outcomes: list[StoredWrite]) -> bool:
        """False if the source has been replaced or deleted, so that nothing more may be written."""
        self.writes |= {outcome.order_id: outcome for outcome in outcomes}
        with self.attempt.backend.engine.begin() as db:
            return write_backs.save_writes(db, self.stored, outcomes)


WRITE_BACK = JobKind(
    WRITE_KIND,
    "write-backs",
    WriteBackRequest,
    WrittenBack,
    write_back,
    role="ingest",
    writes_outside=True,
    example={"source": "erp"},
)
