"""The promises that stand for open orders, and which of them another course of action would endanger."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from math import sqrt
from typing import NamedTuple

from app.core.compilation import Floats
from app.core.fields import Document, Instant
from app.process.profit import seconds_after

_LEAST_DROP = 0.05
"""A promise starts at just its confidence, so without a floor the least delay would endanger it."""
_NAMED = 5


class Promised(NamedTuple):
    """The dates that an order was promised first and last."""

    first: datetime
    latest: datetime
    confidence: float = 0.9


Standing = Mapping[str, Promised]
"""By order id."""
Samples = Mapping[str, Floats]
"""By order id, its completions in seconds after the state's instant."""


class DateChance(Document):
    date: Instant
    chance: float
    """Of delivery by that date."""


class EndangeredPromise(DateChance):
    order_id: str
    chance_before: float
    """If things are left as they are."""


def chance_of(date: datetime, times: Floats, as_of: datetime) -> DateChance:
    return DateChance(date=date, chance=float((times <= seconds_after(as_of, date)).mean()))


def endangered(
    standing: Standing, before: Samples, after: Samples, as_of: datetime
) -> tuple[EndangeredPromise, ...]:
    """The promises whose chance falls below their confidence, by five points or more and beyond noise.

    An order counts once: by its latest promise, or else by its first. The largest fall comes first.
    """
    found = []
    for name in before:
        promised = standing[name]
        for date in (promised.latest, promised.first):
            was, now = (chance_of(date, times[name], as_of).chance for times in (before, after))
            noise = 2 * sqrt((was * (1 - was) + now * (1 - now)) / len(before[name]))
            if now < promised.confidence and was - now >= max(_LEAST_DROP, noise):
                found.append(EndangeredPromise(order_id=name, date=date, chance=now, chance_before=was))
                break
    return tuple(sorted(found, key=lambda promise: (promise.chance - promise.chance_before, promise.date)))


def listed(promises: Sequence[EndangeredPromise]) -> str:
    """Such as `2 promises: 'A' (90% to 0%), 'B' (95% to 40%)`."""
    named = (f"{p.order_id!r} ({p.chance_before:.0%} to {p.chance:.0%})" for p in promises[:_NAMED])
    more = f" and {len(promises) - _NAMED:,} more" if len(promises) > _NAMED else ""
    return f"{len(promises):,} promise{'s' * (len(promises) > 1)}: {', '.join(named)}{more}"
