"""Marks a request's field as bounded by one of the operator's settings. The services enforce the marks."""

from dataclasses import dataclass

from pydantic import AfterValidator

from app.core.fields import YEAR


@dataclass(frozen=True)
class Limit:
    """Metadata for `Annotated`: it bounds a number's value, or a list's length."""

    setting: str
    unit: str
    remedy: str
    per: float = 1
    """How much of the field makes one unit."""
    times: str | None = None
    """A field of the same request that multiplies this one."""


EVENTS = Limit("max_batch_events", "events", "send fewer")
NODES = Limit("max_nodes", "nodes", "send fewer")
ORDERS = Limit("max_open_orders", "orders", "send fewer")
REPLICATIONS = Limit("max_replications", "replications", "ask for fewer")
SOLVER_SECONDS = Limit("max_solver_seconds", "seconds of time_limit", "shorten it")
SIMULATED_YEARS = Limit(
    "max_simulated_years", "years of replications times horizon", "cut one", per=YEAR, times="replications"
)

_MOST_REPLICATIONS = 1_000_000


def _within_ceiling(replications: int) -> int:
    """For the command line and Python. The service has applied its own limit by now."""
    if replications > _MOST_REPLICATIONS:
        raise ValueError(f"the limit is {_MOST_REPLICATIONS:,} replications; ask for fewer")
    return replications


REPLICATION_CEILING = AfterValidator(_within_ceiling)
