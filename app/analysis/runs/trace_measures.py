"""Computes performance measures, loads and time series from a trace. Compiled: it runs every replication."""

from math import ceil, inf, nan
from typing import Literal, get_args

from app.analysis.runs.roster import Roster
from app.core.compilation import NONE, Floats, Rows, compiled, inline
from app.process.timetable import working_time
from app.simulation.tables import DONE, LOST, MOVED, PREEMPTED, SHORT, UNFINISHED

Measure = Literal[
    "profit",
    "labour_cost",
    "net_profit",
    "on_time_share",
    "fulfilled_share",
    "lost_share",
    "fulfilled_orders",
    "lost_orders",
    "lead_time_seconds",
    "orders_in_system",
    "preemptions",
]
MEASURES: tuple[Measure, ...] = get_args(Measure)

LOADS = (
    *("visits", "preemptions", "utilisation", "queue_length"),
    *("queueing_seconds", "off_shift_seconds", "outside_seconds"),
)
LOAD_COLUMNS = len(LOADS) + 1
_VISITS, _PREEMPTIONS, _WORK, _QUEUED, _QUEUEING, _OFF_SHIFT, _OUTSIDE, _ENDED = range(LOAD_COLUMNS)

TOTAL_SERIES = ("orders_in_system", "lost_orders", "lost_value", "profit")
"""The first rows of the series. Each node's queue follows, then each agent's, then their utilisation."""
_IN_SYSTEM, _LOST_ORDERS, _LOST_VALUE, _PROFIT, _QUEUES = range(len(TOTAL_SERIES) + 1)


@compiled
def measure_trace(
    stays: Rows, exits: Rows, roster: Roster, measures: Floats, loads: Floats, series: Floats
) -> None:
    """Fills `measures`, `loads` and `series`, which come as zeros. A mean of nothing is NaN.

    The trace goes on past the roster's period, until the period's orders have left.
    """
    nodes, agents = len(roster.is_task), len(roster.agent_capacity)
    use = series[_QUEUES + nodes + agents :]
    _count_stays(stays, roster, loads, series, use)
    _count_exits(exits, roster, measures, series, loads[:nodes, _PREEMPTIONS].sum())
    for row in range(_QUEUES + nodes + agents):  # so far these hold the steps up and down
        for point in range(1, len(roster.instants)):
            series[row, point] += series[row, point - 1]
    for agent in range(agents):
        for point in range(len(roster.instants)):
            use[agent, point] = _ratio(use[agent, point], roster.agent_capacity[agent, point])
    for row in range(nodes + agents):
        loads[row, _WORK] = _ratio(loads[row, _WORK], roster.capacity[row])
        loads[row, _QUEUED] = _ratio(loads[row, _QUEUED], roster.instants[-1] - roster.instants[0])
        # Little's law. Counting the visits that the period cuts at either end would make waits too short.
        visits = loads[row, _ENDED] or loads[row, _VISITS]
        for column in (_QUEUEING, _OFF_SHIFT, _OUTSIDE):
            loads[row, column] = _ratio(loads[row, column], visits)


@inline
def _ratio(amount: float, whole: float) -> float:
    return amount / whole if whole > 0 else nan


@inline
def _point(instants: Floats, time: float) -> int:
    """The first instant that is not before `time`, or the index past the last."""
    if time <= instants[0]:
        return 0
    if time > instants[-1]:
        return len(instants)
    share: float = (time - instants[0]) / (instants[-1] - instants[0])
    return ceil(share * (len(instants) - 1) - 1e-9)


@inline
def _raise(series: Floats, row: int, first: int, past_last: int, height: float) -> None:
    if first < past_last:
        series[row, first] += height
        if past_last < series.shape[1]:
            series[row, past_last] -= height


