"""Builds the scheduling problem from a model and the live state."""

from dataclasses import replace
from functools import cache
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
from app.scheduling.setups import MOST_MEMBERS, Setups
from app.scheduling.stock_waits import with_stock_waits

_LONGEST_HORIZON = 3 * YEAR
_LEAD_TIME_SHARE = 1e-3
"""Of a typical profit: the most that one order's lead time can weigh, so that it only breaks ties."""
_LATENESS, _LATENESS_WITHOUT_PROFIT = 4, 100
"""A second after the due date costs as much as this many more seconds of lead time."""
_SHORTEST_WITH_SETUP = 0.001
"""Tasks of no length could start together, which would leave the sequence of their families open."""

_Mode = tuple[int, int, float, bool, int, float, int]
_NO_SETUP = NONE, 0.0, NONE


def formulate(
    model: Model, state: State, disruption: p.Disruption | None = None, horizon: float | None = None
) -> p.Problem:
    """The problem of scheduling the state's open orders, each along its likeliest route.

    Durations are their means, and no capacity is called in. Without a `horizon` the plan reaches as far as
    the orders need.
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
        self._lay_out_calendars()
        self._setups = Setups(model, state)
        self._seats: list[tuple[float, float, int]] = []
        self._agents: list[tuple[int, int]] = []
        self._members = {agent.id: self._add_members(agent) for agent in model.agents}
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
            self._setups.changeovers(),
        )
        orders = [entry.order.id for entry in self._state.orders]
        nodes = [self._router.works[stop.work].node.id for _, stop in self._stops]
        nodes = [names.get(node, node) for node in nodes]
        agents, relaxation = [name for name, own in self._members.items() for _ in own], relaxed(data)
        problem = p.Problem(
            restricted(data), self._state.as_of, self._horizon, orders, nodes, agents, self._reserves
        )
        return replace(problem, relaxation=replace(problem, shop=relaxation)) if relaxation else problem

    def _reach(self) -> float:
        """The last date on which an order is lost, or else time enough to do all the work serially."""
        returns = [seconds_after(self._state.as_of, agent.until, 0) for agent in self._state.agents]
        free_from = max([0, *returns, *(terms[0] for terms in self._terms)])
        slowest = min([1, *(agent.speed for agent in self._model.agents)])
        works, setups = [self._router.works[stop.work] for _, stop in self._stops], self._model.setups
        work = (
            sum(w.mean + (setups[w.node.id].longest if w.node.id in setups else 0) for w in works) / slowest
        )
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

    def _add_members(self, agent: Agent) -> range:
        """The problem's agents for one of the model's: that one, or with setups each of its members."""
        seats, first = self._seats_of(agent), len(self._agents)
        known = [self._setups.numbers[name] for name in reversed(self._state.setups.get(agent.id, ()))]
        is_split = agent.id in self._setups.agents and 1 < len(seats) <= MOST_MEMBERS
        own = range(len(self._seats), len(self._seats) + len(seats))
        self._agents += [(seat, 1) for seat in own] if is_split else [(own.start, len(own))]
        self._seats += [(*seat, known[n] if n < len(known) else NONE) for n, seat in enumerate(seats)]
        return range(first, len(self._agents))

    def _seats_of(self, agent: Agent) -> list[tuple[float, float]]:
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
        return seats[: len(self._stops)]

    def _order_rows(self) -> Rows:
        counts = np.array([len(route) for route in self._routes], int)
        orders = np.array([(*terms, *[0] * 8) for terms in self._terms], p.ORDER)
        orders["first_step"], orders["step_count"] = np.cumsum(counts) - counts, counts
        orders["ready_at"] = np.maximum(orders["released_at"], 0)
        orders["deadline"] = np.minimum(orders["lost_at"], self._horizon)
        curves = np.array([orders[f"{corner}_profit"] for corner in ("early", "due", "late", "final")])
        patient = orders["lost_at"] > self._horizon + 1
        flat = (np.ptp(curves, axis=0) == 0) | (orders["due_at"] == inf) | (orders["lost_at"] == inf)
        is_safe = (orders["lost_at"] == inf) | (orders["lost_profit"] == orders["due_profit"])
        is_dated = orders["due_at"] < inf
        on_time_first = is_dated.any() and is_safe.all() and not np.ptp(curves, axis=0).any()
        lateness = orders["lateness"] = _LATENESS_WITHOUT_PROFIT if on_time_first else _LATENESS
        longest = (1 + lateness) * (self._horizon + 1) - lateness * np.minimum(orders["due_at"], 0)
        typical = np.abs(curves).mean() if curves.any() else inf
        rate = min(_LEAD_TIME_SHARE * typical / longest.max(initial=1), 1 / 3600)
        orders["urgency"] = rate * (flat | patient)
        # One more order on time outweighs all tardiness.
        orders["late_cost"] = on_time_first * is_dated * rate * longest.sum()
        # An order whose customer keeps waiting cannot be got rid of: leaving it out is worse than any plan.
        worst = np.where(
            patient, np.minimum(curves.min(axis=0), orders["lost_profit"]), orders["lost_profit"]
        )
        orders["forfeit"] = worst - orders["urgency"] * longest - orders["late_cost"]
        return orders

    def _step_rows(self) -> tuple[Rows, Ints]:
        works, entries = self._router.works, self._state.orders
        usual = cache(lambda work, family: self._add_modes(works[work], {}, family))
        firsts = self._orders["first_step"].tolist()
        rows, predecessors = [], list[int]()
        for order, stop in self._stops:
            modes = usual(stop.work, self._setups.family_of(entries[order].order, works[stop.work].node))
            rows.append((order, *modes, len(predecessors), len(stop.before), True, NONE, NONE))
            predecessors += [firsts[order] + earlier for earlier in stop.before]
        steps = np.array(rows, p.STEP)
        steps["last"][predecessors] = False
        self._account_for_progress(steps)
        return steps, np.array(predecessors, int)

    def _add_modes(self, work: Work, left: dict[str | None, float], family: int = NONE) -> tuple[int, int]:
        """`left` gives the seconds of work for each agent who may do it. By default they do it all."""
        means = left or {agent: mean for agent, (_, mean) in work.durations.items()}
        modes = [
            mode for agent, seconds in means.items() for mode in self._ways(work, agent, seconds, family)
        ]
        staffed = [mode for mode in modes if mode[0] == NONE or self._agents[mode[0]][1]]
        self._modes += sorted(staffed, key=lambda mode: mode[2])
        return len(self._modes) - len(staffed), len(staffed)

    def _ways(self, work: Work, name: str | None, seconds: float, family: int) -> list[_Mode]:
        if name is None:
            assert isinstance(work.node, Delay)
            return [(NONE, self._calendars[work.node.calendar], seconds, False, *_NO_SETUP)]
        agent, members, setup = self._model.agent[name], self._members[name], _NO_SETUP
        pace = agent.speed * (1 - self._reserves.get(name, 0))
        if family != NONE and self._agents[members[0]][1] > 1:
            seconds += self._model.setups[work.node.id].longest
        elif family != NONE:
            seconds = max(seconds, _SHORTEST_WITH_SETUP * pace)
            setup = family, *self._setups.times(work.node.id, family, pace)
        return [(m, self._calendars[agent.calendar], seconds / pace, agent.overtime, *setup) for m in members]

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
        setups = [position.setup_time for _, _, position in begun]
        worked = [(own, max(seconds - setup, 0)) for (own, seconds), setup in zip(spent, setups, strict=True)]
        for (index, work, position), left, (_, seconds) in zip(begun, remainders(worked), spent, strict=True):
            if isinstance(work.node, Task):
                self._take_up(steps[index], work, position, left + max(position.setup_time - seconds, 0))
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
        return max(work.node.agents, key=lambda agent: self._free_seat(agent, 0)[1] != NONE)

    def _free_seat(self, agent: str, until: float, family: int = NONE) -> tuple[int, int]:
        """A member and their seat, if possible one that is set up for `family`. `NONE` if none is free."""
        members = self._members[agent]
        seats = ((m, self._agents[m][0] + n) for m in members for n in range(self._agents[m][1]))
        free = (
            (member, seat)
            for member, seat in seats
            if seat not in self._taken and self._seats[seat][0] == 0 and self._seats[seat][1] >= until
        )
        if len(members) == 1:
            return next(free, (NONE, NONE))
        return max(free, key=lambda found: self._seats[found[1]][2] == family, default=(NONE, NONE))

    def _take_up(self, step: Row, work: Work, position: Position, left: float) -> None:
        assert isinstance(work.node, Task)
        worker, order = self._worker(work, position), self._orders[step["order"]]
        calendar = self._work_calendar(self._model.agent[worker])
        family = self._setups.family_of(self._state.orders[step["order"]].order, work.node)
        seconds = left / self._model.agent[worker].speed
        end = advance(self._spans, self._bounds, calendar, 0.0, seconds)
        agent, seat = (NONE, NONE) if position.interrupted else self._free_seat(worker, end, family)
        if seat != NONE and not work.node.preemptible:
            step["mode_count"] = 0
            if end > order["deadline"]:  # the agent is free again when the order is lost
                seconds = working_time(self._spans, self._bounds, calendar, 0.0, max(order["deadline"], 0.0))
                order["deadline"] = -1
        else:
            anyone = self._disruption.reassign or not self._agents[self._members[worker][0]][1]
            takers = work.node.agents if anyone else (worker,)
            # Work that is already put down has had the task's own resumption time taken off `worked`.
            added = self._disruption.resumption_time + work.node.resumption_time * (seat != NONE)
            resumed: dict[str | None, float] = dict.fromkeys(takers, left + added)
            step["first_mode"], step["mode_count"] = self._add_modes(work, resumed, family)
        if seat != NONE:
            self._taken.add(seat)
            step["running"], step["seat"] = len(self._modes), seat
            self._modes.append((agent, calendar, seconds, False, *_NO_SETUP))
            if family != NONE:
                self._seats[seat] = *self._seats[seat][:2], family


def _has_begun(stop: RouteStep, work: Work) -> bool:
    return isinstance(work.node, Delay) or bool(stop.position and stop.position.started_at)
