"""Learns the overtime and the extra hands that a team's backlog calls in.

Both are work that is seen while the backlog is high, and missing while there is less to do, though not
nothing. Overtime is such work at certain hours of the week, and an extra hand is someone who does no other.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import NamedTuple

import networkx as nx
import numpy as np
import polars as pl
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from app.core.compilation import Floats, Ints
from app.core.fields import WEEK
from app.core.step_function import Intervals
from app.discovery.resources.shifts import SLOT, SLOTS, Week, as_calendar, slots_of, working_week
from app.process.model import Agent, CallIn

_FEWEST_EVENTS, _NEWEST_WEEKS, _MOST_PEOPLE = 300, 52, 30
_CLEAR_EVIDENCE = 25.0  # in log-likelihood; the hours and the threshold are picked from very many
_MOST_UNCALLED = 0.2  # how busy the extra capacity may be without a call, relative to with one
_LEAST_UNCALLED = 0.5  # the same for the team in its usual hours
_LEAST_PACE = 0.3  # of work in overtime, relative to the usual hours
_LEAST_LOAD = 0.2  # of logged work; a team with less has no need to call anyone in
_MEMORY = 24  # in quarter-hours
_FEWEST_WEEKS = 4  # with a call; a single backlog and a single temp may coincide


@dataclass(frozen=True)
class Response:
    """How one team responds to its backlog."""

    activities: frozenset[str]
    regulars: tuple[str, ...]
    """Who has lately been the busiest comes first."""
    overtime: CallIn | None
    crew: frozenset[str]
    """Who works it."""
    worked: Intervals
    """When that overtime was really worked."""
    hands: Mapping[str, CallIn]
    """By the name of the person who is called in."""

    def is_overtime(self, times: Floats) -> np.ndarray:
        return np.asarray(
            np.searchsorted(self.worked[0], times, "right") > np.searchsorted(self.worked[1], times)
        )

    def overtime_by(self, times: Floats) -> Floats:
        """The seconds of it that had been worked."""
        edges = np.column_stack(self.worked).ravel()
        totals = np.cumsum(np.diff(edges, prepend=edges[:1]) * (np.arange(len(edges)) % 2))
        return np.asarray(np.interp(times, edges, totals)) if len(edges) else np.zeros(len(times))

    def equipped(self, agent: Agent) -> Agent:
        """The agent with their call-ins. The extra hands join the first of the team."""
        if agent.id not in self.regulars:
            return agent
        calls = [self.overtime] if self.overtime and agent.calendar and agent.id in self.crew else []
        calls += self.hands.values() if agent.id == self.regulars[0] else ()
        rising = list[CallIn]()
        for call in sorted(calls, key=lambda call: call.above)[:10]:
            rising.append(
                call.model_copy(update={"above": max(call.above, rising[-1].above + 1)}) if rising else call
            )
        return agent.model_copy(update={"call_in": tuple(rising)})


class _Quarters(NamedTuple):
    """A team's quarter-hours, one after another."""

    work: Floats
    """How many starts and ends were seen."""
    could_work: Floats
    """The share of the people for whom there was an order."""
    backlog: Ints
    slot: Ints

    def rate(self, chosen: np.ndarray) -> float:
        return float(self.work[chosen].sum() / max(self.could_work[chosen].sum(), 1e-9))

    def evidence(self, counted: np.ndarray, is_on: np.ndarray) -> float:
        """What a higher Poisson rate during calls gains in log-likelihood. Each slot is its own control."""
        rows = np.flatnonzero(counted & (self.could_work > 0))
        seen, exposed = (
            np.bincount(is_on[rows] * SLOTS + self.slot[rows], values[rows], 2 * SLOTS).reshape(2, SLOTS)
            for values in (self.work, self.could_work)
        )
        expected = (exposed * seen.sum(axis=0) / np.maximum(exposed.sum(axis=0), 1e-9)).sum(axis=1)
        return float(scipy.special.rel_entr(seen.sum(axis=1), expected).sum() * (seen[1].sum() > expected[1]))

    def week(self, chosen: np.ndarray) -> Week:
        counts, covered = (np.bincount(self.slot, values * chosen, SLOTS) for values in self[:2])
        return (
            working_week(counts.astype(float), covered.astype(float) + 0.01)
            if counts.any()
            else np.ones(SLOTS, bool)
        )


