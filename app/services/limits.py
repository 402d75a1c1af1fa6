"""How much one request may ask for. Limits go by a field's name, so they hold for every kind of request."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from app.process.errors import InvalidInput
from app.process.fields import YEAR
from app.settings import Settings

_LIST_LIMITS = {"events": "max_batch_events", "nodes": "max_nodes", "orders": "max_open_orders"}


def past_limit(settings: Settings, setting: str, fact: str, remedy: str) -> str:
    limit = getattr(settings, setting)
    return f"{fact}, and the limit is {limit:,}; {remedy}, or raise ORDERTWIN_{setting.upper()}"


def require_within(settings: Settings, setting: str, amount: float, what: str, remedy: str) -> None:
    if amount > getattr(settings, setting):
        raise InvalidInput(past_limit(settings, setting, f"that is {amount:,.12g} {what}", remedy))


def limit_count(settings: Settings, name: str, count: int) -> None:
    """Of `events`, `nodes` or `orders`."""
    require_within(settings, _LIST_LIMITS[name], count, name, "send fewer")


def limit_lists(settings: Settings, body: object) -> None:
    """For parsed JSON, before the cost of validating it. It looks into objects, but not into lists."""
    for name, member in body.items() if isinstance(body, dict) else ():
        if isinstance(member, list) and name in _LIST_LIMITS:
            limit_count(settings, name, len(member))
        limit_lists(settings, member)


def limit_effort(settings: Settings, request: BaseModel) -> None:
    """Bounds each `replications`, alone and times the `horizon` beside it, and each `time_limit`."""
    for part in _parts(request):
        runs, horizon, seconds = (_number(part, name) for name in ("replications", "horizon", "time_limit"))
        require_within(settings, "max_replications", runs, "replications", "ask for fewer")
        years = max(runs, 1) * horizon / YEAR
        require_within(
            settings, "max_simulated_years", years, "years of replications times horizon", "cut one"
        )
        require_within(settings, "max_solver_seconds", seconds, "seconds of time_limit", "shorten it")


def _number(part: BaseModel, name: str) -> float:
    value = getattr(part, name, None)
    return value if isinstance(value, int | float) else 0


def _parts(value: Any) -> Iterator[BaseModel]:
    if isinstance(value, BaseModel):
        yield value
        value = vars(value)
    if isinstance(value, dict | list | tuple):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _parts(member)
