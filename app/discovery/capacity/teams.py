"""Groups tasks into stations by the people whom they share, and gives those people shifts and a headcount."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import combinations
from zoneinfo import ZoneInfo

import networkx as nx
import numpy as np
import polars as pl

from app.core.compilation import Floats
from app.core.fields import DAY, WEEK
from app.discovery.capacity.station import NOBODY, Station, seats_needed
from app.discovery.resources.call_ins import usual_events
from app.discovery.resources.shifts import as_calendar, dated_week, slot_counts, work_slots, working_week
from app.discovery.resources.workforce import Workforce, at_once, covered_slots
from app.discovery.sequence import Dated
from app.process.calendars import Calendar
from app.process.capacity.knowledge import StatedCapacity
from app.process.model import UNLIMITED, Agent
from app.process.timetable import ALWAYS, Timetable

FEWEST_VISITS = 150
NEWEST_VISITS = 5000
"""Fewer than the first show too few busy periods. More than the second cost time, and reach into the past."""
_MOST_NAMELESS = 12

Hours = dict[str | None, Calendar | None]
"""By agent, and under None for the station."""


def teams(visits: dict[str, pl.DataFrame], workforce: Workforce, dated: Dated) -> list[list[str]]:
    """The tasks of `visits` that share agents, directly or through other tasks.

    Tasks that name nobody share their people if together they need no more of them than each does alone.
    """
    # People with dated and timed work are taken for a team at the timed work alone.
    timed = {agent for task in visits if task not in dated for agent in workforce.pools[task]}
    visits = {t: own for t, own in visits.items() if t not in dated or timed.isdisjoint(workforce.pools[t])}
    graph = nx.Graph((task, (agent,)) for task in visits for agent in workforce.pools[task])
    nameless = [
        task
        for task, own in visits.items()
        if workforce.pools[task][0] in workforce.stand_ins and len(own) >= FEWEST_VISITS and task not in dated
    ][:_MOST_NAMELESS]
    alone = {task: _headcount(visits[task]) for task in nameless}
    for one, other in combinations(nameless, 2):
        if alone[one][1] and alone[one] == alone[other] == _headcount(
            pl.concat([visits[one], visits[other]])
        ):
            graph.add_edge(one, other)
    return sorted(
        sorted(task for task in group if task in visits) for group in nx.connected_components(graph)
    )


def _headcount(visits: pl.DataFrame) -> tuple[int, bool]:
    """Of people whom the log does not name, and whether it is evident."""
    visits = visits.sort("start").tail(NEWEST_VISITS)
    arrival, start, end = (visits[name].to_numpy() for name in ("arrival", "start", "end"))
    return (at_once(start, end), True) if (end > start).mean() > 0.5 else seats_needed(arrival, end)


def station_of(
    tasks: list[str],
    visits: pl.DataFrame,
    workforce: Workforce,
    dated: Dated,
    stated: StatedCapacity,
    now: float,
    most_visits: int = NEWEST_VISITS,
) -> tuple[Station, Hours]:
    """The station of the newest `visits`, and the calendars that it and its agents work by."""
    visits, is_dated = _settled(visits, now).tail(most_visits), all(task in dated for task in tasks)
    names = list(dict.fromkeys(agent for task in tasks for agent in workforce.pools[task]))
    if is_nameless := names[0] in workforce.stand_ins:
        names, visits = names[:1], visits.with_columns(agent=pl.lit(names[0]))
    agents = [workforce.agents[name] for name in names]
    told = max((stated.people.get(task, 0) for task in tasks), default=0)
    has_headcount = True
    if is_nameless:
        count, has_headcount = (told, True) if told else (1, False) if is_dated else _headcount(visits)
        agents = [agents[0].model_copy(update={"count": count})]
    agents = [a.model_copy(update={"count": 1}) if a.count == UNLIMITED else a for a in agents]
    hours = dict(_hours(visits, agents, workforce, is_dated))
    first, last = visits["arrival"][0], float(visits["end"].to_numpy().max())
    period = first - WEEK, 2 * last - first + 2 * WEEK
    timetable = Timetable(0, *period, workforce.timezone)
    worked = next((each.worked for each in workforce.responses if tasks[0] in each.activities), None)
    numbers = {own: timetable.add(own, worked) if own else ALWAYS for own in set(hours.values())}

    def column(expression: pl.Expr) -> np.ndarray:
        return visits.select(expression).to_series().to_numpy(writable=True)

    def numbered(name: str, values: list[str]) -> np.ndarray:
        return column(
            pl.col(name).replace_strict(values, range(len(values)), default=NOBODY, return_dtype=pl.Int64)
        )

    station = Station(
        tuple(tasks),
        tuple(agents),
        has_headcount,
        timetable=timetable.arrays(),
        shifts=np.array([numbers[hours[name]] for name in names]),
        hours=numbers[hours[None]],
        midnights=_midnights(*period, workforce.timezone) if is_dated else None,
        event=column(pl.col("event")),
        task=numbered("activity", tasks),
        agent=numbered("agent", names),
        arrival=column(pl.col("arrival")),
        start=column(pl.col("start")),
        end=column(pl.col("end")),
        logged_work=column(pl.col("work")),
    )
    return station, hours


def _settled(visits: pl.DataFrame, now: float) -> pl.DataFrame:
    """Leaves out the latest arrivals, of which only the quick ones have ended."""
    visits = visits.sort("arrival", "event")
    until = now - float(np.quantile((visits["end"] - visits["arrival"]).tail(NEWEST_VISITS), 0.98))
    settled = visits.filter(pl.col("arrival") < until)
    return settled if len(settled) > len(visits) / 2 else visits


def _hours(
    visits: pl.DataFrame, agents: list[Agent], workforce: Workforce, is_dated: bool
) -> Iterator[tuple[str | None, Calendar | None]]:
    """An agent who was taken to be never busy has no shifts yet."""
    zone, visits = workforce.timezone, usual_events(visits, workforce.responses)
    seen, covered = (
        work_slots(visits.with_columns(pl.col("agent").fill_null("")), zone),
        covered_slots(visits, zone),
    )
    usual = dated_week(slot_counts(seen), True) if is_dated else working_week(slot_counts(seen), covered)
    yield None, as_calendar(usual, zone)
    for agent in agents:
        own = seen.filter(agent=agent.id)
        if agent.calendar or agent.id not in workforce.never_busy:
            yield agent.id, workforce.calendars.get(agent.calendar or "")
        elif is_dated or own.is_empty():
            yield agent.id, workforce.attended(agent.id, as_calendar(usual, zone))
        else:
            week = working_week(slot_counts(own), covered, usual)
            yield agent.id, workforce.attended(agent.id, as_calendar(week, zone))


def _midnights(first: float, last: float, timezone: str) -> Floats:
    zone = ZoneInfo(timezone)
    day = datetime.fromtimestamp(first, UTC).replace(hour=0, minute=0, second=0, microsecond=0, tzinfo=zone)
    return np.array([(day + timedelta(days=n)).timestamp() for n in range(int((last - first) / DAY) + 3)])