class _Call(NamedTuple):
    above: int
    until: int
    is_on: np.ndarray


def learn_responses(events: pl.DataFrame, timezone: str, without: Collection[str]) -> tuple[Response, ...]:
    """For each team that has any. `events` are by order, and the activities `without` are not examined."""
    events = events.with_columns(came=pl.min_horizontal(pl.col("end").shift().over("order"), "start"))
    is_recent = pl.col("came") > pl.max("end") - _NEWEST_WEEKS * WEEK
    events = events.drop_nulls(["agent", "end"]).filter(is_recent, ~pl.col("activity").is_in(list(without)))
    shares = (
        events.group_by("activity", "agent")
        .len()
        .filter(pl.col("len") > 0.02 * pl.sum("len").over("activity"))
    )
    graph = nx.Graph(
        (activity, (agent,)) for activity, agent, _ in shares.sort("activity", "agent").iter_rows()
    )
    teams = ([name for name in group if isinstance(name, str)] for group in nx.connected_components(graph))
    found = (_response(events.filter(pl.col("activity").is_in(tasks)), timezone) for tasks in teams)
    return tuple(response for response in found if response)


def usual_events(events: pl.DataFrame, responses: Iterable[Response]) -> pl.DataFrame:
    """Without the work that was called in, which must not count towards pools and calendars."""
    for response in responses:
        start, end = events["start"].to_numpy(), events["end"].fill_null(events["start"]).to_numpy()
        is_late = pl.Series(response.is_overtime(start) | response.is_overtime(end))
        is_called = (is_late & pl.col("agent").is_in(list(response.crew))) | pl.col("agent").is_in(
            list(response.hands)
        )
        events = events.with_columns(
            called=(is_called & pl.col("activity").is_in(list(response.activities))).fill_null(False)
        )
        # An activity that is only ever done then still needs its people and its hours.
        events = events.filter(~pl.col("called") | pl.col("called").all().over("activity")).drop("called")
    return events


