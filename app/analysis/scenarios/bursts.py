"""The orders of a burst. Their terms are drawn once from the seed, and hold in every replication."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from random import Random

from app.analysis.scenarios.changes import Burst
from app.process.distributions import Distribution, Fixed
from app.process.model import Arrivals, Model
from app.process.orders import Order, ProfitCurve
from app.process.sampling import DistributionTable, draw


def burst_orders(
    burst: Burst, model: Model, start: datetime, end: datetime, *, name: str, seed: int
) -> Iterator[Order]:
    """Yields the burst's orders, released evenly from `start` to `end`, with ids that begin with `name`."""
    usual = model.arrivals or Arrivals(interarrival=Fixed(value=1))
    random = Random(f"{seed} {name}")

    def picks(mix: Mapping[str, float]) -> list[str | None]:
        return random.choices([*mix] or [None], list(mix.values()) or None, k=burst.count)

    def draws(distribution: Distribution | None) -> list[float | None]:
        if distribution is None:
            return [None] * burst.count
        table = DistributionTable()
        table.add(distribution)
        (row,), values = table.arrays()
        return [draw(row, values, random.uniform(1e-12, 1 - 1e-12)) for _ in range(burst.count)]

    due_after = usual.due_after if burst.due_after is None else Fixed(value=burst.due_after)
    kinds = zip(picks(usual.classes), picks(usual.segments), picks(usual.customers), strict=True)
    terms = zip(draws(due_after), draws(usual.lost_after_due), draws(usual.value), strict=True)
    for number, (kind, (allowance, patience, value)) in enumerate(zip(kinds, terms, strict=True)):
        released_at = start + (end - start) * number / burst.count
        due_at = _after(released_at, allowance)
        yield Order(
            id=f"{name}-{number + 1}",
            released_at=released_at,
            order_class=burst.order_class or kind[0],
            segment=burst.segment or kind[1],
            customer=burst.customer or kind[2],
            due_at=due_at,
            lost_at=_after(due_at, patience),
            profit=_curve(usual.profit_factors, value) if burst.profit is None else burst.profit,
        )


def _after(instant: datetime | None, seconds: float | None) -> datetime | None:
    return None if instant is None or seconds is None else instant + timedelta(seconds=seconds)


def _curve(factors: ProfitCurve, value: float | None) -> ProfitCurve | None:
    if value is None:
        return None
    corners = zip(ProfitCurve.model_fields, factors.corners, strict=True)
    return ProfitCurve(**{corner: value * factor for corner, factor in corners})
