"""Decides which job a worker runs next, so that no twin holds up another.

A message from the broker only says that a job is queued. The worker takes the oldest job of the twin whose
turn it is. Quotes run side by side on threads: a new one starts at once, and the long ones share what is
left in time slices.
"""

import logging
import os
import sys
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from threading import Condition, Event, Lock, Thread, Timer, get_native_id
from time import monotonic, thread_time

from app.core.cancellation import Control
from app.services.backend import Backend
from app.services.jobs.attempts import lease_of, run_claimed
from app.services.jobs.kinds import JobKinds
from app.store.database import DATABASE_AWAY
from app.store.jobs import jobs
from app.store.jobs.jobs import StoredJob
from app.store.jobs.notifications import count_workers

_log = logging.getLogger(__name__)
_HEAD_START = 0.03
"""For so many seconds after starting a quote, a worker leaves the broker's messages to idle workers."""
_LONG_AFTER, _SLICE = 0.5, 0.25
"""In seconds. A usual quote is done before the first, so it never has to take turns."""
_CYCLE = 5 * _SLICE
"""Long quotes pause for new ones, except in one slice of each cycle."""
_MOST_QUOTES, _MOST_OF_A_TWIN = 8, 2
"""At once, in one worker. Each holds one of the process's 20 database connections, and borrows others."""
_MOST_LONG_QUOTES = 6
"""With one more, the oldest moves to the queue `work`, so that there is always room for short ones."""


class TimeSlices:
    """Round robin. A slice ends by the clock, so work that waits for a lock holds up no other."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._changed = seconds, Condition()
        self._holder: Control | None = None
        self._until = 0.0
        self._line = deque[Control]()

    def wait_for_turn(self, work: Control) -> None:
        """May be called from several of the work's threads. Cancelled work does not wait."""
        with self._changed:
            while not work.cancelled.is_set():
                left = self._until - monotonic()
                if left > 0 and self._holder is work:
                    return
                if work not in self._line:
                    self._line.append(work)
                if left <= 0 and self._line[0] is work:
                    self._holder, self._until = self._line.popleft(), monotonic() + self._seconds
                    self._changed.notify_all()
                    return
                self._changed.wait(max(left, 0.01))
            if work in self._line:
                self._line.remove(work)


@dataclass(eq=False)
class _RunningQuote:
    job: StoredJob
    control: Control = field(default_factory=Control)
    ended: Event = field(default_factory=Event)
    thread: int | None = None

    @property
    def is_long(self) -> bool:
        return self.control.wait_for_turn is not None


class Dispatcher:
    """One for each worker."""

    def __init__(self, backend: Backend, kinds: JobKinds, queues: Collection[str]) -> None:
        self._backend, self._kinds, self._queues = backend, kinds, queues
        self._lock, self._slices = Lock(), TimeSlices(_SLICE)
        self._quotes: list[_RunningQuote] = []
        self._turns = count()
        self._last_turn: dict[tuple[str, int], int] = {}
        """By queue and twin."""

    def take_job(self) -> None:
        """For each message. It returns when the worker is ready for the next."""
        if "quotes" in self._queues and (quote := self._start_quote()):
            quote.ended.wait(_HEAD_START)
        elif "work" in self._queues and (job := self._claim("work")):
            run_claimed(self._backend, job, self._kinds, Control())

    def join(self) -> None:
        """Once the backend is stopping: waits until each quote has ended or is queued again."""
        with self._lock:
            quotes = list(self._quotes)
        for quote in quotes:
            quote.ended.wait()

    def _claim(self, queue: str, but: Collection[int] = ()) -> StoredJob | None:
        """First the twin with the fewest running jobs, then the one that this worker served longest ago."""
        try:
            while not self._backend.stopping.is_set():
                with self._backend.engine.begin() as db:
                    heads = [head for head in jobs.heads_of(db, queue) if head.twin_id not in but]
                    if not heads:
                        return None
                    head = min(heads, key=lambda h: (h.running, self._last_turn.get((queue, h.twin_id), -1)))
                    job = jobs.claim(db, head.job_id, lease_of(self._backend))
                if job:  # else another worker was quicker
                    self._last_turn[queue, job.twin_id] = next(self._turns)
                    return job
        except DATABASE_AWAY as error:
            _log.warning("No job can be taken until Postgres answers: %s", error)
        return None

    def _start_quote(self) -> _RunningQuote | None:
        with self._lock:
            if len(self._quotes) >= _MOST_QUOTES:
                return None
            twins = [quote.job.twin_id for quote in self._quotes]
            served = {
                quote.job.twin_id
                for quote in self._quotes
                if not quote.is_long or twins.count(quote.job.twin_id) >= _MOST_OF_A_TWIN
            }
            job = self._claim("quotes", but=served)
            if job is None:
                return None
            self._quotes.append(quote := _RunningQuote(job))
        Thread(target=self._run, args=(quote,), name=f"job {job.id}", daemon=True).start()
        return quote

    def _run(self, quote: _RunningQuote) -> None:
        quote.thread = get_native_id()
        timer = Timer(_LONG_AFTER, self._set_aside, [quote])
        timer.start()
        try:
            run_claimed(self._backend, quote.job, self._kinds, quote.control, fallback="work")
        finally:
            timer.cancel()
            with self._lock:
                self._quotes.remove(quote)
            quote.ended.set()
        self._fill()

    def _set_aside(self, quote: _RunningQuote) -> None:
        with self._lock:
            quote.control.wait_for_turn = partial(self._wait_for_turn, quote)
            long = [one.control for one in self._quotes if one.is_long and not one.control.cancelled.is_set()]
            if len(long) > _MOST_LONG_QUOTES:
                with suppress(*DATABASE_AWAY), self._backend.engine.begin() as db:
                    if count_workers(db, "work"):
                        long[0].cancelled.set()
        self._fill()

    def _wait_for_turn(self, quote: _RunningQuote, control: Control) -> None:
        # Not the quote's first thread: starved while it holds the interpreter, that would stop all others.
        if get_native_id() != quote.thread:
            _lower_priority(self._backend.settings.work_niceness)
        # Not for its own twin's, which may be waiting for this one's state or lock.
        others = (each for each in tuple(self._quotes) if each.job.twin_id != quote.job.twin_id)
        if (
            new := next((each for each in others if not each.is_long), None)
        ) and monotonic() % _CYCLE > _SLICE:
            new.ended.wait(_SLICE)
        # Each quote has threads of its own. One that has barely computed is slow only as the machine is busy.
        if thread_time() > _SLICE:
            self._slices.wait_for_turn(control)

    def _fill(self) -> None:
        """Starts what has waited for room, since its message is spent."""
        while self._start_quote():
            pass


def _lower_priority(niceness: int) -> None:
    """Of this thread, for the rest of its life. Only Linux gives each thread a niceness of its own."""
    if sys.platform == "linux" and os.getpriority(os.PRIO_PROCESS, get_native_id()) < niceness:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, get_native_id(), niceness)
