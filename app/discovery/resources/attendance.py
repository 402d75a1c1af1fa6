"""Learns on which days people were away: before they joined, after they left, and on holiday.

While a model is estimated, those days are holidays in each one's calendar, so an absent person is neither
idle nor slow. The finished model has the staff as it is now.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cache
from itertools import chain, groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from app.core.fields import HOUR, WEEK
from app.process.calendars import WEEKDAYS, Calendar, Shift
from app.process.capacity.knowledge import TaskCapacity
from app.process.model import Agent, Model
from app.process.timetable import Timetable

_FEWEST_DAYS, _FEWEST_MISSED = 2, 8
"""An absence is this long, and colleagues did so much meanwhile that this many events were to be expected."""
_MOST_AWAY = 0.3
"""Who is away on a greater share of the days is an occasional helper, whose gaps are no holidays."""
_LONGEST_HOLIDAY = 15  # working days
_BUSY = 0.5
"""Below this load, holidays hardly lengthen a queue, and a lower speed would only stretch the work."""
_ALWAYS = Calendar(shifts=(Shift(days=WEEKDAYS, start="00:00", end="24:00"),))

HeadCounts = Mapping[tuple[str, ...], pl.DataFrame]
"""By the agents of a pool whose people come and go, the `count` that there really was `since` each hour."""


@dataclass(frozen=True)
class Attendance:
    """One person's."""

    days_off: tuple[date, ...]
    """Until the end of the log, and then until they are expected back."""
    holiday_share: float
    """Of the working days while they were on the staff."""
    has_left: bool

    def applied_to(self, calendar: Calendar | None, timezone: str) -> Calendar:
        return (calendar or _ALWAYS).model_copy(update={"holidays": self.days_off, "timezone": timezone})


class Attended(NamedTuple):
    """The people as they came and went during a log, with whom that log can be replayed."""

    agents: tuple[Agent, ...]
    calendars: Mapping[str, Calendar]
    head_counts: HeadCounts

    def phases(self, model: Model, start: datetime, most: int = 500) -> dict[datetime, Model]:
        """The model with those people from `start`, and from each later change of a head count."""
        model = model.replace(agents=self.agents, calendars=self.calendars)

        @cache
        def staffed(*counts: int) -> Model:
            own = dict.fromkeys(chain(*self.head_counts), 0)
            own |= {pool[0]: count for pool, count in zip(self.head_counts, counts, strict=True)}
            agents = (
                agent.model_copy(update={"count": own[agent.id], "calendar": None})
                if agent.id in own
                else agent
                for agent in model.agents
            )
            return model.replace(agents=tuple(agents))

        tables = [
            table.filter(pl.col("since") > start.timestamp() - HOUR) for table in self.head_counts.values()
        ]
        if not tables or not 0 < len(hours := pl.concat(tables)["since"].unique().sort()) <= most:
            return {start: model}
        counts = [dict(table.iter_rows()) for table in tables]
        changes = {
            max(datetime.fromtimestamp(at, UTC), start): staffed(*(own.get(at, 1) for own in counts))
            for at in hours
        }
        return {start: model, **changes, datetime.fromtimestamp(hours[-1] + HOUR, UTC): model}


def learn_attendance(events: pl.DataFrame, now: float, timezone: str) -> dict[str, Attendance]:
    """For each agent who was evidently away while colleagues did the activity that they mostly do."""

    def day(seconds: pl.Expr) -> pl.Expr:
        return (seconds * 1e6).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(timezone).dt.date()

    events = events.with_columns(day=day(pl.col("start")), last=day(pl.col("end").fill_null(pl.col("start"))))
    daily = events.group_by("activity", "day").len().sort("day").partition_by("activity", as_dict=True)
    today, found = datetime.fromtimestamp(now, UTC).astimezone(ZoneInfo(timezone)).date(), {}
    for (name,), own in events.group_by("agent"):
        main = own["activity"].mode().sort()[0]
        at_work = own.select(pl.date_ranges("day", "last").explode(empty_as_null=False)).to_series().unique()
        weekdays = at_work.dt.weekday().value_counts(name="n").filter(pl.col("n") > pl.max("n") / 4)[:, 0]
        # Today is not over, so it shows only who is there.
        days = daily[main,].filter(
            pl.col("day").is_in(at_work.implode())
            | (pl.col("day").dt.weekday().is_in(weekdays.implode()) & (pl.col("day") < today))
        )
        is_there = days["day"].is_in(at_work.implode()).to_numpy()
        expected = (
            days["len"].to_numpy() * (own["activity"] == main).sum() / days["len"].filter(is_there).sum()
        )
        if attendance := _attendance(days["day"].to_list(), is_there, expected, today):
            found[name] = attendance
    return found


