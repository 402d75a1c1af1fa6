"""Shift capacity over a scenario's phases: the basis of utilisation, labour cost and off-shift time."""

from datetime import datetime
from functools import cache
from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats, Ints, Rows
from app.core.fields import HOUR
from app.core.step_function import Intervals, stacked
from app.process.calendars import Calendar
from app.process.graph import Task
from app.process.model import Agent
from app.process.profit import seconds_after
from app.process.timetable import SPAN, Timetable
from app.simulation import Setup


class Roster(NamedTuple):
    """Its rows are the setup's nodes, then its agents."""

    instants: Floats
    """Evenly spaced, from the beginning of the period that is measured to its end."""
    is_task: Ints
    """By node."""
    spans: Rows
    bounds: Ints
    """A calendar for each row: when any of a task's agents is on shift, and when an agent's work advances."""
    capacity: Floats
    """By row, the seconds on shift in the whole period. A task has those of all its agents."""
    agent_capacity: Floats
    """By agent and instant, the seconds on shift since the instant before."""
    labour_cost: float
    has_arrivals: bool
    """Whether enough orders come in the period for the lead time to be theirs alone."""


def roster_of(setup: Setup, instants: Floats, has_arrivals: bool) -> Roster:
    """Returns the calendars, capacity and labour cost from the first to the last of `instants`."""
    state = setup.scenario.state
    starts, models = zip(*setup.scenario.phases(), strict=True)
    edges = np.clip([*(seconds_after(state.as_of, at) for at in starts), np.inf], instants[0], instants[-1])

    @cache
    def hours(phase: int, name: str | None) -> Intervals:
        calendar = models[phase].calendars.get(name or "")
        return shifts_of(calendar, state.as_of, state.timezone, edges[phase], edges[phase + 1])

    def paid(phase: int, agent: Agent) -> float:
        opens, closes = hours(phase, agent.calendar)
        return float(agent.count * (closes - opens).sum())

    def staff(name: str, *, of_node: bool) -> list[tuple[int, Agent]]:
        def names(phase: int) -> tuple[str, ...]:
            node = models[phase].node[name] if of_node else None
            return node.agents if isinstance(node, Task) else () if of_node else (name,)

        found = ((phase, m.agent.get(each)) for phase, m in enumerate(models) for each in names(phase))
        return [(phase, agent) for phase, agent in found if agent and agent.count]

    pools = [staff(name, of_node=True) for name in setup.nodes]
    agents = [staff(name, of_node=False) for name in setup.agents]
    open_hours = [{(phase, agent.calendar) for phase, agent in pool} for pool in pools]
    open_hours += [{(phase, None if a.overtime else a.calendar) for phase, a in own} for own in agents]
    calendars = [_as_calendar(stacked((hours(*key), 1) for key in keys).intervals()) for keys in open_hours]
    seats = (stacked((hours(phase, a.calendar), a.count) for phase, a in own) for own in agents)
    before = np.append(instants[0], instants[:-1])
    return Roster(
        instants,
        np.array([isinstance(models[0].node[name], Task) for name in setup.nodes], int),
        np.concatenate(calendars, dtype=calendars[0].dtype),
        np.cumsum([0, *map(len, calendars)]),
        np.array([sum(paid(*entry) for entry in row) for row in (*pools, *agents)], float),
        np.array([each.area(before, instants) for each in seats]).reshape(len(agents), len(instants)),
        float(sum(paid(phase, a) * a.cost_per_hour / HOUR for own in agents for phase, a in own)),
        has_arrivals,
    )


def _as_calendar(intervals: Intervals) -> Rows:
    """In the form on which compiled code counts working time."""
    starts, ends = intervals
    spans = np.ones(len(starts), SPAN)
    spans["start"], spans["end"] = starts, ends
    spans["before"] = np.cumsum(ends - starts) - (ends - starts)
    return spans


def shifts_of(
    calendar: Calendar | None, origin: datetime, timezone: str, first: float, last: float
) -> Intervals:
    """The calendar's shifts between two times, all in seconds after `origin`."""
    if calendar is None:
        return np.array([first]), np.array([last])
    timetable = Timetable(origin.timestamp(), first, last, timezone)
    timetable.add(calendar)
    spans, _ = timetable.arrays()
    spans = spans[(spans["end"] > first) & (spans["start"] < last)]
    return np.maximum(spans["start"], first), np.minimum(spans["end"], last)
