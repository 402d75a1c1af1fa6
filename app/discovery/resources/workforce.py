"""Discovers the resources: each activity's pool of agents, their calendars and their capacity."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count as count_from
from itertools import filterfalse
from math import inf

import numpy as np
import polars as pl

from app.core.compilation import Floats, Ints, Rows
from app.core.fields import DAY, WEEK
from app.discovery.resources.attendance import Attendance, HeadCounts, calendar_name
from app.discovery.resources.call_ins import Response, learn_responses, usual_events
from app.discovery.resources.shifts import (
    SLOTS,
    Week,
    as_calendar,
    dated_week,
    is_fixed_hour,
    slot_counts,
    work_slots,
    working_week,
)
from app.discovery.sequence import Dated
from app.process.calendars import Calendar
from app.process.model import UNLIMITED, Agent, Model
from app.process.timetable import ALWAYS, Timetable, working_times

_RARE_HELP = 0.02  # agents who together did this share of an activity's recent work are left off it
_RARE_OVERLAP = 0.1  # of someone's tasks; with fewer overlaps, those are slips in the recording


@dataclass(frozen=True)
class Workforce:
    agents: dict[str, Agent]
    pools: dict[str, list[str]]
    """By activity, who does it, the busiest first."""
    pool_calendars: dict[str, str | None]
    """By activity, when it is done."""
    calendars: dict[str, Calendar]
    interrupted: set[str]
    """Agents whose overlapping tasks interrupt one another instead of going on side by side."""
    period: tuple[float, float]
    timezone: str
    stamped: set[str] = field(default_factory=set)
    """Activities whose times show nothing of how busy their agents are, so that all waiting is delay."""
    never_busy: set[str] = field(default_factory=set)
    """Agents who do only such activities. They have no shifts."""
    stand_ins: set[str] = field(default_factory=set)
    """Agents who stand for whoever does an activity that names nobody."""
    responses: tuple[Response, ...] = field(default=(), kw_only=True)
    attendance: Mapping[str, Attendance] = field(default_factory=dict)
    """Of the agents who were away at times. Those days are holidays in their calendars."""
    head_counts: HeadCounts = field(default_factory=dict)

    def attended(self, agent: str, calendar: Calendar | None) -> Calendar | None:
        """The calendar without the days on which the agent was away."""
        return (
            self.attendance[agent].applied_to(calendar, self.timezone)
            if agent in self.attendance
            else calendar
        )

    @cached_property
    def timetable(self) -> tuple[Rows, Ints]:
        timetable = Timetable(0, *self.period, self.timezone)
        for calendar in self.calendars.values():
            timetable.add(calendar)
        return timetable.arrays()

    def working_time(self, calendars: pl.Series, starts: pl.Series, ends: pl.Series) -> Floats:
        numbers = {name: number for number, name in enumerate(self.calendars)}
        indexes = calendars.cast(pl.String).replace_strict(numbers, default=ALWAYS, return_dtype=pl.Int64)
        columns = (column.to_numpy(writable=True) for column in (indexes.fill_null(ALWAYS), starts, ends))
        return np.maximum(working_times(*self.timetable, *columns), 0)

    def time_off(self, agent: str) -> tuple[Floats, Floats]:
        """The starts and ends of the agent's time off shift."""
        calendar = self.agents[agent].calendar
        if calendar is None:
            return np.empty(0), np.empty(0)
        (spans, bounds), number = self.timetable, list(self.calendars).index(calendar)
        own = spans[bounds[number] : bounds[number + 1]]
        return np.append(self.period[0] - WEEK, own["end"]), np.append(own["start"], self.period[1] + WEEK)


def stand_in_for(activity: str) -> str:
    return f"anyone for {activity[:400]}"


def with_agents(events: pl.DataFrame) -> tuple[pl.DataFrame, set[str]]:
    """Gives each activity that never names an agent a stand-in of unlimited capacity. Also returns those."""
    nameless = pl.col("agent").is_null().all().over("activity")
    stand_in = pl.col("activity").replace({name: stand_in_for(name) for name in events["activity"].unique()})
    stand_ins = set(events.filter(nameless).select(stand_in).to_series())
    return events.with_columns(agent=pl.when(nameless).then(stand_in).otherwise("agent")), stand_ins


