"""Decodes a sequence of steps into a schedule by serial schedule generation.

Each step in turn takes the first gap that it fits. One with a setup family goes last on its seat instead,
since it would change the setup of the step after it.
"""

from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np

from app.core.compilation import NONE, Ints, Row, Rows, compiled, inline, record
from app.process.timetable import ALWAYS, working_time
from app.scheduling.problem import ProblemData, begins_at, ends_at, ends_with_setup, setup_time, worth_at

_LOOK_BACK = 48
"""Gaps behind more tasks than this are not sought, so that decoding takes linear time."""


class Encoding(NamedTuple):
    """A schedule as the search varies it. Each one decodes to a valid plan, unless it preempts too much."""

    sequence: Ints  # every step, each after those that it waits for
    modes: Ints  # by step; `NONE` leaves it to whoever would finish first
    given_up: Ints  # by order


SLOT = record(mode=int, seat=int, start=float, end=float, earlier=int, later=int, family_before=int)
LANE = record(last=int, packed_until=float, family=int)
ORDER_RESULT = record(done_at=float, ends=float, branches=int, calendar=int)
PREFERENCES = record(end_weight=float, preemption_weight=float, variance=float, drift=float)
"""What the search prefers beyond worth.

`end_weight` is the price of a second by which a branch ends later, and `preemption_weight` that of a
preemption: they break ties on plateaus of the objective. With `variance` and `drift`, each per second ahead,
a completion is uncertain.
"""


class Gantt(NamedTuple):
    """The decoder's working memory: where each step lies on each seat, and how each order ends."""

    slots: Rows  # by step, linked in time within a seat
    lanes: Rows  # by seat
    results: Rows  # by order
    preferences: Rows


def new_gantt(data: ProblemData, preferences: tuple[float, ...]) -> Gantt:
    sizes = (len(data.steps), SLOT), (len(data.seats), LANE), (len(data.orders), ORDER_RESULT)
    slots, lanes, results = (np.zeros(size, kind) for size, kind in sizes)
    return Gantt(slots, lanes, results, np.array([preferences], PREFERENCES))


@compiled
def decode(data: ProblemData, encoding: Encoding, gantt: Gantt) -> tuple[float, float]:
    """Fills `gantt`. Returns the plan's worth, and its score: the worth plus the tie-breaking terms."""
    return _decode(data, encoding, gantt)


@inline
def _decode(data: ProblemData, encoding: Encoding, gantt: Gantt) -> tuple[float, float]:
    for index in range(len(data.orders)):
        gantt.results[index].done_at = inf if encoding.given_up[index] else 0.0
    while not _lay_out(data, encoding, gantt):
        pass
    return _evaluate(data, gantt)


@inline
def _lay_out(data: ProblemData, encoding: Encoding, gantt: Gantt) -> bool:
    """False if others' setups rest on an order that was then given up. That stays out the next time."""
    _clear(data, encoding, gantt)
    is_sound = True
    for index in encoding.sequence:
        step, slot = data.steps[index], gantt.slots[index]
        order, result = data.orders[step.order], gantt.results[step.order]
        if result.done_at == inf:
            continue
        if slot.mode == NONE:
            _place(data, gantt, index, encoding.modes[index])
        if slot.mode == NONE or slot.end > order.deadline:
            is_sound &= _give_up(data, encoding, gantt, step.order)
        elif step.last:
            if slot.end > result.done_at:
                result.done_at, result.calendar = slot.end, data.modes[slot.mode].calendar
            result.ends += slot.end
            result.branches += 1
    return is_sound


@inline
def _clear(data: ProblemData, encoding: Encoding, gantt: Gantt) -> None:
    for seat in range(len(data.seats)):
        gantt.lanes[seat].last, gantt.lanes[seat].packed_until = NONE, data.seats[seat].opens_at
        gantt.lanes[seat].family = data.seats[seat].family
    for index in range(len(data.steps)):
        gantt.slots[index].mode = NONE
    for index in range(len(data.orders)):
        order, result = data.orders[index], gantt.results[index]
        out = result.done_at == inf or order.ready_at > order.deadline
        result.done_at, result.ends, result.branches = inf if out else order.ready_at, 0.0, 0
        result.calendar = ALWAYS
    for index in data.under_way:
        if _is_pinned(data, encoding, index):
            _carry_on(data, gantt, index)


