"""The statistics and the trace of one replication. Sums cover only the time after the warm-up."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from app.jobshop.routing import Route

Kind = Literal["job", "machine", "vehicle"]


class Change(NamedTuple):
    at: float
    kind: Kind
    agent: str
    action: str
    state: str
    location: str | None


class QueueLength(NamedTuple):
    at: float
    machine: str
    side: Literal["in", "out"]
    length: int


class Drive(NamedTuple):
    vehicle: str
    job: str | None
    route: Route
    start: float
    end: float
    from_metres: float
    to_metres: float


@dataclass
class Recorder:
    warm_up: float = 0
    traced_until: float = -1
    changes: list[Change] = field(default_factory=list)
    queue_lengths: list[QueueLength] = field(default_factory=list)
    drives: list[Drive] = field(default_factory=list)
    job_types: dict[str, str] = field(default_factory=dict)
    """Of the traced jobs."""
    job_seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By state, over all jobs."""
    lead_times: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    """By job type."""
    flows: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    """Moves by job type, origin and destination."""
    trips: Counter[tuple[str, str, str, bool]] = field(default_factory=Counter)
    """By vehicle, origin, destination and whether it was loaded."""
    metres: defaultdict[tuple[str, str, str, bool], float] = field(default_factory=lambda: defaultdict(float))
    """Keyed like `trips`."""

    def counted(self, since: float, now: float) -> float:
        return max(now - max(since, self.warm_up), 0.0)