def _response(events: pl.DataFrame, timezone: str) -> Response | None:
    lately = events.group_by("agent").agg((pl.col("end") > pl.lit(events["end"].max()) - 2 * WEEK).sum())
    people = lately.sort("end", "agent", descending=[True, False])["agent"].to_list()
    came, start, end = (events[name].to_numpy() for name in ("came", "start", "end"))
    if len(events) < _FEWEST_EVENTS or np.ptp(end) < _FEWEST_WEEKS * WEEK or not (end > came).any():
        return None
    if len(people) > _MOST_PEOPLE:  # that is a company with many queues, and no team with one backlog
        return None
    numbers = np.arange(came.min() // SLOT, end.max() // SLOT + 1).astype(np.int64)
    times, slots = numbers * SLOT, pl.select(slots_of(pl.lit(pl.Series(numbers)), timezone)).to_series()
    backlog = np.searchsorted(np.sort(came), times, "right") - np.searchsorted(np.sort(end), times, "right")

    def seen(rows: np.ndarray) -> Floats:
        stamps = np.append(start[rows & (end > start)], np.maximum(end - 0.001, start)[rows])
        return np.bincount((stamps // SLOT).astype(int) - numbers[0], minlength=len(numbers)).astype(float)

    team = _Quarters(
        seen(np.ones(len(end), bool)), np.minimum(backlog / len(people), 1), backlog, slots.to_numpy()
    )
    usual, extra = _hours(team)
    is_usual, is_extra = usual[team.slot], extra[team.slot]
    if (end > start).mean() > 0.5 and (end - start).sum() < _LEAST_LOAD * len(people) * is_usual.sum() * SLOT:
        return None

    def called(own: _Quarters, counted: np.ndarray) -> _Call | None:
        call = _call(own, counted, len(people))
        # Behind a delay, more orders bring more output at all hours, with no capacity added.
        is_limited = call and team.rate(is_usual & ~call.is_on) > _LEAST_UNCALLED * team.rate(
            is_usual & call.is_on
        )
        return call if is_limited else None

    overtime, worked, hands = None, np.zeros(len(numbers), bool), {}
    if (call := called(team, is_extra)) and (hours := as_calendar(extra, timezone)):
        overtime = CallIn(above=call.above, until=call.until, shifts=hours.shifts[:100])
        stretch, _ = scipy.ndimage.label(is_extra)
        # An evening counts if work was seen in it, or if it was called for throughout.
        was_worked = (np.bincount(stretch, team.work) > 0) | (np.bincount(stretch, ~call.is_on) == 0)
        worked = was_worked[stretch] & is_extra
    for name in people[1:]:
        own = team._replace(work=seen((events["agent"] == name).to_numpy()))
        if call := called(own, is_usual & (backlog >= len(people))):
            hands[name] = CallIn(above=call.above, until=call.until, count=1)
    if not overtime and not hands:
        return None
    edges = times[0] + SLOT * np.flatnonzero(np.diff(worked, prepend=False, append=False))
    is_late = worked[(end // SLOT).astype(int) - numbers[0]]
    shares = events.select("agent", late=is_late).group_by("agent").mean()
    # Who hardly works at other hours keeps these as a calendar.
    crew = frozenset(shares.filter(pl.col("late").is_between(0.3 * is_late.mean(), 0.8))["agent"])
    regulars = tuple(name for name in people if name not in hands)
    return Response(frozenset(events["activity"]), regulars, overtime, crew, (edges[::2], edges[1::2]), hands)


def _hours(team: _Quarters) -> tuple[Week, Week]:
    """The usual week, and the further hours that best tell high backlogs from low ones."""
    # Overtime works off the backlog that called for it.
    lately = sliding_window_view(np.pad(team.backlog, (_MEMORY, 0)), _MEMORY + 1).max(axis=1)
    levels = np.unique(np.quantile(lately[team.work > 0], [0.1, 0.25, 0.5, 0.7, 0.85, 0.93]).round())
    lows, highs = ([team.week(is_(lately, level)) for level in levels] for is_ in (np.less_equal, np.greater))
    best = 0.0, lows[-1], np.zeros(SLOTS, bool)
    for low, high in combinations_with_replacement(range(len(levels)), 2):
        usual, longer, is_high = lows[low], highs[high], lately > levels[high]
        unbroken = longer | scipy.ndimage.binary_closing(longer | usual, np.ones(3))
        extra = scipy.ndimage.binary_propagation(longer & ~usual, mask=unbroken & ~usual)
        if team.rate(extra[team.slot] & is_high) > _LEAST_PACE * team.rate(usual[team.slot] & is_high):
            best = max(best, (team.evidence(extra[team.slot], is_high), usual, extra), key=itemgetter(0))
    return best[1:]


def _call(quarters: _Quarters, counted: np.ndarray, least: int) -> _Call | None:
    """The call-in that, replayed on the logged backlog, best explains the work in the `counted` quarters."""
    backlog, index = quarters.backlog, np.arange(len(counted))

    def replayed(above: int, until: int) -> _Call:
        is_on = backlog[np.maximum.accumulate(index * ((backlog > above) | (backlog <= until)))] > above
        return _Call(above, until, is_on)

    found = backlog[counted & (backlog >= least)]
    levels = (
        np.unique(np.quantile(found, np.linspace(0, 0.95, 20)).astype(int)).tolist() if len(found) else []
    )
    if (
        max((quarters.evidence(counted, backlog > level) for level in levels), default=0)
        < _CLEAR_EVIDENCE / 2
    ):
        return None
    calls = (replayed(above, round(above * share)) for above in levels for share in (1, 0.85, 0.7, 0.5, 0.25))
    best = max(calls, key=lambda call: quarters.evidence(counted, call.is_on))
    weeks = np.unique(np.flatnonzero(best.is_on & counted & (quarters.work > 0)) // SLOTS)
    is_clear = (
        quarters.evidence(counted, best.is_on) > _CLEAR_EVIDENCE
        and quarters.rate(counted & ~best.is_on) < _MOST_UNCALLED * quarters.rate(counted & best.is_on)
        and min(len(weeks), np.count_nonzero(np.diff(best.is_on)) / 2) >= _FEWEST_WEEKS
    )
    return best if is_clear else None