@inline
def _is_pinned(data: ProblemData, encoding: Encoding, index: int) -> bool:
    step = data.steps[index]
    return step.running != NONE and (step.mode_count == 0 or encoding.modes[index] == step.running)


@inline
def _carry_on(data: ProblemData, gantt: Gantt, index: int) -> bool:
    """Leaves work under way where it is, unless its place has been taken."""
    step = data.steps[index]
    start, end, later = _first_gap(data, gantt, step.seat, data.modes[step.running], 0.0)
    earlier = gantt.lanes[step.seat].last if later == NONE else gantt.slots[later].earlier
    undisturbed = start == 0 and earlier == NONE
    if undisturbed:
        _occupy(gantt, index, step.running, step.seat, start, end, later)
    return undisturbed


@inline
def _place(data: ProblemData, gantt: Gantt, index: int, wanted: int) -> None:
    step = data.steps[index]
    if step.running != NONE and wanted == NONE and _carry_on(data, gantt, index):
        return
    ready = data.orders[step.order].ready_at
    for link in range(step.first_predecessor, step.first_predecessor + step.predecessor_count):
        ready = max(ready, gantt.slots[data.predecessors[link]].end)
    first, count = (step.first_mode, step.mode_count) if wanted == NONE else (wanted, 1)
    best_mode, best_seat, best_start, best_end, best_later = NONE, NONE, inf, inf, NONE
    for choice in range(first, first + count):
        mode = data.modes[choice]
        if ready + mode.work >= best_end:
            break
        if mode.agent == NONE:
            _occupy(gantt, index, choice, NONE, ready, ends_at(data.spans, data.bounds, mode, ready), NONE)
            return
        agent = data.agents[mode.agent]
        for seat in range(agent.first_seat, agent.first_seat + agent.seat_count):
            if mode.work == 0 or gantt.lanes[seat].packed_until + mode.work < best_end:
                start, end, later = _first_gap(data, gantt, seat, mode, ready)
                if end < best_end:
                    best_mode, best_seat, best_start, best_end, best_later = choice, seat, start, end, later
                if start == ready:
                    break
    if best_mode != NONE:
        _occupy(gantt, index, best_mode, best_seat, best_start, best_end, best_later)
        if data.modes[best_mode].family != NONE:
            lane = gantt.lanes[best_seat]
            gantt.slots[index].family_before, lane.family = lane.family, data.modes[best_mode].family


@inline
def _first_gap(
    data: ProblemData, gantt: Gantt, seat: int, mode: Row, ready: float
) -> tuple[float, float, int]:
    """The start and end of the work on this seat, and the step that would follow it."""
    lane = gantt.lanes[seat]
    ready = max(ready, lane.packed_until if mode.work else data.seats[seat].opens_at)
    best_start, best_end, best_later = inf, inf, NONE
    # Even a task of no length must start before the seat closes.
    later, limit, earlier = NONE, data.seats[seat].closes_at - (mode.work == 0), lane.last
    setup = setup_time(data.changeovers, mode, lane.family)
    for _ in range(_LOOK_BACK if mode.family == NONE else 1):
        start = ready if earlier == NONE else max(ready, gantt.slots[earlier].end)
        if start + mode.work <= limit:
            end = ends_with_setup(data.spans, data.bounds, mode, start, setup)
            if end <= limit:
                best_start, best_end, best_later = start, end, later
        if start == ready or gantt.slots[earlier].mode == data.steps[earlier].running:
            break
        later, limit, earlier = earlier, gantt.slots[earlier].start, gantt.slots[earlier].earlier
    if mode.overtime:  # the hours before the shift stay free for other work that runs late
        best_start = begins_at(data.spans, data.bounds, mode, best_start)
    return best_start, best_end, best_later


