"""The simulator of a staffing experiment: headcounts and demand in; service, lead time and profit out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf

import numpy as np

from app.analysis.scenarios import edits
from app.analysis.scenarios.changes import DemandChange
from app.analysis.staffing.teams import Team
from app.core.compilation import Rows
from app.core.errors import InvalidInput
from app.core.fields import DAY, HOUR, WEEK, YEAR
from app.core.progress import Progress, ignore_progress
from app.core.statistics import quantiles_of
from app.experiments.design import Samples
from app.experiments.space import Point
from app.experiments.surrogate import Response
from app.process.model import Arrivals, Model
from app.process.state import State
from app.process.timetable import Timetable, working_time
from app.simulation import Kernel, Scenario, Trace, set_up
from app.simulation.tables import DONE, LOST, UNFINISHED

DEMAND = "demand"
RESPONSES = (
    Response("on_time_share", 0, 1),
    Response("lead_time_seconds", 0),
    Response("lost_share", 0, 1, steers=False),
    Response("profit_per_day", steers=False),
)

_ENOUGH_ORDERS, _PLENTY_OF_ORDERS = 300, 10_000
_LONGEST_PERIOD = 10 * YEAR
_SETTLED = 0.95  # the share of orders whose lead time must fit into a period


def shortest_period(arrivals: Arrivals) -> float:
    """The shortest measuring period with enough orders, in whole weeks so that every shift counts alike."""
    seconds = _ENOUGH_ORDERS * arrivals.interarrival.mean / arrivals.demand_factor
    return ceil(min(seconds, _LONGEST_PERIOD) / WEEK) * WEEK


@dataclass(frozen=True)
class StaffingSimulator:
    """A run starts empty and lasts three periods: a warm-up, one whose orders count, and a cool-down."""

    model: Model
    state: State
    period: float
    replications: int
    seed: int
    within: float | None
    teams: Sequence[Team] = ()
    """A point is a headcount for each of these, and then the factor on demand."""

    def settled(self) -> "StaffingSimulator":
        """With the period doubled until it is long beside today's lead times, or the runs grow too costly."""
        orders = self._measured(next(self._traces((1,), ignore_progress)))
        fitting = (orders["outcome"] != UNFINISHED) & (
            orders["ended_at"] - orders["released_at"] < self.period
        )
        if fitting.mean() >= _SETTLED or len(orders) > _PLENTY_OF_ORDERS or 2 * self.period > _LONGEST_PERIOD:
            return self
        return replace(self, period=2 * self.period).settled()

    def counts(self, point: Point) -> dict[str, int]:
        """By agent, of those that the point varies."""
        shares = (team.shared_out(int(heads)) for team, heads in zip(self.teams, point[:-1], strict=True))
        return {name: count for share in shares for name, count in share.items()}

    def measure(self, point: Point, progress: Progress) -> Samples:
        """The responses of each replication. A lost or unfinished order is late, with the time it reached."""
        samples = []
        for trace in self._traces(point, progress):
            orders = self._measured(trace)
            deadlines = orders["due_at"] if self.within is None else orders["released_at"] + self.within
            samples.append(
                {
                    "on_time_share": np.mean((orders["outcome"] == DONE) & (orders["ended_at"] <= deadlines)),
                    "lead_time_seconds": np.mean(orders["ended_at"] - orders["released_at"]),
                    "lost_share": np.mean(orders["outcome"] == LOST),
                    "profit_per_day": orders["profit"].sum() / self.period * DAY,
                }
            )
        return samples

    def wages_per_day(self, point: Point) -> float:
        """Of all agents, for their hours on shift."""
        counts = self.counts(point)
        return sum(counts.get(a.id, a.count) * self._day_wages[a.id] for a in self.model.agents)

    def usual_lead_time(self, share: float) -> float:
        """The `share` quantile of lead time with today's agents and demand. Each run counts equally."""
        runs = [self._measured(trace) for trace in self._traces((1,), ignore_progress)]
        times = np.concatenate(
            [np.where(run["outcome"] == DONE, run["ended_at"] - run["released_at"], inf) for run in runs]
        )
        weights = np.concatenate([np.full(len(run), 1 / len(run)) for run in runs])
        seconds = float(quantiles_of(times, [min(share + 1e-9, 1)], weights)[0])
        if seconds == inf:
            raise InvalidInput(
                "the model has no due dates, and too few of its orders finish to take today's lead time as "
                "the goal; say with `within` what is on time, or lengthen the `horizon`"
            )
        return ceil(seconds + 1e-3)

    def usual_work(self) -> dict[tuple[str, str], float]:
        """By agent and task, the seconds from start to end in one run with today's agents and demand."""
        trace = next(self._traces((1,), ignore_progress))
        stays = trace.stays[(trace.stays["started_at"] < inf) & (trace.stays["agent"] >= 0)]
        agents, nodes = trace.setup.agents, trace.setup.nodes
        seconds = np.zeros((len(agents), len(nodes)))
        np.add.at(seconds, (stays["agent"], stays["node"]), stays["ended_at"] - stays["started_at"])
        return {(agents[a], nodes[n]): seconds[a, n] for a, n in np.argwhere(seconds).tolist()}

    def _traces(self, point: Point, progress: Progress) -> Iterator[Trace]:
        counts = self.counts(point)
        staff = tuple(edits.revised(a, count=counts.get(a.id, a.count)) for a in self.model.agents)
        model = DemandChange(factor=point[-1]).applied_to(self.model.replace(agents=staff))
        kernel = Kernel(set_up(Scenario(model, self.state, 3 * self.period, self.seed)), tracing=True)
        for replication in range(self.replications):
            progress(replication / self.replications)
            yield kernel.trace(replication)

    def _measured(self, trace: Trace) -> Rows:
        released = trace.exits["released_at"]
        orders: Rows = trace.exits[(released >= self.period) & (released < 2 * self.period)]
        if not len(orders):
            raise InvalidInput("a run saw no order arrive within the `horizon`; lengthen it")
        return orders

    @cached_property
    def _day_wages(self) -> dict[str, float]:
        start, end = self.period, 2 * self.period
        timetable = Timetable(self.state.as_of.timestamp(), start, end, self.state.timezone)
        numbers = {name: timetable.add(calendar) for name, calendar in self.model.calendars.items()}
        spans, bounds = timetable.arrays()
        shares = {
            name: working_time(spans, bounds, n, start, end) / self.period for name, n in numbers.items()
        }
        return {
            agent.id: agent.cost_per_hour * shares.get(agent.calendar or "", 1) * DAY / HOUR
            for agent in self.model.agents
        }
