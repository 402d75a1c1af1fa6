"""Adds up order lines into each product's demand per period."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, timedelta

from app.core.errors import InvalidInput
from app.strategy.data import MOST_PERIODS, DemandLine, ProductSnapshot
from app.strategy.periods import Timeline, day_of

_LONG_WEEKEND = timedelta(days=3)


def added_up(rows: Iterable[ProductSnapshot], timeline: Timeline) -> list[ProductSnapshot]:
    """The rows, with the demands of a product's different days in one period as one row.

    A day that comes twice stays twice, to be refused: two exports overlap there.
    """
    others: list[ProductSnapshot] = []
    days: defaultdict[tuple[str, int], dict[date, float]] = defaultdict(dict)
    for row in rows:
        day = day_of(row.period) if (row.inventory, row.backlog, row.wip) == (None, None, None) else None
        if (
            day
            and row.demand is not None
            and day not in (own := days[row.product, timeline.number(row.period)])
        ):
            own[day] = row.demand
        else:
            others.append(ProductSnapshot(**dict(row)) if isinstance(row, DemandLine) else row)
    return others + [
        ProductSnapshot(product=product, period=timeline.label(number), demand=sum(own.values()))
        for (product, number), own in days.items()
    ]


def periods_of(lines: Sequence[DemandLine], timeline: Timeline) -> range:
    numbers = set(map(timeline.number, {line.period for line in lines}))
    return range(min(numbers), max(numbers) + 1) if numbers else range(0)


def partial_period_warnings(lines: Sequence[DemandLine], timeline: Timeline) -> list[str]:
    """An export that begins or ends inside a period understates that period's demand."""
    days = sorted(filter(None, map(day_of, {line.period for line in lines})))
    span, warnings = periods_of(lines, timeline), []
    if len(days) <= len(span):  # the dates only stand for their periods
        return []
    if timeline.first_day(span.stop) - timedelta(days=1) - days[-1] > _LONG_WEEKEND:
        last = timeline.label(span[-1])
        warnings.append(
            f"The order lines end on {days[-1]}, inside period {last}. If more follow, its demand is too "
            f"low, and so are the orders: decide with `period` {last}, from the periods before it."
        )
    if days[0] - timeline.first_day(span.start) > _LONG_WEEKEND:
        warnings.append(
            f"The order lines begin on {days[0]}, and count as all demand of {timeline.label(span.start)}."
        )
    return warnings


def demand_before(
    today: date, lines: Sequence[tuple[date, str, float]], timeline: Timeline
) -> list[ProductSnapshot]:
    """Each product's demand in every whole period from its first line on. A line is day, product, quantity.

    The period of `today` is left out, and so is one that the lines begin in the middle of.
    """
    first_day = min(day for day, _, _ in lines)
    start, stop = timeline.number(str(first_day)), timeline.number(str(today))
    start += first_day - timeline.first_day(start) > _LONG_WEEKEND
    if not 0 < stop - start <= MOST_PERIODS:
        mend = "a shorter" if stop <= start else "a longer"
        raise InvalidInput(
            f"the order lines from {first_day} until {today} span {max(stop - start, 0):,} whole periods; "
            f"check those dates, or choose {mend} period_unit"
        )
    totals: defaultdict[str, defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))
    for day, product, quantity in lines:
        totals[product][timeline.number(str(day))] += quantity
    return [
        ProductSnapshot(product=product, period=timeline.label(number), demand=own[number])
        for product, own in totals.items()
        for number in range(max(min(own), start), stop)
    ]
