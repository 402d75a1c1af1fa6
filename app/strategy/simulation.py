"""The period simulation: place orders, receive those that are due, serve backlog and demand, and pay."""

from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints, compiled, inline
from app.strategy.rules import FIRST_NET

RATES = ("price", "delivery_cost", "holding_cost", "backlog_cost", "wip_cost")
PRICE, DELIVERY, HOLDING, BACKLOG, WIP = range(len(RATES))

_NEXT_TO_NOTHING = 1e-12


class Plants(NamedTuple):
    """Each array goes by period and plant."""

    capacity: Floats
    lead_time: Ints
    faster: Floats
    """The capacity of all plants with a shorter lead time."""
    as_fast: Floats
    """The capacity of all plants with this lead time."""

    @classmethod
    def of(cls, capacity: Floats, lead_time: Ints) -> "Plants":
        others, own = lead_time[:, None, :], lead_time[:, :, None]
        faster, as_fast = ((capacity[:, None, :] * are).sum(axis=2) for are in (others < own, others == own))
        return cls(capacity.copy(), lead_time.copy(), faster, as_fast)


class Stock(NamedTuple):
    """Where each product stands at the end of a period."""

    inventory: Floats
    backlog: Floats
    arrivals: Floats
    """Work in progress, by product and period due, from the next one on."""

    def position(self) -> Floats:
        """The inventory position: on hand and under way, less the backlog."""
        position: Floats = self.inventory + self.arrivals.sum(axis=1) - self.backlog
        return position


class Window(NamedTuple):
    """Consecutive periods on which strategies are evaluated, with one or more samples of their demand."""

    wanted: Floats
    """The orders if capacity never cuts one, by sample, product, strategy and period."""
    required: Floats
    """What a net rule must have placed since the window opened, by sample, period, product and net rule."""
    demand: Floats
    """By sample, product and period."""
    rates: Floats
    """By product, period and the entries of `RATES`."""
    plants: Plants
    shares_capacity: bool
    opening: Stock


class PeriodResults(NamedTuple):
    money: Floats
    """By product: revenue and each cost in the order of `RATES`, as the mean over the samples."""
    closing: Stock
    """Of the last sample."""


@inline
def _share_out(plants: Plants, load: Floats, shares: Floats) -> None:
    """The fastest plants fill first, and every order gets the same share of each plant."""
    for period in range(shares.shape[0]):
        asked = max(load[period], _NEXT_TO_NOTHING)
        for plant in range(shares.shape[1]):
            as_fast = plants.as_fast[period, plant]
            taken = min(asked - plants.faster[period, plant], as_fast)
            capacity = plants.capacity[period, plant]
            shares[period, plant] = taken * capacity / (as_fast * asked) if taken > 0 else 0.0


@inline
def _cap_alone(plants: Plants, wanted: Floats, shares: Floats) -> None:
    """An order goes whole to the plant that takes most of it, and among those to the fastest."""
    for period in range(shares.shape[0]):
        asked = max(wanted[period], _NEXT_TO_NOTHING)
        best, most = 0, -1.0
        for plant in range(shares.shape[1]):
            shares[period, plant] = 0.0
            taken = min(asked, plants.capacity[period, plant])
            is_faster = plants.lead_time[period, plant] < plants.lead_time[period, best]
            if taken > most or (taken == most and is_faster):
                best, most = plant, taken
        shares[period, best] = most / asked


@inline
def _add_up(wanted: Floats, choice: Ints, load: Floats) -> None:
    for period in range(len(load)):
        load[period] = 0.0
    for product in range(len(choice)):
        orders = wanted[product, choice[product]]
        for period in range(len(load)):
            load[period] += orders[period]


@inline
def _net_orders(
    window: Window, sample: int, choice: Ints, orders: Floats, load: Floats, work: Floats
) -> None:
    """Goes period by period, since a net rule asks again for what capacity has cut."""
    placed, asked = work[0], work[1]
    for product in range(len(choice)):
        placed[product] = 0.0
    for period in range(len(load)):
        required, total, capacity, largest = window.required[sample, period], 0.0, 0.0, 0.0
        for product in range(len(choice)):
            if choice[product] < FIRST_NET:
                order = window.wanted[sample, product, choice[product], period]
            else:
                order = max(required[product, np.uint64(choice[product] - FIRST_NET)] - placed[product], 0.0)
            orders[product, period] = asked[product] = order
            total += order
        load[period] = total
        for size in window.plants.capacity[period]:
            capacity, largest = capacity + size, max(largest, size)
        share = min(capacity / max(total, _NEXT_TO_NOTHING), 1.0)
        for product in range(len(choice)):
            placed[product] += (
                asked[product] * share if window.shares_capacity else min(asked[product], largest)
            )


