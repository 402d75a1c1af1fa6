"""A planner's rows as arrays by product and period."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from app.core.compilation import Floats, Ints
from app.core.errors import InvalidInput
from app.strategy.data import PlanningData, ProductSnapshot, Row, name_of
from app.strategy.merging import retired_products
from app.strategy.periods import Period, Timeline
from app.strategy.simulation import BACKLOG, DELIVERY, HOLDING, PRICE, RATES, WIP, Plants, Stock, plant_shares

LONGEST_HORIZON = 104


@dataclass(frozen=True)
class History:
    """Periods count from 0. Master data and estimates run on for `LONGEST_HORIZON` beyond the demand."""

    products: tuple[str, ...]
    plants: tuple[str, ...]
    timeline: Timeline
    first: int
    """The number of period 0 on the timeline."""
    demand: Floats
    """By product and period. NaN before a product's launch."""
    estimate: Floats
    """By product and period. NaN where there is none."""
    rates: Floats
    capacity: Floats
    lead_time: Ints
    stocks: tuple[Stock, ...] = ()
    without_wip: frozenset[int] = frozenset()
    """The periods whose work in progress was not given, and is assumed."""
    without_inventory: tuple[tuple[int, ...], ...] = ()
    """For each period, the products whose inventory was not given, and counts as none."""
    warnings: tuple[str, ...] = ()

    @property
    def periods(self) -> int:
        return int(self.demand.shape[1])

    def label(self, period: int) -> Period:
        return self.timeline.label(self.first + period)

    def position(self, label: Period) -> int:
        return self.timeline.number(label) - self.first

    def plants_in(self, start: int, stop: int) -> Plants:
        return Plants.of(self.capacity[start:stop], self.lead_time[start:stop])

    def before(self, period: int) -> Self:
        """As it was known when `period` began."""
        return replace(self, demand=self.demand[:, :period], stocks=self.stocks[:period])

    def wip_warnings(self, period: int) -> tuple[str, ...]:
        """For a simulation that opens with the stock of `period`."""
        warning = (
            f"No work in progress is given for period {self.label(period)}, where the simulation starts. "
            "It is assumed that each earlier period ordered that period's demand."
        )
        return (warning,) if period in self.without_wip else ()

    def position_warnings(self) -> list[str]:
        """For orders that net out the stock of the last period."""
        last, warnings = self.periods - 1, []
        if lacking := [self.products[place] for place in self.without_inventory[last]]:
            warnings.append(
                f"The orders may be too large. {some_have(lacking)} no inventory given for period "
                f"{self.label(last)}, so none is netted out."
            )
        if last in self.without_wip and self.stocks[last].arrivals.any():
            warnings.append(
                f"No work in progress is given for period {self.label(last)}. The orders assume "
                f"{self.stocks[last].arrivals.sum():,.0f} units under way; send `wip`, with 0 for none."
            )
        return warnings


def history_of(data: PlanningData) -> History:
    """Converts planning data to arrays, with default costs filled in. `data` has been through `merge`."""
    products = sorted({row.product for row in data.snapshots} - retired_products(data))
    plants = sorted({row.plant for row in data.plants})
    if not (products and plants):
        raise InvalidInput(
            f"there are no {'plants' if products else 'snapshots of demand'} yet; send them first"
        )
    timeline = Timeline(data.period_unit or "number")
    numbers = {timeline.number(row.period) for row in data.snapshots}
    past, planned = (range(min(numbers), max(numbers) + 1 + ahead) for ahead in (0, LONGEST_HORIZON))
    given = np.stack(
        [_forward_filled(data.products, rate, products, timeline, planned) for rate in RATES], axis=2
    )
    history = History(
        products=tuple(products),
        plants=tuple(plants),
        timeline=timeline,
        first=past.start,
        demand=_by_period(data.snapshots, "demand", products, timeline, past),
        estimate=_by_period(data.estimates, "estimate", products, timeline, planned),
        rates=_with_default_costs(given, timeline.periods_a_year),
        capacity=_forward_filled(data.plants, "capacity", plants, timeline, planned).T,
        lead_time=_forward_filled(data.plants, "lead_time", plants, timeline, planned).T.astype(np.int64),
        warnings=(*_default_cost_warnings(given, products), *_unsold_warnings(data, products)),
    )
    return _with_stocks(history, data.snapshots)