@inline
def _count_stays(stays: Rows, roster: Roster, loads: Floats, series: Floats, use: Floats) -> None:
    instants, nodes = roster.instants, len(roster.is_task)
    for stay in stays:
        if stay.ended_at < instants[0] or stay.since > instants[-1]:
            continue
        since, ended_at = max(stay.since, instants[0]), min(stay.ended_at, instants[-1])
        if stay.outcome == SHORT:  # it is in no queue, and more staff would not help it
            loads[stay.node, _OUTSIDE] += ended_at - since
            continue
        started_at = max(min(stay.started_at, ended_at), since)
        outcome = UNFINISHED if stay.ended_at > ended_at else stay.outcome
        still_waits = outcome == UNFINISHED and stay.started_at > ended_at
        first, past_last = _point(instants, since), _point(instants, inf if still_waits else started_at)
        waited, queueing, work = started_at - since, 0.0, 0.0
        if roster.is_task[stay.node] and waited > 0:
            queueing = working_time(roster.spans, roster.bounds, stay.node, since, started_at)
        if stay.started_at <= ended_at:
            work = _count_work(roster, stay.agent, started_at, ended_at, use)
        for row in (stay.node, NONE if stay.agent == NONE else nodes + stay.agent):
            if row == NONE:
                continue
            _raise(series, _QUEUES + row, first, past_last, 1.0)
            loads[row, _VISITS] += outcome != PREEMPTED and outcome != MOVED
            loads[row, _ENDED] += outcome != PREEMPTED and outcome != MOVED and outcome != UNFINISHED
            loads[row, _PREEMPTIONS] += outcome == PREEMPTED
            loads[row, _WORK] += work
            loads[row, _QUEUED] += waited
            loads[row, _QUEUEING] += queueing
            rest = max(ended_at - since - queueing - work, 0.0)
            loads[row, _OFF_SHIFT if roster.is_task[stay.node] else _OUTSIDE] += rest


@inline
def _count_work(roster: Roster, agent: int, start: float, end: float, use: Floats) -> float:
    """Shares the work out among the intervals that it touches, and returns all of it."""
    total, point = 0.0, _point(roster.instants, start)
    while start < end and point < len(roster.instants):
        until = min(end, roster.instants[point])
        work = working_time(roster.spans, roster.bounds, len(roster.is_task) + agent, start, until)
        use[agent, point] += work
        total, start, point = total + work, until, point + 1
    return total


@inline
def _count_exits(exits: Rows, roster: Roster, measures: Floats, series: Floats, preemptions: float) -> None:
    instants, points = roster.instants, len(roster.instants)
    begin, end = instants[0], instants[-1]
    profit = fulfilled = lost = presence = 0.0
    for order in exits:
        if order.ended_at < begin or order.released_at > end:
            continue
        has_left = order.outcome != UNFINISHED and order.ended_at <= end
        left = _point(instants, order.ended_at) if has_left else points
        _raise(series, _IN_SYSTEM, _point(instants, order.released_at), left, 1.0)
        presence += min(order.ended_at, end) - max(order.released_at, begin)
        if not has_left:
            continue
        _raise(series, _PROFIT, left, points, order.profit)
        profit += order.profit
        fulfilled += order.outcome == DONE
        if order.outcome == LOST:
            lost += 1
            _raise(series, _LOST_ORDERS, left, points, 1.0)
            _raise(series, _LOST_VALUE, left, points, order.due_profit)
    figures = (
        (profit, roster.labour_cost, profit - roster.labour_cost)  # noqa: RUF005 (Numba cannot unpack here)
        + _shares(exits, begin, end)
        + (fulfilled, lost, _lead_time(exits, roster), _ratio(presence, end - begin), preemptions)
    )
    for index, figure in enumerate(figures):
        measures[index] = figure


@inline
def _shares(exits: Rows, begin: float, end: float) -> tuple[float, float, float]:
    """On time, fulfilled and lost: of the live state's orders, and those released in the period."""
    orders = dated = on_time = fulfilled = lost = 0.0
    for order in exits:
        if order.released_at <= end and (order.released_at >= begin or begin == 0):
            orders += 1
            dated += order.due_at < inf
            on_time += order.outcome == DONE and order.ended_at <= order.due_at < inf
            fulfilled += order.outcome == DONE
            lost += order.outcome == LOST
    return _ratio(on_time, dated), _ratio(fulfilled, orders), _ratio(lost, orders)


@inline
def _lead_time(exits: Rows, roster: Roster) -> float:
    """Slow orders are likelier to be found open, so the open ones count only where no others come."""
    first = roster.instants[0] if roster.has_arrivals else -inf
    orders = seconds = 0.0
    for order in exits:
        if first <= order.released_at <= roster.instants[-1] and order.outcome != LOST:
            orders += 1
            seconds += order.ended_at - order.released_at
    return _ratio(seconds, orders)
