"""Simulates a workshop from any state, under its own rule, another rule or a plan.

Work that the day cuts short goes on the next morning. Someone who is away begins nothing, but does finish.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.companies.design import NOBODY, OFFICE
from benchmarks.companies.simulator import WEEK, Array, compiled
from benchmarks.companies.workshops import DUE_DATE, MAKE, SHORTEST, STEPS, Rule, Workshop

USUAL_QUANTITY = 100
_OPENS, _CLOSES = OFFICE
_OVERTIME, _PATIENCE = 2.0, 72.0
_MOST_WEEKS = 200
_DONE = len(STEPS)

_TERMS = [("release", "f8"), ("due", "f8"), ("rush", "?"), ("product", "i8"), ("quantity", "i8")]
_BY_STEP = [(name, "f8", _DONE) for name in ("expected", "work", "start", "end", "planned_start")]
_WHO = [(name, "i8", _DONE) for name in ("person", "planned_person")]
ORDER = np.dtype([*_TERMS, ("region", "i8"), ("step", "i8"), *_BY_STEP, *_WHO], align=True)
"""The region has no effect on anything. A time that has not come is infinite."""
_PERSON = np.dtype([("step", "i8"), ("order", "i8"), ("product", "i8"), ("left", "f8"), ("free_since", "f8")])

Plan = Mapping[tuple[int, int], tuple[int, float]]
"""By order and step: the person, or `NOBODY` for anyone, and the planned start."""


@dataclass(frozen=True)
class Floor:
    """A workshop at one instant, with all orders that have come by then."""

    shop: Workshop
    now: float
    orders: Array
    people: Array
    present: Array
    """By person and week."""

    @classmethod
    def empty(cls, shop: Workshop, seed: int) -> "Floor":
        people = np.array([(member.step, NOBODY, NOBODY, 0, 0) for member in shop.staff], _PERSON)
        return cls(shop, 0.0, np.empty(0, ORDER), people, _attendance(shop, seed))

    def with_orders(self, orders: Array) -> "Floor":
        """They must not come before those that it has."""
        return replace(self, orders=np.concatenate([self.orders, orders]))

    def redrawn(self, seed: int) -> "Floor":
        """With other luck in all that nobody knows yet: work not begun, and holidays after this week."""
        orders, present, week = self.orders.copy(), self.present.copy(), int(self.now // WEEK) + 1
        luck = _luck(self.shop, np.random.default_rng([self.shop.seed, seed, 1]), len(orders))
        orders["work"] = np.where(orders["start"] < np.inf, orders["work"], orders["expected"] * luck)
        present[:, week:] = _attendance(self.shop, seed)[:, week:]
        return replace(self, orders=orders, present=present)

    def planned(self, plan: Plan) -> "Floor":
        """Planned work goes to its person in the planned sequence, before all other work."""
        orders = self.orders.copy()
        for at, (person, start) in plan.items():
            orders["planned_person"][at], orders["planned_start"][at] = person, start
        return replace(self, orders=orders)

    def only_open(self) -> "Floor":
        """Without the finished orders, which makes many futures cheap."""
        is_open, people = self.orders["step"] < _DONE, self.people.copy()
        is_busy = people["order"] != NOBODY
        people["order"][is_busy] = (np.cumsum(is_open) - 1)[people["order"][is_busy]]
        return replace(self, orders=self.orders[is_open], people=people)

    def run(self, until: float = _MOST_WEEKS * WEEK, rule: Rule | None = None) -> "Floor":
        """The floor at a later instant, which must not lie in the evening. By default when all is done."""
        shop, orders, people = self.shop, self.orders.copy(), self.people.copy()
        _run(
            self.now, until, orders, people, self.present, rule or shop.rule, shop.setup, shop.overtime_above
        )
        return replace(self, now=until, orders=orders, people=people)


def arrivals(shop: Workshop, since: float, until: float, seed: int, demand: float = 1.0) -> Array:
    """The orders of a period. With one seed, more demand (up to twice the usual) only adds orders."""
    random = np.random.default_rng([shop.seed, seed, int(since)])
    first, last = int(since // WEEK) * 5, int(until // WEEK + 1) * 5
    days = np.sort(random.uniform(first, last, random.poisson(2 * shop.per_day * (last - first))))
    releases = days // 5 * WEEK + days % 5 // 1 * 24 + _OPENS + days % 1 * (_CLOSES - _OPENS)
    orders = new_orders(shop, releases, random)
    return orders[(random.uniform(0, 2, len(days)) < demand) & (releases >= since) & (releases < until)]


def new_orders(
    shop: Workshop,
    releases: Array,
    random: np.random.Generator,
    *,
    rush: bool | None = None,
    size: float | None = None,
) -> Array:
    """`size` is the normal score of the quantity. Rush orders get a working day, others up to three."""
    count, spread = len(releases), shop.quantity_spread
    orders = np.zeros(count, ORDER)
    orders["release"] = releases
    orders["rush"] = random.random(count) < shop.rush_share if rush is None else rush
    orders["product"], orders["region"] = random.integers([[shop.products], [6]], size=(2, count))
    scores = random.normal(size=count) if size is None else size
    orders["quantity"] = np.ceil(USUAL_QUANTITY * np.exp(spread * scores - spread**2 / 2))
    day = (
        releases // WEEK * 5
        + releases % WEEK // 24
        + np.where(orders["rush"], 1, random.integers(1, 4, count))
    )
    orders["due"] = day // 5 * WEEK + (day % 5 + 1) * 24
    orders["expected"] = shop.work
    orders["expected"][:, MAKE] *= 0.25 + 0.75 * orders["quantity"] / USUAL_QUANTITY
    orders["work"] = orders["expected"] * _luck(shop, random, count)
    orders["start"] = orders["end"] = orders["planned_start"] = np.inf
    orders["person"] = orders["planned_person"] = NOBODY
    return orders


def _luck(shop: Workshop, random: np.random.Generator, orders: int) -> Array:
    return random.gamma(shop.cv**-2, shop.cv**2, (orders, _DONE))


def _attendance(shop: Workshop, seed: int) -> Array:
    weeks, chances = np.arange(_MOST_WEEKS), np.random.default_rng([shop.seed, seed, 2])
    step, joins, leaves = np.array(shop.staff).T[..., None]
    is_away = (chances.random((len(step), _MOST_WEEKS)) < shop.holidays) & (step == MAKE)
    return np.asarray((weeks >= joins) & (weeks < leaves) & ~is_away)


@compiled
def _run(
    now: float,
    until: float,
    orders: Array,
    people: Array,
    present: Array,
    rule: Rule,
    setup: float,
    overtime_above: int,
) -> None:
    released = int(np.searchsorted(orders["release"], now))
    unfinished = [n for n in range(released) if orders[n].step < _DONE]
    makers_stay = False
    while now < until and (len(unfinished) or released < len(orders)):
        while released < len(orders) and orders[released].release <= now:
            unfinished.append(released)
            released += 1
        hour, week, is_weekday = now % 24, int(now // WEEK), now % WEEK < 120
        if hour == _CLOSES:
            makers_stay = len([n for n in unfinished if orders[n].step == MAKE]) > overtime_above
        is_open = is_weekday and _OPENS <= hour < _CLOSES
        is_overtime = is_weekday and makers_stay and _CLOSES <= hour < _CLOSES + _OVERTIME
        bell = _OPENS if hour < _OPENS else _CLOSES if hour < _CLOSES else 24 + _OPENS
        then = min(now - hour + (_CLOSES + _OVERTIME if is_overtime else bell), until)
        if released < len(orders):
            then = min(then, orders[released].release)
        working = [
            p for p in np.argsort(people["free_since"]) if is_open or (is_overtime and people[p].step == MAKE)
        ]
        for number in working:
            person = people[number]
            if person.order == NOBODY and present[number, week]:
                chosen = _next_order(now, orders, unfinished, person, number, present[:, week], rule)
                if chosen != NOBODY:
                    order, step = orders[chosen], person.step
                    order.start[step], order.person[step] = now, number
                    changes = step == MAKE and order.product != person.product
                    person.left = order.work[step] + setup * changes
                    person.order, person.product = chosen, order.product
            if person.order != NOBODY:
                then = min(then, now + person.left)
        for number in working:
            person = people[number]
            if person.order != NOBODY:
                person.left -= then - now
                if person.left < 1e-9:
                    order = orders[person.order]
                    order.end[order.step] = then
                    order.step += 1
                    if order.step == _DONE:
                        unfinished.remove(person.order)
                    person.order, person.free_since = NOBODY, then
        now = then


@compiled
def _next_order(
    now: float, orders: Array, unfinished: list[int], person: Any, number: int, present: Array, rule: Rule
) -> int:
    step, first, alike = person.step, NOBODY, NOBODY
    best = best_alike = (np.inf, np.inf, np.inf, np.inf)
    for n in unfinished:
        order = orders[n]
        if order.step != step or order.person[step] != NOBODY:
            continue
        meant = order.planned_person[step]
        if meant != NOBODY and meant != number and present[meant]:
            continue
        since = order.end[step - 1] if step else order.release
        then = order.due if rule.then == DUE_DATE else order.expected[step] if rule.then == SHORTEST else 0.0
        key = (order.planned_start[step], 0.0 if rule.rush_first and order.rush else 1.0, then, since)
        if key < best:
            first, best = n, key
        if order.product == person.product and key < best_alike:
            alike, best_alike = n, key
    is_equal = best[0] == best_alike[0] and best[1] == best_alike[1]
    return alike if rule.like_products and step == MAKE and is_equal and now - best[3] < _PATIENCE else first
