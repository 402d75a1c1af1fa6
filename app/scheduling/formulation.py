"""Builds the scheduling problem from a model and the live state."""

from dataclasses import replace
from math import floor, inf

import numpy as np

from app.core.compilation import NONE, Ints, Row, Rows
from app.core.fields import DAY, YEAR
from app.process.calendars import Calendar
from app.process.distributions import Distribution
from app.process.graph import Delay, Task
from app.process.model import Agent, Model
from app.process.profit import seconds_after, terms_of
from app.process.state import Position, State
from app.process.timetable import ALWAYS, Timetable, advance, working_time
from app.scheduling import problem as p
from app.scheduling.batches import without_batches
from app.scheduling.remainders import remainders
from app.scheduling.reserves import reserves
from app.scheduling.rounding import relaxed, restricted
from app.scheduling.routes import Router, RouteStep, Work, likeliest
from app.scheduling.stock_waits import with_stock_waits

_LONGEST_HORIZON = 3 * YEAR
_LEAD_TIME_SHARE = 1e-3
"""Of a typical profit: the most that one order's lead time can weigh, so that it only breaks ties."""

_Mode = tuple[int, int, float, bool]


def formulate(
    model: Model, state: State, disruption: p.Disruption | None = None, horizon: float | None = None
) -> p.Problem:
    """The problem of scheduling the state's open orders, each along its likeliest route.

    Durations are their means. Without a `horizon` the plan reaches as far as the orders need.
    """
    model, state, holds = without_batches(model, state)
    return _Formulation(model, state, disruption or p.Disruption(), horizon).problem(holds)