def _by_period(rows: Sequence[Row], field: str, names: list[str], timeline: Timeline, span: range) -> Floats:
    values = np.full((len(names), len(span)), np.nan)
    places = {name: place for place, name in enumerate(names)}
    for row in rows:
        place, number = places.get(name_of(row)), timeline.start_of(row.period)
        if place is not None and number in span:
            values[place, number - span.start] = getattr(row, field)
    return values


def _forward_filled(
    rows: Sequence[Row], field: str, names: list[str], timeline: Timeline, span: range
) -> Floats:
    """A value holds until the next. The earliest also stands for the periods before it."""
    values = np.full((len(names), len(span)), np.nan)
    places = {name: place for place, name in enumerate(names)}
    for row in sorted(rows, key=lambda row: timeline.start_of(row.period)):
        place, value = places.get(name_of(row)), getattr(row, field)
        if place is not None and value is not None:
            start = 0 if np.isnan(values[place, 0]) else max(timeline.start_of(row.period) - span.start, 0)
            values[place, start:] = value
    return values


def _with_default_costs(given: Floats, periods_a_year: int) -> Floats:
    rates = given.copy()
    for cost, base, factor in (
        (DELIVERY, PRICE, 0.8),
        (HOLDING, PRICE, 0.2 / periods_a_year),
        (BACKLOG, HOLDING, 5),
        (WIP, PRICE, 0.1 / periods_a_year),
    ):
        rates[..., cost] = np.where(np.isnan(given[..., cost]), factor * rates[..., base], given[..., cost])
    return rates


def _default_cost_warnings(given: Floats, products: list[str]) -> list[str]:
    lacking = {rate: np.flatnonzero(np.isnan(given[:, 0, entry])) for entry, rate in enumerate(RATES)}
    return [
        f"{some_have([products[place] for place in places])} no {rate}, so the default was used."
        for rate, places in lacking.items()
        if len(places)
    ]


def _unsold_warnings(data: PlanningData, products: list[str]) -> list[str]:
    unsold = sorted({row.product for row in data.products} - retired_products(data) - set(products))
    return [f"{some_have(unsold)} no snapshot yet, and so no strategy."] if unsold else []


def some_have(products: list[str]) -> str:
    others = len(products) - 1
    return f"Product {products[0]!r} " + (f"and {others:,} more have" if others else "has")


def _with_stocks(history: History, snapshots: Sequence[ProductSnapshot]) -> History:
    places = {name: place for place, name in enumerate(history.products)}
    periods: dict[int, dict[int, ProductSnapshot]] = defaultdict(dict)
    for row in snapshots:
        if row.product in places:
            periods[history.position(row.period)][places[row.product]] = row
    span = range(history.periods)
    without_wip = frozenset(p for p in span if all(row.wip is None for row in periods[p].values()))
    stocks = tuple(_stock(history, period, periods[period], period in without_wip) for period in span)
    unknown = tuple(tuple(place for place, row in periods[p].items() if row.inventory is None) for p in span)
    return replace(history, stocks=stocks, without_wip=without_wip, without_inventory=unknown)


def _stock(history: History, period: int, rows: dict[int, ProductSnapshot], assume_wip: bool) -> Stock:
    count = len(history.products)
    inventory, backlog, totals = np.zeros(count), np.zeros(count), np.zeros(count)
    lots = []
    for place, row in rows.items():
        inventory[place], backlog[place] = row.inventory or 0, row.backlog or 0
        if isinstance(row.wip, tuple):
            # An overdue lot is expected in the next period.
            lots += [
                (place, max(history.position(x.due_period) - period - 1, 0), x.quantity) for x in row.wip
            ]
        else:
            totals[place] = row.wip or 0
    demand = np.nan_to_num(history.demand[:, period])
    steady = _steady_pipeline(history.plants_in(period, period + 1), demand.sum())
    spread = steady / steady.sum() if steady.any() else np.ones(1)
    even = np.outer(demand, steady) if assume_wip else np.outer(totals, spread)
    width = max([even.shape[1], *(later + 1 for _, later, _ in lots)])
    arrivals = np.pad(even, ((0, 0), (0, width - even.shape[1])))
    for place, later, quantity in lots:
        arrivals[place, later] += quantity
    return Stock(inventory, backlog, arrivals)


def _steady_pipeline(plants: Plants, load: float) -> Floats:
    """What arrives in each coming period, if one unit was ordered in every period so far."""
    shares, lead_time = plant_shares(plants, np.array([load]), True)[0], plants.lead_time[0]
    pipeline: Floats = (np.arange(lead_time.max())[:, None] < lead_time) @ shares
    return pipeline