def learn_workforce(
    events: pl.DataFrame,
    stand_ins: set[str],
    now: float,
    timezone: str,
    given: dict[str, Calendar] | None = None,
    *,
    dated: Dated,
    as_delays: Collection[str] = (),
) -> Workforce:
    """Returns the agents, pools and calendars that the events show.

    `events` has a `weight`, and an `agent` for at least one event of each activity. The `given` calendars
    stay, under their names. The activities `as_delays` have no calendar, and keep nobody busy.
    """
    # With neither names nor starts, nothing tells a team at work from a delay.
    blank = (
        events.filter(pl.col("agent").is_in(list(stand_ins)))
        .group_by("activity")
        .agg(pl.col("end").eq(pl.col("start")).all())
    )
    responses = learn_responses(events, timezone, {*dated, *as_delays, *blank.filter("end")["activity"]})
    named = usual_events(events.drop_nulls("agent"), responses)
    pools = _pools(named, now)
    seen, covered = work_slots(named, timezone), covered_slots(named, timezone)
    # The first orders take a while to reach a late step, and those days are not its days off.
    late = named.group_by("activity").agg(pl.min("start")).filter(pl.col("start") > now - WEEK)
    since = {name: covered_slots(named.filter(pl.col("start") >= at), timezone) for name, at in late.rows()}
    usual = {
        name: working_week(slot_counts(own), since.get(name, covered))
        for (name,), own in seen.group_by("activity")
    }
    usual |= {
        name: dated_week(slot_counts(seen.filter(activity=name)), whole_days=not before)
        for name, before in dated.items()
        if name in usual
    }
    usual |= {name: np.ones(SLOTS, bool) for name in usual if name in as_delays}
    instant = named.group_by("activity").agg(pl.col("end").eq_missing(pl.col("start")).all()).filter("end")
    stamps = {*instant["activity"], *dated, *(a for a in usual if a in as_delays or is_fixed_hour(usual[a]))}
    calendars = dict(given or {})
    names = {calendar: name for name, calendar in calendars.items()}
    unused = filterfalse(calendars.__contains__, map("calendar {}".format, count_from(1)))

    def name_of(week: Week) -> str | None:
        calendar = as_calendar(week, timezone)
        if calendar and calendar not in names:
            names[calendar] = next(unused)
            calendars[names[calendar]] = calendar
        return names[calendar] if calendar else None

    pool_calendars = {activity: name_of(usual[activity]) for activity in pools}
    work, seen_of = named.partition_by("agent", as_dict=True), seen.partition_by("agent", as_dict=True)
    agents, interrupted, never_busy = {}, set(), set()
    for name in sorted({agent for pool in pools.values() for agent in pool}):
        if stamps.issuperset(activities := work[name,]["activity"].unique()):
            # The delay before each of their tasks keeps its hours. Shifts would add a second wait.
            is_one = name not in stand_ins and set(instant["activity"]).issuperset(activities)
            agents[name] = Agent(id=name, count=1 if is_one else UNLIMITED)
            never_busy.add(name)
            continue
        own = work[name,].drop_nulls("end").sort("start", "end", descending=[False, True])
        main = work[name,]["activity"].mode().sort()[0]
        week = working_week(slot_counts(seen_of[name,]), since.get(main, covered), usual[main])
        starts, ends = own["start"].to_numpy(), own["end"].to_numpy()
        if name not in stand_ins and _interrupts(starts, ends):
            interrupted.add(name)
        count = UNLIMITED if name in stand_ins else 1 if name in interrupted else at_once(starts, ends)
        agents[name] = Agent(id=name, count=count, calendar=name_of(week))
    stamped = {activity for activity, pool in pools.items() if never_busy.intersection(pool)}
    period = _period(events, now)
    found = Workforce(
        agents,
        pools,
        pool_calendars,
        calendars,
        interrupted,
        period,
        timezone,
        stamped,
        never_busy,
        stand_ins,
        responses=responses,
    )
    if _finish_before_leaving(found, events.filter(pl.col("agent").is_in(list(agents))).drop_nulls("end")):
        agents.update({n: a.model_copy(update={"overtime": True}) for n, a in agents.items() if a.calendar})
    return found


def with_attendance(workforce: Workforce, attendance: Mapping[str, Attendance]) -> Workforce:
    """The workforce as it was there from day to day."""
    workforce, calendars = replace(workforce, attendance=attendance), dict(workforce.calendars)
    agents = dict(workforce.agents)
    for name in sorted(attendance.keys() & agents.keys() - workforce.never_busy):
        own = attendance[name].applied_to(calendars.get(agents[name].calendar or ""), workforce.timezone)
        agents[name] = agents[name].model_copy(update={"calendar": calendar_name(own, calendars)})
    return replace(workforce, agents=agents, calendars=calendars)