class _Formulation:
    def __init__(self, model: Model, state: State, disruption: p.Disruption, horizon: float | None) -> None:
        self._model, self._state, self._disruption = model, state, disruption
        self._router = Router(model, state.as_of)
        self._terms = [terms_of(entry.order, state.as_of) for entry in state.orders]
        self._routes = [
            self._router.route(entry, likeliest()) if terms[3] >= 0 else []
            for entry, terms in zip(state.orders, self._terms, strict=True)
        ]
        self._reserves = reserves(model, self._router, state.orders, self._routes)
        self._routes = with_stock_waits(model, state, self._router, self._routes)
        self._stops = [(order, stop) for order, route in enumerate(self._routes) for stop in route]
        self._horizon = float(floor(min(self._reach(), inf if horizon is None else horizon)))
        self._agent_index = {agent.id: index for index, agent in enumerate(model.agents)}
        self._lay_out_calendars()
        self._seats: list[tuple[float, float]] = []
        self._agents = [self._add_seats(agent) for agent in model.agents]
        self._taken: set[int] = set()
        self._modes: list[_Mode] = []
        self._orders = self._order_rows()

    def problem(self, names: dict[str, str]) -> p.Problem:
        """`names` gives the ids to show for nodes that were added to the model."""
        steps, predecessors = self._step_rows()
        cap = self._disruption.max_preemptions
        data = p.ProblemData(
            self._orders,
            steps,
            predecessors,
            np.array(self._modes, p.MODE),
            np.array(self._agents, p.AGENT),
            np.array(self._seats, p.SEAT),
            np.flatnonzero(steps["running"] != NONE),
            self._spans,
            self._bounds,
            len(steps) if cap is None else cap,
            float(self._disruption.preemption_penalty),
        )
        orders = [entry.order.id for entry in self._state.orders]
        nodes = [self._router.works[stop.work].node.id for _, stop in self._stops]
        nodes = [names.get(node, node) for node in nodes]
        agents, relaxation = list(self._agent_index), relaxed(data)
        problem = p.Problem(
            restricted(data), self._state.as_of, self._horizon, orders, nodes, agents, self._reserves
        )
        return replace(problem, relaxation=replace(problem, shop=relaxation)) if relaxation else problem

    def _reach(self) -> float:
        """The last date on which an order is lost, or else time enough to do all the work serially."""
        returns = [seconds_after(self._state.as_of, agent.until, 0) for agent in self._state.agents]
        free_from = max([0, *returns, *(terms[0] for terms in self._terms)])
        slowest = min([1, *(agent.speed for agent in self._model.agents)])
        work = sum(self._router.works[stop.work].mean for _, stop in self._stops) / slowest
        ample = 60 * DAY + 20 * work if self._model.calendars else DAY + 4 * work
        dates = [date for terms in self._terms for date in terms[1:4] if date < inf]
        ample = max(ample, min(max(dates, default=0), YEAR))
        last_loss = max((terms[3] for terms in self._terms), default=0)
        return max(min(last_loss, free_from + min(ample, _LONGEST_HORIZON)), 0)

    def _lay_out_calendars(self) -> None:
        state = self._state
        dates = [min(q.since, q.started_at or q.since) for entry in state.orders for q in entry.positions]
        first = min(seconds_after(state.as_of, min(dates, default=state.as_of)), 0)
        timetable = Timetable(state.as_of.timestamp(), first, self._horizon, state.timezone)
        added: dict[Calendar, int] = {}
        self._calendars: dict[str | None, int] = {None: ALWAYS}
        for name, calendar in self._model.calendars.items():
            if calendar not in added:
                added[calendar] = timetable.add(calendar)
            self._calendars[name] = added[calendar]
        self._spans, self._bounds = timetable.arrays()

    def _add_seats(self, agent: Agent) -> tuple[int, int]:
        """An absence keeps seats closed until it ends; extra staff have seats that close then."""
        usual = present = agent.count
        until = inf
        for entry in self._state.agents:
            if entry.id == agent.id and seconds_after(self._state.as_of, entry.until) > 0:
                present = 0 if not entry.available else usual if entry.count is None else entry.count
                until = seconds_after(self._state.as_of, entry.until)
        seats = [(0.0, inf)] * min(usual, present)
        seats += [(0.0, until)] * (present - usual)
        seats += [(until, inf)] * (usual - present) if until < inf else []
        seats = seats[: len(self._stops)]
        self._seats += seats
        return len(self._seats) - len(seats), len(seats)

    def _order_rows(self) -> Rows:
        counts = np.array([len(route) for route in self._routes], int)
        orders = np.array([(*terms, 0, 0, 0, 0, 0, 0) for terms in self._terms], p.ORDER)
        orders["first_step"], orders["step_count"] = np.cumsum(counts) - counts, counts
        orders["ready_at"] = np.maximum(orders["released_at"], 0)
        orders["deadline"] = np.minimum(orders["lost_at"], self._horizon)
        curves = np.array([orders[f"{corner}_profit"] for corner in ("early", "due", "late", "final")])
        patient = orders["lost_at"] > self._horizon + 1
        flat = (np.ptp(curves, axis=0) == 0) | (orders["due_at"] == inf) | (orders["lost_at"] == inf)
        longest = (1 + p.LATENESS) * (self._horizon + 1) - p.LATENESS * np.minimum(orders["due_at"], 0)
        typical = np.abs(curves).mean() if curves.any() else inf
        rate = min(_LEAD_TIME_SHARE * typical / longest.max(initial=1), 1 / 3600)
        orders["urgency"] = rate * (flat | patient)
        # An order whose customer keeps waiting cannot be got rid of: leaving it out is worse than any plan.
        worst = np.where(
            patient, np.minimum(curves.min(axis=0), orders["lost_profit"]), orders["lost_profit"]
        )
        orders["forfeit"] = worst - orders["urgency"] * longest
        return orders

    def _step_rows(self) -> tuple[Rows, Ints]:
        usual = [self._add_modes(work, {}) for work in self._router.works]
        firsts = self._orders["first_step"].tolist()
        rows, predecessors = [], list[int]()
        for order, stop in self._stops:
            rows.append((order, *usual[stop.work], len(predecessors), len(stop.before), True, NONE, NONE))
            predecessors += [firsts[order] + earlier for earlier in stop.before]
        steps = np.array(rows, p.STEP)
        steps["last"][predecessors] = False
        self._account_for_progress(steps)
        return steps, np.array(predecessors, int)

    def _add_modes(self, work: Work, left: dict[str | None, float]) -> tuple[int, int]:
        """`left` gives the seconds of work for each agent who may do it. By default they do it all."""
        means = left or {agent: mean for agent, (_, mean) in work.durations.items()}
        modes = [self._mode(work, agent, seconds) for agent, seconds in means.items()]
        staffed = [mode for mode in modes if mode[0] == NONE or self._agents[mode[0]][1]]
        self._modes += sorted(staffed, key=lambda mode: mode[2])
        return len(self._modes) - len(staffed), len(staffed)

    def _mode(self, work: Work, name: str | None, seconds: float) -> _Mode:
        if name is None:
            assert isinstance(work.node, Delay)
            return NONE, self._calendars[work.node.calendar], seconds, False
        agent = self._model.agent[name]
        seconds /= agent.speed * (1 - self._reserves.get(name, 0))
        return self._agent_index[name], self._calendars[agent.calendar], seconds, agent.overtime

    def _work_calendar(self, agent: Agent) -> int:
        return ALWAYS if agent.overtime else self._calendars[agent.calendar]

    def _account_for_progress(self, steps: Rows) -> None:
        """Gives what has begun its remainder. If seats are short, the latest begun is what carries on."""
        works, as_of = self._router.works, self._state.as_of
        begun = [
            (index, works[stop.work], stop.position)
            for index, (_, stop) in enumerate(self._stops)
            if stop.position and _has_begun(stop, works[stop.work])
        ]
        begun.sort(key=lambda entry: -seconds_after(as_of, entry[2].started_at, 0))
        spent = [self._spent(work, position) for _, work, position in begun]
        for (index, work, position), left in zip(begun, remainders(spent), strict=True):
            if isinstance(work.node, Task):
                self._take_up(steps[index], work, position, left)
            else:
                steps[index]["first_mode"], steps[index]["mode_count"] = self._add_modes(work, {None: left})

    def _spent(self, work: Work, position: Position) -> tuple[Distribution, float]:
        if isinstance(work.node, Delay):
            distribution, calendar, speed, since = (
                work.durations[None][0],
                self._calendars[work.node.calendar],
                1.0,
                position.since,
            )
        else:
            agent = self._model.agent[self._worker(work, position)]
            distribution, calendar, speed = (
                work.durations[agent.id][0],
                self._work_calendar(agent),
                agent.speed,
            )
            since = position.started_at or position.since
            if position.worked is not None:
                return distribution, position.worked
        start = min(seconds_after(self._state.as_of, since), 0.0)
        return distribution, speed * working_time(self._spans, self._bounds, calendar, start, 0.0)

    def _worker(self, work: Work, position: Position) -> str:
        """Work begun by an agent whom the task does not list counts as that of a free one whom it does."""
        assert isinstance(work.node, Task)
        if position.agent and position.agent in work.durations:
            return position.agent
        return max(work.node.agents, key=lambda agent: self._free_seat(agent, 0) != NONE)

    def _free_seat(self, agent: str, until: float) -> int:
        first, count = self._agents[self._agent_index[agent]]
        free = (seat for seat in range(first, first + count) if seat not in self._taken)
        return next((s for s in free if self._seats[s][0] == 0 and self._seats[s][1] >= until), NONE)

    def _take_up(self, step: Row, work: Work, position: Position, left: float) -> None:
        assert isinstance(work.node, Task)
        worker, order = self._worker(work, position), self._orders[step["order"]]
        agent, calendar = self._agent_index[worker], self._work_calendar(self._model.agent[worker])
        seconds = left / self._model.agent[worker].speed
        end = advance(self._spans, self._bounds, calendar, 0.0, seconds)
        seat = NONE if position.interrupted else self._free_seat(worker, end)
        if seat != NONE and not work.node.preemptible:
            step["mode_count"] = 0
            if end > order["deadline"]:  # the agent is free again when the order is lost
                seconds = working_time(self._spans, self._bounds, calendar, 0.0, max(order["deadline"], 0.0))
                order["deadline"] = -1
        else:
            anyone = self._disruption.reassign or not self._agents[agent][1]
            takers = work.node.agents if anyone else (worker,)
            # Work that is already put down has had the task's own resumption time taken off `worked`.
            added = self._disruption.resumption_time + work.node.resumption_time * (seat != NONE)
            resumed: dict[str | None, float] = dict.fromkeys(takers, left + added)
            step["first_mode"], step["mode_count"] = self._add_modes(work, resumed)
        if seat != NONE:
            self._taken.add(seat)
            step["running"], step["seat"] = len(self._modes), seat
            self._modes.append((agent, calendar, seconds, False))


def _has_begun(stop: RouteStep, work: Work) -> bool:
    return isinstance(work.node, Delay) or bool(stop.position and stop.position.started_at)
