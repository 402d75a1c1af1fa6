"""Simulates a priority dispatch rule: steps join queues when ready, and free agents take the first."""

from math import inf
from typing import NamedTuple

import numpy as np

from app.core.compilation import NONE, Floats, Ints, Rows, compiled, inline, record
from app.process.profit import profit_at
from app.process.timetable import advance
from app.scheduling.problem import ProblemData, ends_at, ends_with_setup, setup_time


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
_AGENT_STATE = record(queue=int, free=int, load=int, busy_until=float, family=int)


class _State(NamedTuple):
    items: Rows
    agent_states: Rows  # by agent, and a last one whose queue holds what ends next
    called: Ints


def dispatch(data: ProblemData, rule: Rule) -> tuple[Ints, Floats]:
    """Each step's mode and start; `NONE` and infinity if it never starts. Nothing is interrupted."""
    items = np.zeros(len(data.steps) + len(data.seats), _ITEM)
    items["mode"], items["start"] = NONE, inf
    items["waits"][: len(data.steps)] = data.steps["predecessor_count"]
    agent_states = np.zeros(len(data.agents) + 1, _AGENT_STATE)
    agent_states["queue"] = NONE
    owners = np.repeat(np.arange(len(data.agents)), data.agents["seat_count"])
    agent_states["family"][owners] = data.seats["family"]
    _simulate(data, rule, _State(items, agent_states, np.zeros(2 * len(items), int)), owners)
    steps = items[: len(data.steps)]
    return np.where(steps["start"] < inf, steps["mode"], NONE), steps["start"].copy()


@compiled
def _simulate(data: ProblemData, rule: Rule, state: _State, owners: Ints) -> None:
    items, clock, count = state.items, state.agent_states[len(data.agents)], len(data.steps)
    _open(data, state)
    while clock.queue != NONE:
        now, calls = items[clock.queue].key, 0
        while clock.queue != NONE and items[clock.queue].key == now:
            index = _pop(items, clock)
            if index >= count:
                agent = owners[index - count]
                state.agent_states[agent].free += 1
            elif items[index].start == inf:
                agent = _join_queue(data, rule, state, index, now)
            else:
                agent = _finish(data, state, index, now)
            if agent != NONE:
                state.called[calls] = agent
                calls += 1
        for call in range(calls):
            _serve(data, state, state.called[call], now)


@inline
def _open(data: ProblemData, state: _State) -> None:
    for seat in range(len(data.seats)):
        _expect(data, state, len(data.steps) + seat, data.seats[seat].opens_at, -2.0)
    for index in range(len(data.steps)):
        step = data.steps[index]
        if step.running != NONE:
            state.items[index].mode = step.running
            _book(data, state, index, 0.0)
            _start(data, state, index, 0.0)
        elif step.predecessor_count == 0:
            _expect(data, state, index, data.orders[step.order].ready_at, float(index))


@inline
def _expect(data: ProblemData, state: _State, index: int, time: float, tie: float) -> None:
    if time < inf:
        _push(state.items, state.agent_states[len(data.agents)], index, time, tie)


@inline
def _join_queue(data: ProblemData, rule: Rule, state: _State, index: int, now: float) -> int:
    step, item, lowest = data.steps[index], state.items[index], inf
    order = data.orders[step.order]
    for choice in range(step.first_mode, step.first_mode + step.mode_count):
        mode = data.modes[choice]
        if mode.agent == NONE:
            item.mode = choice
            _start(data, state, index, now)
            return NONE
        agent_state, agent = state.agent_states[mode.agent], data.agents[mode.agent]
        start = max(now, data.seats[agent.first_seat].opens_at)
        start = max(start, agent_state.busy_until) if agent_state.load >= agent.seat_count else start
        if rule.shortest_queue or start + mode.work < lowest:
            cost = ends_at(data.spans, data.bounds, mode, start)
            cost = agent_state.load / agent.seat_count if rule.shortest_queue else cost
            if cost < lowest:
                item.mode, lowest = choice, cost
    if item.mode == NONE:
        return NONE
    mode = data.modes[item.mode]
    priority = rule.per_profit * profit_at(order, now) + rule.per_due * min(order.due_at, 1e10)
    priority += rule.per_work * mode.work + rule.per_release * order.released_at
    _book(data, state, index, now)
    _push(state.items, state.agent_states[mode.agent], index, -priority, now + index / len(data.steps))
    return mode.agent


@inline
def _book(data: ProblemData, state: _State, index: int, now: float) -> None:
    mode = data.modes[state.items[index].mode]
    agent_state, share = state.agent_states[mode.agent], mode.work / data.agents[mode.agent].seat_count
    agent_state.load += 1
    agent_state.busy_until = advance(
        data.spans, data.bounds, mode.calendar, max(now, agent_state.busy_until), share
    )


@inline
def _serve(data: ProblemData, state: _State, agent: int, now: float) -> None:
    agent_state = state.agent_states[agent]
    while agent_state.free > 0 and agent_state.queue != NONE:
        index = _pop(state.items, agent_state)
        if now <= data.orders[data.steps[index].order].deadline:
            _start(data, state, index, now)
        else:
            agent_state.load -= 1


@inline
def _start(data: ProblemData, state: _State, index: int, now: float) -> None:
    item = state.items[index]
    mode, deadline = data.modes[item.mode], data.orders[data.steps[index].order].deadline
    setup = 0.0
    if mode.family != NONE:
        agent_state = state.agent_states[mode.agent]
        setup, agent_state.family = setup_time(data.changeovers, mode, agent_state.family), mode.family
    item.start, item.end = now, ends_with_setup(data.spans, data.bounds, mode, now, setup)
    if mode.agent != NONE:
        state.agent_states[mode.agent].free -= 1
    _expect(data, state, index, item.end if deadline < now else min(item.end, deadline), -1.0)


@inline
def _finish(data: ProblemData, state: _State, index: int, now: float) -> int:
    order = data.orders[data.steps[index].order]
    if state.items[index].end <= order.deadline:
        for later in range(index + 1, order.first_step + order.step_count):
            step = data.steps[later]
            for link in range(step.first_predecessor, step.first_predecessor + step.predecessor_count):
                if data.predecessors[link] == index:
                    state.items[later].waits -= 1
                    if state.items[later].waits == 0:
                        _expect(data, state, later, now, float(later))
    agent = data.modes[state.items[index].mode].agent
    if agent != NONE:
        state.agent_states[agent].free += 1
        state.agent_states[agent].load -= 1
    return agent


@inline
def _push(items: Rows, agent_state: Rows, index: int, key: float, tie: float) -> None:
    item = items[index]
    item.key, item.tie, item.left, item.right = key, tie, NONE, NONE
    agent_state.queue = _merge(items, agent_state.queue, index)


@inline
def _pop(items: Rows, agent_state: Rows) -> int:
    index = agent_state.queue
    agent_state.queue = _merge(items, items[index].left, items[index].right)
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
