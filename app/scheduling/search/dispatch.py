"""Plays a dispatch rule on the problem: steps join queues as they come up, and free agents take the first."""

from math import inf
from typing import NamedTuple

import numpy as np

from app.core.compilation import NONE, Floats, Ints, Rows, compiled, inline, record
from app.process.profit import profit_at
from app.process.timetable import advance
from app.scheduling.problem import Shop, ends_at


class Rule(NamedTuple):
    """What a unit of each quantity adds to a priority."""

    per_profit: float = 0.0
    per_due: float = 0.0
    per_work: float = 0.0
    per_release: float = 0.0
    shortest_queue: bool = False
    """Otherwise a step joins the queue that would finish it first."""


_ITEM = record(key=float, tie=float, left=int, right=int, mode=int, waits=int, start=float, end=float)
"""A step, or a seat that opens. It is in one skew heap at a time: an agent's queue, or what ends next."""
_DESK = record(queue=int, free=int, load=int, busy_until=float)


class _Floor(NamedTuple):
    items: Rows
    desks: Rows  # by agent, and a last one whose queue holds what ends next
    called: Ints


def dispatch(shop: Shop, rule: Rule) -> tuple[Ints, Floats]:
    """Each step's mode and start; `NONE` and infinity if it never starts. Nothing is interrupted."""
    items = np.zeros(len(shop.steps) + len(shop.seats), _ITEM)
    items["mode"], items["start"] = NONE, inf
    items["waits"][: len(shop.steps)] = shop.steps["before_count"]
    desks = np.zeros(len(shop.agents) + 1, _DESK)
    desks["queue"] = NONE
    owners = np.repeat(np.arange(len(shop.agents)), shop.agents["seat_count"])
    _play(shop, rule, _Floor(items, desks, np.zeros(2 * len(items), int)), owners)
    steps = items[: len(shop.steps)]
    return np.where(steps["start"] < inf, steps["mode"], NONE), steps["start"].copy()


@compiled
def _play(shop: Shop, rule: Rule, floor: _Floor, owners: Ints) -> None:
    items, clock, count = floor.items, floor.desks[len(shop.agents)], len(shop.steps)
    _open(shop, floor)
    while clock.queue != NONE:
        now, calls = items[clock.queue].key, 0
        while clock.queue != NONE and items[clock.queue].key == now:
            index = _pop(items, clock)
            if index >= count:
                agent = owners[index - count]
                floor.desks[agent].free += 1
            elif items[index].start == inf:
                agent = _join_queue(shop, rule, floor, index, now)
            else:
                agent = _finish(shop, floor, index, now)
            if agent != NONE:
                floor.called[calls] = agent
                calls += 1
        for call in range(calls):
            _serve(shop, floor, floor.called[call], now)


@inline
def _open(shop: Shop, floor: _Floor) -> None:
    for seat in range(len(shop.seats)):
        _expect(shop, floor, len(shop.steps) + seat, shop.seats[seat].opens_at, -2.0)
    for index in range(len(shop.steps)):
        step = shop.steps[index]
        if step.running != NONE:
            floor.items[index].mode = step.running
            _book(shop, floor, index, 0.0)
            _start(shop, floor, index, 0.0)
        elif step.before_count == 0:
            _expect(shop, floor, index, shop.orders[step.order].ready_at, float(index))


@inline
def _expect(shop: Shop, floor: _Floor, index: int, time: float, tie: float) -> None:
    if time < inf:
        _push(floor.items, floor.desks[len(shop.agents)], index, time, tie)


@inline
def _join_queue(shop: Shop, rule: Rule, floor: _Floor, index: int, now: float) -> int:
    step, item, lowest = shop.steps[index], floor.items[index], inf
    order = shop.orders[step.order]
    for choice in range(step.first_mode, step.first_mode + step.mode_count):
        mode = shop.modes[choice]
        if mode.agent == NONE:
            item.mode = choice
            _start(shop, floor, index, now)
            return NONE
        desk, agent = floor.desks[mode.agent], shop.agents[mode.agent]
        start = max(now, shop.seats[agent.first_seat].opens_at)
        start = max(start, desk.busy_until) if desk.load >= agent.seat_count else start
        if rule.shortest_queue or start + mode.work < lowest:
            cost = ends_at(shop.spans, shop.bounds, mode, start)
            cost = desk.load / agent.seat_count if rule.shortest_queue else cost
            if cost < lowest:
                item.mode, lowest = choice, cost
    if item.mode == NONE:
        return NONE
    mode = shop.modes[item.mode]
    priority = rule.per_profit * profit_at(order, now) + rule.per_due * min(order.due_at, 1e10)
    priority += rule.per_work * mode.work + rule.per_release * order.released_at
    _book(shop, floor, index, now)
    _push(floor.items, floor.desks[mode.agent], index, -priority, now + index / len(shop.steps))
    return mode.agent


@inline
def _book(shop: Shop, floor: _Floor, index: int, now: float) -> None:
    mode = shop.modes[floor.items[index].mode]
    desk, share = floor.desks[mode.agent], mode.work / shop.agents[mode.agent].seat_count
    desk.load += 1
    desk.busy_until = advance(shop.spans, shop.bounds, mode.calendar, max(now, desk.busy_until), share)


@inline
def _serve(shop: Shop, floor: _Floor, agent: int, now: float) -> None:
    desk = floor.desks[agent]
    while desk.free > 0 and desk.queue != NONE:
        index = _pop(floor.items, desk)
        if now <= shop.orders[shop.steps[index].order].deadline:
            _start(shop, floor, index, now)
        else:
            desk.load -= 1


@inline
def _start(shop: Shop, floor: _Floor, index: int, now: float) -> None:
    item = floor.items[index]
    mode, deadline = shop.modes[item.mode], shop.orders[shop.steps[index].order].deadline
    item.start, item.end = now, ends_at(shop.spans, shop.bounds, mode, now)
    if mode.agent != NONE:
        floor.desks[mode.agent].free -= 1
    _expect(shop, floor, index, item.end if deadline < now else min(item.end, deadline), -1.0)


@inline
def _finish(shop: Shop, floor: _Floor, index: int, now: float) -> int:
    order = shop.orders[shop.steps[index].order]
    if floor.items[index].end <= order.deadline:
        for later in range(index + 1, order.first_step + order.step_count):
            step = shop.steps[later]
            for link in range(step.first_before, step.first_before + step.before_count):
                if shop.befores[link] == index:
                    floor.items[later].waits -= 1
                    if floor.items[later].waits == 0:
                        _expect(shop, floor, later, now, float(later))
    agent = shop.modes[floor.items[index].mode].agent
    if agent != NONE:
        floor.desks[agent].free += 1
        floor.desks[agent].load -= 1
    return agent


@inline
def _push(items: Rows, desk: Rows, index: int, key: float, tie: float) -> None:
    item = items[index]
    item.key, item.tie, item.left, item.right = key, tie, NONE, NONE
    desk.queue = _merge(items, desk.queue, index)


@inline
def _pop(items: Rows, desk: Rows) -> int:
    index = desk.queue
    desk.queue = _merge(items, items[index].left, items[index].right)
    return index


@inline
def _merge(items: Rows, first: int, second: int) -> int:
    root = parent = NONE
    while True:
        if first == NONE or (
            second != NONE and (items[second].key, items[second].tie) < (items[first].key, items[first].tie)
        ):
            first, second = second, first
        if parent == NONE:
            root = first
        else:
            items[parent].left = first
        if second == NONE:
            return root
        parent, first = first, items[first].right
        items[parent].right = items[parent].left