def _attendance(
    days: list[date], is_there: np.ndarray, expected: np.ndarray, today: date
) -> Attendance | None:
    """From the days on which the team worked, whether one person did, and how much they would have done."""
    runs = [list(run) for there, run in groupby(range(len(days)), is_there.__getitem__) if not there]
    runs = [run for run in runs if len(run) >= _FEWEST_DAYS and expected[run].sum() >= _FEWEST_MISSED]
    before, after = (next((run for run in runs if edge in run), []) for edge in (0, len(days) - 1))
    holidays = [run for run in runs if run not in (before, after)]
    share = sum(map(len, holidays)) / max(len(days) - len(before) - len(after), 1)
    has_left = len(after) > max([_LONGEST_HOLIDAY, *(1.5 * len(run) for run in holidays)])
    if share > _MOST_AWAY:
        before = before if len(before) > 1.5 * max(map(len, holidays)) else []
        holidays, share, after = [], 0, after if has_left else []
    off = [day for run in (before, *holidays) if run for day in _dates(days[run[0]], days[run[-1]])]
    if after:
        # With no end in sight, what is left of a holiday is about half as long as it has lasted.
        since = days[after[0]]
        off += _dates(since, today + (timedelta(weeks=8) if has_left else (today - since) / 2))
    return Attendance(tuple(off), share, has_left) if off else None


def _dates(first: date, last: date) -> Iterator[date]:
    return (first + timedelta(days=number) for number in range((last - first).days + 1))


def as_staffed_now(
    model: Model, attendance: Mapping[str, Attendance], since: Mapping[str, float], now: float, timezone: str
) -> Model:
    """The model of the time after `now`, from one whose calendars hold the past absences.

    Who has left has a `count` of zero, and the holidays to come lower a busy team's `speed`. Each task's
    capacity was measured `since` an instant, and follows the change in its people's hours.
    """
    away = {agent.id for agent in model.agents if agent.id in attendance and agent.calendar}
    if not away:
        return model
    today = datetime.fromtimestamp(now, UTC).astimezone(ZoneInfo(timezone)).date()
    left = {name for name in away if attendance[name].has_left}
    left -= {name for task in model.tasks if left.issuperset(task.agents) for name in task.agents}
    speeds: dict[str, float] = {}
    for task in model.tasks:
        if task.id in model.capacities and (model.capacities[task.id].load or 0) >= _BUSY:
            shares = [attendance[name].holiday_share if name in away else 0 for name in task.agents]
            speeds |= dict.fromkeys(task.agents, 1 - float(np.mean(shares)))
    calendars = {name: own for name, own in model.calendars.items() if not own.holidays}

    def staffed(agent: Agent) -> Agent:
        changes: dict[str, object] = {"speed": round(agent.speed * speeds.get(agent.id, 1), 3)}
        if agent.id in away:
            past = model.calendars[agent.calendar or ""]
            ahead = () if attendance[agent.id].has_left else tuple(d for d in past.holidays if d >= today)
            regular = past.model_copy(update={"holidays": ahead})
            changes["calendar"] = (
                None if regular.shifts == _ALWAYS.shifts and not ahead else calendar_name(regular, calendars)
            )
        return agent.model_copy(update=changes | ({"count": 0, "call_in": ()} if agent.id in left else {}))

    agents = tuple(map(staffed, model.agents))
    used = {part.calendar for part in (*agents, *model.nodes) if hasattr(part, "calendar")}
    current = model.replace(
        agents=agents,
        calendars=calendars | {n: c for n, c in model.calendars.items() if n in used and n not in calendars},
    )

    def rescaled(task: str, capacity: TaskCapacity) -> TaskCapacity:
        pool = next(own.agents for own in model.tasks if own.id == task)
        if capacity.per_week is None or away.isdisjoint(pool):
            return capacity
        begin, ahead = now - max((now - since[task]) // WEEK, 1) * WEEK, now + 8 * WEEK
        factor = _supply(current, pool, ahead, ahead + WEEK, timezone) / _supply(
            model, pool, begin, now, timezone
        )
        rates = {
            name: float(f"{getattr(capacity, name) * factor:.4g}") for name in ("per_week", "low", "high")
        }
        return capacity.model_copy(update=rates | {"load": round((capacity.load or 0) / factor, 3)})

    return current.replace(capacities={task: rescaled(task, own) for task, own in model.capacities.items()})


def calendar_name(calendar: Calendar, calendars: dict[str, Calendar]) -> str:
    """The calendar's name among `calendars`, to which it is added if need be."""
    if name := next((name for name, known in calendars.items() if known == calendar), None):
        return name
    name = next(n for number in range(1, len(calendars) + 2) if (n := f"calendar {number}") not in calendars)
    calendars[name] = calendar
    return name


def _supply(model: Model, pool: Collection[str], start: float, end: float, timezone: str) -> float:
    """The seconds of work that these agents can do in a second of the period."""
    total = 0.0
    for agent in map(model.agent.__getitem__, pool):
        timetable = Timetable(0, start, end, timezone)
        timetable.add(model.calendars[agent.calendar] if agent.calendar else _ALWAYS)
        spans = timetable.arrays()[0]
        total += (
            agent.count
            * agent.speed
            * (spans["end"].clip(start, end) - spans["start"].clip(start, end)).sum()
        )
    return max(float(total) / (end - start), 1e-9)


def attendance_notes(model: Model, attendance: Mapping[str, Attendance]) -> Iterator[str]:
    """For the report."""
    if left := sum(not agent.count for agent in model.agents if agent.id in attendance):
        yield f"{left:,} of the agents have not been seen for weeks, and count as having left."