@inline
def _occupy(gantt: Gantt, index: int, mode: int, seat: int, start: float, end: float, later: int) -> None:
    slot = gantt.slots[index]
    slot.mode, slot.seat, slot.start, slot.end = mode, seat, start, end
    if slot.seat == NONE:
        return
    lane = gantt.lanes[seat]
    slot.later = later
    if later == NONE:
        slot.earlier, lane.last = lane.last, index
    else:
        slot.earlier, gantt.slots[later].earlier = gantt.slots[later].earlier, index
    if slot.earlier != NONE:
        gantt.slots[slot.earlier].later = index
    if start == lane.packed_until:
        lane.packed_until = end


@inline
def _give_up(data: ProblemData, encoding: Encoding, gantt: Gantt, order: int) -> bool:
    """Returns whether the other steps' setups still hold."""
    gantt.results[order].done_at = inf
    first, is_sound = data.orders[order].first_step, True
    for index in range(first + data.orders[order].step_count - 1, first - 1, -1):
        slot = gantt.slots[index]
        if slot.mode == NONE or _is_pinned(data, encoding, index):
            continue
        if data.modes[slot.mode].family != NONE:
            is_sound &= slot.later == NONE
            gantt.lanes[slot.seat].family = slot.family_before
        slot.mode = NONE
        if slot.seat != NONE:
            lane = gantt.lanes[slot.seat]
            lane.packed_until = min(lane.packed_until, slot.start)
            if slot.later == NONE:
                lane.last = slot.earlier
            else:
                gantt.slots[slot.later].earlier = slot.earlier
            if slot.earlier != NONE:
                gantt.slots[slot.earlier].later = slot.later
    return is_sound


@inline
def _evaluate(data: ProblemData, gantt: Gantt) -> tuple[float, float]:
    preferences, preemptions = gantt.preferences[0], 0
    for index in data.under_way:
        if gantt.slots[index].mode != data.steps[index].running:
            preemptions += gantt.slots[index].mode != NONE or not _carry_on(data, gantt, index)
    if preemptions > data.most_preemptions:
        return -inf, -inf
    worth, tie_break = -preemptions * data.preemption_penalty, -preemptions * preferences.preemption_weight
    for index in range(len(data.orders)):
        order, result = data.orders[index], gantt.results[index]
        if result.done_at == inf:
            worth += order.forfeit
            tie_break -= preferences.end_weight * max(order.deadline, 0.0)
            continue
        tie_break -= preferences.end_weight * result.ends / max(result.branches, 1)
        if preferences.variance > 0:
            worth += _hedged_worth(data, order, result, preferences)
        else:
            worth += worth_at(order, result.done_at)
    return worth, worth + tie_break


@inline
def _hedged_worth(data: ProblemData, order: Row, result: Row, preferences: Row) -> float:
    """Each drop in worth counts by the chance that the order slips past it."""
    worth, at_due = worth_at(order, result.done_at), order.late_profit - order.due_profit - order.late_cost
    if at_due:
        late = _chance_past(data, result, order.due_at, preferences)
        worth += at_due * (late - (result.done_at > order.due_at))
    at_loss = order.lost_profit - order.final_profit
    return worth + at_loss * _chance_past(data, result, order.lost_at, preferences) if at_loss else worth


@inline
def _chance_past(data: ProblemData, result: Row, date: float, preferences: Row) -> float:
    """In the working time of the order's last step, since a night before the date is no margin."""
    if date == inf:
        return 0.0
    calendar = result.calendar
    if calendar != ALWAYS:
        first, beyond = data.bounds[calendar], data.bounds[calendar + 1]
        calendar = ALWAYS if first == beyond or date > data.spans[beyond - 1].end else calendar
    ahead = working_time(data.spans, data.bounds, calendar, 0.0, result.done_at)
    margin = working_time(data.spans, data.bounds, calendar, 0.0, date) - ahead * (1 + preferences.drift)
    # With the factor 1.7, the logistic curve is within 0.01 of the normal distribution function.
    return 1 / (1 + exp(min(1.7 * margin / (sqrt(preferences.variance * ahead) + 1), 50.0)))