@inline
def _open_pipeline(arrivals: Floats, due: Floats) -> float:
    wip = 0.0
    for period in range(len(due)):
        due[period] = 0.0
    for period in range(len(arrivals)):
        due[period] = arrivals[period]
        wip += arrivals[period]
    return wip


@inline
def _run_product(
    window: Window,
    sample: int,
    product: int,
    wanted: Floats,
    shares: Floats,
    due: Floats,
    outcome: PeriodResults,
) -> None:
    demand, rates, lead_time = (
        window.demand[sample, product],
        window.rates[product],
        window.plants.lead_time,
    )
    inventory, backlog = window.opening.inventory[product], window.opening.backlog[product]
    wip = _open_pipeline(window.opening.arrivals[product], due)
    revenue = delivering = holding = waiting = making = 0.0
    for period in range(len(demand)):
        placed = 0.0
        for plant in range(shares.shape[1]):
            order = wanted[period] * shares[period, plant]
            due[np.uint64(period + lead_time[period, plant])] += order  # unsigned: no test for wrapping
            placed += order
        wip += placed - due[period]
        inventory += due[period]
        backlog += demand[period]
        sold = min(inventory, backlog)
        inventory -= sold
        backlog -= sold
        revenue += rates[period, PRICE] * sold
        delivering += rates[period, DELIVERY] * sold
        holding += rates[period, HOLDING] * inventory
        waiting += rates[period, BACKLOG] * backlog
        making += rates[period, WIP] * max(wip, 0.0)
    for entry, amount in enumerate((revenue, delivering, holding, waiting, making)):
        outcome.money[product, entry] += amount / len(window.demand)
    outcome.closing.inventory[product], outcome.closing.backlog[product] = inventory, backlog
    for later in range(len(due) - len(demand)):
        outcome.closing.arrivals[product, later] = due[len(demand) + later]


@compiled
def simulate(window: Window, choice: Ints) -> PeriodResults:
    """Simulates the window with `choice`, each product's strategy. Returns money and closing stock."""
    _, products, periods = window.demand.shape
    beyond = max(window.plants.lead_time.max(), window.opening.arrivals.shape[1] - periods)
    closing = Stock(np.empty(products), np.empty(products), np.empty((products, beyond)))
    outcome = PeriodResults(np.zeros((products, len(RATES))), closing)
    load, shares, due = np.empty(periods), np.empty(window.plants.capacity.shape), np.empty(periods + beyond)
    orders = np.empty((products if choice.max() >= FIRST_NET else 0, periods))
    _run_samples(window, choice, load, shares, due, orders, np.empty((2, len(orders))), outcome)
    return outcome


@inline
def _run_samples(
    window: Window,
    choice: Ints,
    load: Floats,
    shares: Floats,
    due: Floats,
    orders: Floats,
    work: Floats,
    outcome: PeriodResults,
) -> None:
    has_net_rule = len(orders) > 0
    for sample in range(len(window.demand)):
        if has_net_rule:
            _net_orders(window, sample, choice, orders, load, work)
        elif window.shares_capacity:
            _add_up(window.wanted[sample], choice, load)
        if window.shares_capacity:
            _share_out(window.plants, load, shares)
        for product in range(len(choice)):
            wanted = orders[product] if has_net_rule else window.wanted[sample, product, choice[product]]
            if not window.shares_capacity:
                _cap_alone(window.plants, wanted, shares)
            _run_product(window, sample, product, wanted, shares, due, outcome)


@compiled
def net_profits(window: Window, choices: Ints) -> Floats:
    """The net profit of all products together, for each row of `choices`."""
    profits = np.zeros(len(choices))
    for row in range(len(choices)):
        money = simulate(window, choices[row]).money
        for product in range(len(money)):
            profits[row] += money[product, PRICE]
            for cost in range(DELIVERY, len(RATES)):
                profits[row] -= money[product, cost]
    return profits


@compiled
def plant_shares(plants: Plants, load: Floats, shares_capacity: bool) -> Floats:
    """By period and plant, the share of an order that is placed there. `load` is all orders, or the one."""
    shares = np.empty(plants.capacity.shape)
    if shares_capacity:
        _share_out(plants, load, shares)
    else:
        _cap_alone(plants, load, shares)
    return shares


def net(money: Floats) -> Floats:
    """Revenue less every cost, along the last axis."""
    profit: Floats = money[..., PRICE] - money[..., DELIVERY:].sum(axis=-1)
    return profit


def first_orders(window: Window, choice: Ints) -> Floats:
    """What is ordered in the first period, by product and plant."""
    wanted = window.wanted[0, np.arange(len(choice)), choice]
    loads = [wanted.sum(axis=0)] if window.shares_capacity else wanted
    shares = np.array([plant_shares(window.plants, load, window.shares_capacity)[0] for load in loads])
    orders: Floats = wanted[:, :1] * shares
    return orders