def workforce_of(model: Model, events: pl.DataFrame, now: float, timezone: str) -> Workforce:
    """The workforce that a model defines. Activities are the ids of its tasks."""
    pools = {task.id: list(task.agents) for task in model.tasks}
    hours = {task: model.agent[pool[0]].calendar for task, pool in pools.items()}
    interrupted = {agent for task in model.tasks if task.preemptible for agent in task.agents}
    interrupted -= {agent.id for agent in model.agents if agent.count > 1}  # their tasks overlap anyway
    at_work = {agent for task in model.tasks if task.duration.mean for agent in task.agents}
    never_busy = {agent.id for agent in model.agents if not agent.calendar} - at_work
    stand_ins = {stand_in_for(task) for task in pools} & model.agent.keys()
    period, is_called = _period(events, now), any(agent.call_in for agent in model.agents)
    return Workforce(
        model.agent,
        pools,
        hours,
        model.calendars,
        interrupted,
        period,
        timezone,
        set(),
        never_busy,
        stand_ins,
        responses=learn_responses(events, timezone, model.dated_activities) if is_called else (),
    )


def _period(events: pl.DataFrame, now: float) -> tuple[float, float]:
    return float(events["start"].to_numpy().min()) - 2 * DAY, now


def _pools(events: pl.DataFrame, now: float) -> dict[str, list[str]]:
    is_regular = pl.col("weight").cum_sum(reverse=True) > _RARE_HELP * pl.sum("weight")
    has_joined = (pl.col("first") > now - 2 * WEEK) & (pl.col("lately") >= 5 + 0.05 * pl.sum("lately"))
    shares = (
        events.group_by("activity", "agent")
        .agg(pl.sum("weight").round(6), lately=(pl.col("start") > now - WEEK).sum(), first=pl.min("start"))
        .sort("activity", "weight", "agent", descending=[False, True, False])
        .filter((is_regular | has_joined).over("activity"))
    )
    return dict(shares.group_by("activity", maintain_order=True).agg("agent").iter_rows())


def covered_slots(events: pl.DataFrame, timezone: str) -> Floats:
    """How often each slot of the week occurs in the log's period."""
    starts = events["start"].to_numpy()
    if np.ptp(starts) > 4 * WEEK:
        return np.ones(SLOTS)
    quarters = pl.DataFrame({"start": np.arange(starts.min(), starts.max() + 1, WEEK / SLOTS)})
    return slot_counts(work_slots(quarters.with_columns(end="start", agent=0, activity=0), timezone))


def at_once(starts: Floats, ends: Floats) -> int:
    """How many tasks the agent has in hand, rare peaks aside. An overlap of a second is rounding."""
    lasting = ends - starts > 1
    starts, ends = starts[lasting], np.sort(ends[lasting]) - 1
    in_hand = np.arange(1, len(starts) + 1) - np.searchsorted(ends, starts, side="right")
    if not len(starts) or (in_hand > 1).mean() < _RARE_OVERLAP:
        return 1
    return int(np.quantile(in_hand, 0.99, method="lower"))


def _interrupts(starts: Floats, ends: Floats) -> bool:
    """An interruption ends before the task that it interrupted, and explains why that took so long."""
    overlapping = starts[1:] < ends[:-1] - 1
    if overlapping.sum() < max(5, 0.01 * len(starts)) or (ends[1:] <= ends[:-1])[overlapping].mean() < 0.9:
        return False
    net = time_in_hand(starts, ends)
    return bool(net.std() < 1.2 * net.mean())


def time_in_hand(starts: Floats, ends: Floats) -> Floats:
    """The net time on each of one person's tasks, sorted by start. The open task begun last gets the time."""
    held, begun, clock = np.zeros(len(starts)), list[int](), -inf
    for task, start in enumerate([*starts, inf]):
        while begun and clock < start:
            until = max(min(ends[begun[-1]], start), clock)
            held[begun[-1]] += until - clock
            clock = until
            if ends[begun[-1]] <= start:
                begun.pop()
        clock = start
        begun.append(task)
    return held


def _finish_before_leaving(workforce: Workforce, events: pl.DataFrame) -> bool:
    """Detects overtime: far fewer tasks span a break than would if people stopped when their shift ends."""
    expected = rested = overnight = by_day = 0.0
    for (name,), own in events.group_by("agent"):
        off_from, off_until = workforce.time_off(name)
        if len(off_from) > 1:
            starts, ends = own["start"].to_numpy(), own["end"].to_numpy()
            rests = np.searchsorted(off_until, ends, side="right") > np.searchsorted(off_from, starts)
            shift_length = (off_from[1:] - off_until[:-1]).mean()
            expected += np.minimum((ends - starts)[~rests] / shift_length, 1).sum()
            rested += rests.sum()
            overnight, by_day = (
                overnight + (ends - starts)[rests].sum(),
                by_day + (ends - starts)[~rests].sum(),
            )
    # With overtime, the nights of those few tasks would count as work.
    return rested < 0.5 * expected and overnight < 0.25 * by_day
