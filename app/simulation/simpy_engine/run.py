"""One replication: orders arrive, each branch walks the graph as a SimPy process, and orders leave."""

from collections import Counter
from collections.abc import Callable, Generator
from itertools import count
from math import inf
from typing import Any

import numpy as np
import simpy

from app.core.cancellation import checkpoint
from app.core.compilation import NONE, Row
from app.core.errors import InvalidInput
from app.process.profit import TERM_FIELDS, profit_at
from app.process.state import State
from app.process.timetable import on_tick
from app.simulation import batch_rules, rules
from app.simulation import tables as t
from app.simulation.scenario import Plan
from app.simulation.setup import Setup
from app.simulation.simpy_engine.batches import Batches
from app.simulation.simpy_engine.branch import Branch, LiveOrder, QueuedTask
from app.simulation.simpy_engine.clock import At, Stage
from app.simulation.simpy_engine.inspection import state_of, totals_of
from app.simulation.simpy_engine.plans import plan_tables
from app.simulation.simpy_engine.staff import Staff
from app.simulation.simpy_engine.timers import Timers
from app.simulation.trace import Trace

Steps = Generator[simpy.Event, Any, None]


class Run:
    """One replication of a setup on SimPy, which can be advanced in steps and inspected.

    Pass a `simpy.RealtimeEnvironment` to pace it, and add processes to `env` to steer it.
    """

    def __init__(self, setup: Setup, replication: int = 0, env: simpy.Environment | None = None) -> None:
        if setup.scenario.probes:
            raise InvalidInput("probe orders are for Monte Carlo estimates; run them with `replicate`")
        self.setup = setup
        self.env = env or simpy.Environment(0.0)
        self.open_orders: dict[int, LiveOrder] = {}
        self.on_arrival: list[Callable[[LiveOrder], None]] = []
        self._stays: list[tuple[Any, ...]] = []
        self._exits: list[tuple[Any, ...]] = []
        self._plan: dict[str, Any] = {}
        self.staff = Staff(self.env, self._in_phase(0), setup.opening.seats, self._stays)
        self._timers = Timers(self.staff, self._expire)
        self._batches = Batches(self.staff)
        self._stream = rules.stream_of(setup.opening, replication)
        self._serials = count(len(setup.orders))
        self._watched = set(np.flatnonzero(setup.opening.orders["watched"]))
        self._over: simpy.Event = At(self.env, setup.opening.horizon, Stage.CLOSE)
        self._load_initial_state()
        self._arrivals = self.env.process(self._draw_arrivals())
        self.env.process(self._change_phases())

    @property
    def tables(self) -> t.Tables:
        return self.staff.tables

    def advance_to(self, seconds: float) -> None:
        """Runs through everything that happens up to and at this time."""
        self.env.run(At(self.env, on_tick(seconds), Stage.CLOSE) | self._over)

    def state(self) -> State:
        """The state as an observer would see it: it holds no draw that has not yet played out."""
        return state_of(self.setup, self.staff, self.open_orders.values())

    def follow(self, plan: Plan) -> None:
        """From now on the agents follow this plan in place of any other. It may name any open order."""
        agents, starts = plan_tables(self.setup, plan, self.open_orders)
        self._plan = {"planned_agent": agents, "planned_start": starts}
        self.staff.follow(self.tables._replace(**self._plan))

    def finish(self) -> Trace:
        """Runs to the horizon, or until the watched orders have left, and returns the trace."""
        self.advance_to(self.setup.opening.horizon)
        return self.stop()

    def stop(self) -> Trace:
        """Ends the run at the current time, and returns the trace."""
        for order in list(self.open_orders.values()):
            self._withdraw(order, t.UNFINISHED)
        stays, exits = np.array(self._stays, t.STAY), np.array(self._exits, t.EXIT)
        return Trace(self.setup, stays, exits, totals_of(stays, exits, self.env.now))

    def _in_phase(self, phase: int) -> t.Tables:
        tables = rules.in_phase(self.setup.tables._replace(**self._plan), phase)
        tables = tables._replace(agents=tables.agents.copy())  # call-ins write to it
        return t.Tables._make(_with_attributes(table) for table in tables)

    def _load_initial_state(self) -> None:
        opening = self.setup.opening
        known = [LiveOrder(row) for row in _with_attributes(opening.orders.copy())]
        for order, visits in zip(known, opening.visits, strict=True):
            rules.prepare_known_order(self.tables, order.row, opening, self._stream)
            order.visits = Counter({int(node): int(visits[node]) for node in np.flatnonzero(visits)})
        for place in _with_attributes(opening.places):
            self._place(known[place.order], place)
        self.env.process(self._release([known[serial] for serial in opening.upcoming]))

    def _place(self, order: LiveOrder, place: Row) -> None:
        if not order.branches:
            self._admit(order)
        node = rules.placed_at(self.setup.opening, place, order.row)
        if self.tables.nodes[node].kind == t.TIMER:
            if self.tables.nodes[node].timer_bit & order.timers_over:
                self._timers.start(order, node, int(place.after), float(place.since))
            return
        at_task = (
            self.tables.nodes[node].kind == t.TASK and rules.stock_ready_at(self.tables, order.row, node) <= 0
        )
        visit = t.Visit(node, 0, int(place.after), NONE if at_task else int(place.agent), float(place.since))
        branch = self._branch(order, visit, self.tables.nodes[node].timers)
        if not at_task:
            return
        here = sum(other.visit.node == node for other in order.branches)
        visit = visit._replace(number=order.visits[node] + here)
        job = branch.job = QueuedTask(order.row, visit, self.env.event(), visit.joined_at, int(place.agent))
        if place.started_at == inf:
            self.staff.submit(job)
            return
        spent = rules.work_done(self.tables, job.agent, place.started_at, 0.0)
        job.setup_time = place.setup_time
        job.worked = (place.worked if place.worked >= 0 else spent) - place.setup_time
        subject = rules.subject_for(self.tables, node, job.agent)
        job.work = rules.work_left_after(self.tables, subject, order.row, visit, job.worked)
        job.since, job.first_started_at = 0.0, place.started_at
        self.staff.carry_on(job)

    def _release(self, upcoming: list[LiveOrder]) -> Steps:
        for order in upcoming:
            yield At(self.env, order.row.released_at, Stage.ARRIVAL)
            self._arrive(order)

    def _draw_arrivals(self) -> Steps:
        opening, arrived = self.setup.opening, 0
        gap = rules.arrival_gap(self.tables, self._stream, arrived, float(self.env.now))
        while True:
            tables, since = self.tables, self.env.now
            time = rules.arrives_at(tables, since, gap)
            try:
                yield At(self.env, time if time <= opening.arrivals_until else inf, Stage.ARRIVAL)
            except simpy.Interrupt:
                # Demand may have changed, so what is left of the gap passes at a new rate.
                if gap < inf:
                    gap = max(gap - rules.gap_used(tables, since, self.env.now), 0.0)
                    continue
            else:
                row = _with_attributes(np.zeros(1, t.ORDER))[0]
                rules.make_arrival(tables, row, self._stream, arrived, next(self._serials), time)
                arrived += 1
                self._arrive(LiveOrder(row))
            gap = rules.arrival_gap(self.tables, self._stream, arrived, float(self.env.now))

    def _change_phases(self) -> Steps:
        for phase in range(1, len(self.setup.tables.phases)):
            yield At(self.env, self.tables.phases[0].until, Stage.CHANGE)
            self._enter_phase(self._in_phase(phase))

    def _enter_phase(self, tables: t.Tables) -> None:
        self.staff.change(tables, lambda job: tables.nodes[job.visit.node].reshuffled)
        self._arrivals.interrupt()
        self._batches.check_at(self.env.now)

    def _arrive(self, order: LiveOrder) -> None:
        self._admit(order)
        self._branch(order, t.Visit(int(self.tables.phases[0].start_node), 0, NONE, NONE, self.env.now))
        for listener in self.on_arrival:
            listener(order)

    def _admit(self, order: LiveOrder) -> None:
        self.open_orders[order.row.serial] = order
        At(self.env, order.row.leaves_at, Stage.LOSS).callbacks.append(
            lambda _: self._withdraw(order, t.LOST)
        )

    def _branch(self, order: LiveOrder, visit: t.Visit, timers: int = 0) -> Branch:
        branch = Branch(order, visit, int(timers))
        order.branches.append(branch)
        branch.process = self.env.process(self._walk(branch))
        return branch

    def _walk(self, branch: Branch) -> Steps:
        order = branch.order
        try:
            while branch in order.branches:
                checkpoint()
                if self.tables.nodes[branch.visit.node].timers != branch.timers:
                    self._timers.cross_boundary(branch)
                order.visits[branch.visit.node] += 1
                branch.visit = branch.visit._replace(number=order.visits[branch.visit.node])
                match self.tables.nodes[branch.visit.node].kind:
                    case t.TASK:
                        yield from self._do_task(branch)
                    case t.DELAY:
                        yield from self._wait(branch)
                    case t.PARALLEL:
                        self._merge_and_split(branch)
                    case t.END:
                        order.branches.remove(branch)
                        if not order.branches:
                            self._close(order, t.DONE)
                    case _:
                        self._move_on(branch)
        except simpy.Interrupt:
            return

    def _do_task(self, branch: Branch) -> Steps:
        if branch.job is None:
            yield from self._await_stock(branch)
            branch.job = QueuedTask(branch.order.row, branch.visit, self.env.event(), branch.visit.joined_at)
            self.staff.submit(branch.job)
        job = branch.job
        yield job.done
        branch.job = None
        self._move_on(branch, after=job.visit.node, last_agent=job.agent, joined_at=self.env.now)

    def _await_stock(self, branch: Branch) -> Steps:
        ready_at = rules.stock_ready_at(self.tables, branch.order.row, branch.visit.node)
        if ready_at > self.env.now:
            branch.awaits_stock = True
            yield At(self.env, ready_at, Stage.COMPLETION)
            self._end_delay(branch, t.SHORT)
            branch.visit = branch.visit._replace(joined_at=self.env.now)

    def _wait(self, branch: Branch) -> Steps:
        ends_at = batch_rules.ready_at(self.tables, branch.order.row, branch.visit, self.env.now)
        if ends_at > self.env.now:
            branch.delayed = True
            yield At(self.env, ends_at, Stage.COMPLETION)
        if self.tables.nodes[branch.visit.node].batched:
            branch.delayed = True
            yield self._batches.hold(branch, ends_at)
        if branch.delayed:
            self._end_delay(branch, t.DONE)
        self._move_on(branch, joined_at=self.env.now)

    def _end_delay(self, branch: Branch, outcome: int) -> None:
        visit, branch.delayed, branch.awaits_stock = branch.visit, False, False
        where = branch.order.row.serial, visit.node, visit.number, NONE
        self._stays.append((*where, visit.joined_at, inf, self.env.now, outcome))

    def _move_on(self, branch: Branch, **changes: Any) -> None:
        target = rules.chosen_route(self.tables, branch.order.row, branch.visit)
        branch.visit = branch.visit._replace(node=target, **changes)

    def _merge_and_split(self, branch: Branch) -> None:
        """Only the last branch to reach a merge goes on."""
        visit, node = branch.visit, self.tables.nodes[branch.visit.node]
        branch.order.branches.remove(branch)
        branch.order.row.passed |= node.milestone
        if node.edges_in > 1:
            visit = visit._replace(after=NONE, last_agent=NONE, joined_at=self.env.now)
        if visit.number % node.edges_in == 0:
            for edge in self.tables.edges[node.first_edge : node.first_edge + node.edge_count]:
                self._branch(branch.order, visit._replace(node=int(edge.target)), branch.timers)

    def _expire(self, order: LiveOrder, visit: t.Visit) -> None:
        """The timer starts a branch, and if it interrupts, the branches under it end."""
        nodes, now, timer = self.tables.nodes, self.env.now, self.tables.nodes[visit.node]
        self._stays.append((order.row.serial, visit.node, visit.number, NONE, now, inf, now, t.DONE))
        self._move_on(self._branch(order, visit, timer.timers), joined_at=now)
        if not timer.interrupting:
            return
        for branch in [branch for branch in order.branches if branch.timers & timer.timer_bit]:
            self._cancel(branch, t.CANCELLED)
        for node in order.visits:  # a merge counts the branches that wait at it as visits
            if nodes[node].kind == t.PARALLEL and nodes[node].timers & timer.timer_bit:
                order.visits[node] -= order.visits[node] % int(nodes[node].edges_in)
        self._timers.stop_idle(order)

    def _withdraw(self, order: LiveOrder, outcome: int) -> None:
        """The order leaves every queue and frees its agents at once."""
        if not order.branches:
            return
        for branch in list(order.branches):
            self._cancel(branch, outcome)
        order.timers.clear()
        self._close(order, outcome)

    def _cancel(self, branch: Branch, outcome: int) -> None:
        if branch.job:
            self.staff.withdraw(branch.job, outcome)
        elif branch.awaits_stock:
            self._end_delay(branch, t.SHORT)
        elif branch.delayed:
            self._batches.withdraw(branch)
            self._end_delay(branch, outcome)
        branch.process.interrupt()
        branch.order.branches.remove(branch)

    def _close(self, order: LiveOrder, outcome: int) -> None:
        row, ended_at, profit = order.row, self.env.now, 0.0
        if outcome == t.DONE:
            ended_at, profit = max(ended_at, row.earliest_at), profit_at(row, ended_at)
        elif outcome == t.LOST:
            profit = row.lost_profit
        self._exits.append(
            (row.serial, row.profile, *(row[name] for name in TERM_FIELDS), ended_at, outcome, profit)
        )
        del self.open_orders[row.serial]
        if self._watched == {row.serial}:
            At(self.env, self.env.now, Stage.STOP).callbacks.append(self._stop)
        self._watched.discard(row.serial)

    def _stop(self, _: simpy.Event) -> None:
        self._over = self.env.event().succeed()
        raise simpy.core.StopSimulation(None)


def _with_attributes(table: Any) -> Any:
    """Lets Python read a record's fields as attributes, as compiled code does."""
    return table.view((np.record, table.dtype)) if table.dtype.names else table
