"""The SimPy engine's agents: assignment of tasks to queues, dispatching, preemption, setups and call-ins."""

from collections import Counter, defaultdict
from collections.abc import Callable
from math import inf
from operator import attrgetter
from typing import Any

import numpy as np
import simpy

from app.core.compilation import NONE, Row, Rows
from app.process.timetable import shift_at
from app.simulation import call_in_rules, rules, setup_rules
from app.simulation.simpy_engine.branch import QueuedTask
from app.simulation.simpy_engine.clock import At, Stage
from app.simulation.tables import DONE, FIRST_FREE, MOST_SETUPS, MOVED, NO_FAMILY, PREEMPTED, SEAT, Tables

_SENIORITY, _TURN = attrgetter("seniority"), attrgetter("turn")


class Staff:
    def __init__(
        self, env: simpy.Environment, tables: Tables, seats: Rows, stays: list[tuple[Any, ...]]
    ) -> None:
        self.env, self.tables, self._stays = env, tables, stays
        self.ready: list[QueuedTask] = []
        self.queues: dict[int, list[QueuedTask]] = defaultdict(list)
        """By agent."""
        self.common: dict[int, list[QueuedTask]] = defaultdict(list)
        """By task, under `first_free`."""
        self.in_hand: dict[int, list[QueuedTask]] = defaultdict(list)
        self.seats: dict[int, Rows] = defaultdict(_unset_seats)
        """By agent, what each member is set up for."""
        for agent, own in enumerate(seats if seats.size else ()):
            self.seats[agent][: len(own)] = own
        self._skips = Counter[int]()
        self._notified: set[int] = set()
        self._expected_back: set[tuple[int, float]] = set()
        self._dispatch_due = False
        if tables.phases[0].has_call_ins:  # the work under way may be backlog enough
            self._plan_dispatch()

    def submit(self, job: QueuedTask) -> None:
        """The job joins a queue at the end of this instant, when it is known who is free."""
        self.ready.append(job)
        self._plan_dispatch()

    def carry_on(self, job: QueuedTask) -> None:
        """Work under way goes on if its agent still does the task and has a seat."""
        subject = rules.subject_for(self.tables, job.visit.node, job.agent)
        if subject != NONE and self._has_seat(job.agent):
            self._resume(job)
        else:
            self.submit(job)

    def withdraw(self, job: QueuedTask, outcome: int) -> None:
        if self.tables.phases[0].has_call_ins:
            self._plan_dispatch()
        if job in self.ready:
            self.ready.remove(job)
        elif job.ending:
            self._stop(job, outcome)
            self._notify(job.agent)
        else:
            self._queue_of(job).remove(job)
            self._end_stay(job, outcome)

    def change(self, tables: Tables, affected: Callable[[QueuedTask], bool]) -> None:
        """Takes on new tables, and hands the affected jobs out anew. Work under way keeps its seat first."""
        for queue in (*self.queues.values(), *self.common.values()):
            for job in list(filter(affected, queue)):
                self.withdraw(job, MOVED)
                job.agent, job.since = NONE, self.env.now
                self.submit(job)
        paused = sorted(
            (job for jobs in self.in_hand.values() for job in jobs if affected(job)), key=_SENIORITY
        )
        for job in paused:
            self._interrupt(job, MOVED)
        for agent, row in enumerate(self.tables.agents):
            call_in_rules.set_level(tables, agent, row.level)
        self.tables = tables
        for job in paused:
            self.carry_on(job)
        for agent in range(len(tables.agents)):
            self._notify(agent)

    def follow(self, tables: Tables) -> None:
        """Takes on tables that differ in their plan alone: jobs get new priorities, and some a new agent."""
        before, self.tables = self.tables, tables
        jobs = [
            job for held in (self.queues, self.common, self.in_hand) for js in held.values() for job in js
        ]
        for job in sorted(jobs, key=_SENIORITY):
            was, now = (rules.planned_agent(plan, job.order, job.visit.node) for plan in (before, tables))
            movable = not job.ending or tables.nodes[job.visit.node].preemptible
            if now not in (NONE, job.agent) and tables.agents[now].seats > 0 and movable:
                self._hand_over(job)
            elif (was, now) != (NONE, NONE) and job.agent != NONE:
                self._rank(job, rules.subject_for(tables, job.visit.node, job.agent))
                self._notify(job.agent)

    def _hand_over(self, job: QueuedTask) -> None:
        if job.ending:
            self._interrupt(job, PREEMPTED)
            self._notify(job.agent)
        else:
            self.withdraw(job, MOVED)
            job.since = self.env.now
        self.submit(job)

    def _notify(self, agent: int) -> None:
        self._notified.add(agent)
        self._plan_dispatch()

    def _plan_dispatch(self) -> None:
        if not self._dispatch_due:
            self._dispatch_due = True
            At(self.env, self.env.now, Stage.DISPATCH).callbacks.append(lambda _: self._dispatch())

    def _review_levels(self) -> None:
        """Work in hand goes on in the new hours. Hands that are stood down finish theirs."""
        tables, held = self.tables, (*self.queues.values(), *self.common.values(), *self.in_hand.values())
        nodes = [job.visit.node for jobs in (self.ready, *held) for job in jobs]
        present = np.bincount(np.array(nodes, int), minlength=len(tables.nodes))
        for agent, row in enumerate(tables.agents):
            if (level := call_in_rules.level_called_for(tables, agent, present)) == row.level:
                continue
            in_other_hours = call_in_rules.changes_hours(tables, agent, level)
            paused = sorted(self.in_hand[agent], key=_SENIORITY) if in_other_hours else []
            for job in paused:
                self._interrupt(job, MOVED)
            call_in_rules.set_level(tables, agent, level)
            for job in paused:
                self._resume(job)
            self._notify(agent)

    def _dispatch(self) -> None:
        if self.tables.phases[0].has_call_ins:
            self._review_levels()
        ready, self.ready = sorted(self.ready, key=_SENIORITY), []
        for job in ready:
            self._enqueue(job)
        pooled = [job for job in ready if job.agent == NONE]
        for agent in sorted(self._notified):
            self._serve(agent)
        for job in pooled:
            while job.agent == NONE and (agent := self._free_agent(job)) != NONE:
                self._serve(agent)
        self._notified.clear()
        self._dispatch_due = False

    def _enqueue(self, job: QueuedTask) -> None:
        candidate = self._choose_candidate(job)
        self._rank(job, (self._candidates(job)[0] if candidate is None else candidate).subject)
        job.agent = NONE if candidate is None else int(candidate.agent)
        self._queue_of(job).append(job)
        if job.agent != NONE:
            self._notify(job.agent)

    def _choose_candidate(self, job: QueuedTask) -> Row | None:
        """None stands for the task's common queue."""
        tables, candidates = self.tables, self._candidates(job)
        planned = rules.planned_agent(tables, job.order, job.visit.node)
        wanted = job.agent if planned == NONE else planned
        for candidate in candidates:
            if candidate.agent == wanted and tables.agents[wanted].seats > 0:
                return candidate
        if tables.phases[0].assignment == FIRST_FREE:
            return None
        return (
            candidates[0]
            if len(candidates) == 1
            else min(candidates, key=lambda candidate: self._cost(candidate, job))
        )

    def _cost(self, candidate: Row, job: QueuedTask) -> tuple[float, float]:
        jobs = self.queues[candidate.agent] + self.in_hand[candidate.agent]
        backlog = sum(rules.milliseconds(other.expected - self.work_done(other)) for other in jobs)
        cost = rules.queue_cost(
            self.tables, candidate, job.order, job.visit, self.env.now, len(jobs), backlog
        )
        return cost, rules.tie_break(self.tables, candidate.agent, job.order, job.visit)

    def _serve(self, agent: int) -> None:
        row = self.tables.agents[agent]
        pools = self.tables.pools[row.first_pool : row.first_pool + row.pool_count]
        queues = [self.queues[agent], *(self.common[task] for task in pools)]
        while job := min((job for queue in queues for job in queue), key=_TURN, default=None):
            if not self._on_shift(agent):
                self._wake_for_shift(agent)
                return
            if self._has_seat(agent):
                self._take(self._in_place_of(job, agent, queues), agent)
            elif not self._preempt(agent):
                return

    def _in_place_of(self, first: QueuedTask, agent: int, queues: list[list[QueuedTask]]) -> QueuedTask:
        """The first in line, unless `same_setup` lets a job go that the agent is set up for."""
        tables, sorted_by = self.tables, self.tables.phases[0].sort_rules
        if not tables.phases[0].max_skips:
            return first
        seats, waited, found = self.seats[agent], self.env.now - first.visit.joined_at, None
        if setup_rules.may_skip(
            tables, seats, agent, first.order, first.visit.node, first.priority, waited, self._skips[agent]
        ):
            equals = (j for queue in queues for j in queue if j.turn[:sorted_by] == first.turn[:sorted_by])
            set_up = (job for job in equals if setup_rules.is_set_up(tables, seats, agent, self._family(job)))
            found = min(set_up, key=_TURN, default=None)
        self._skips[agent] = self._skips[agent] + 1 if found else 0
        if found:
            found.priority = first.priority  # or the order that was passed over would preempt it
        return found or first

    def _preempt(self, agent: int) -> bool:
        """Only a preemptible task is interrupted, and only for a strictly higher priority."""
        head = min(self.queues[agent], key=_TURN, default=None)
        open_to_it = [job for job in self.in_hand[agent] if self.tables.nodes[job.visit.node].preemptible]
        victim = max(open_to_it, key=lambda job: (-self._current_priority(job), job.seniority), default=None)
        if head is None or victim is None or head.priority <= self._current_priority(victim):
            return False
        self._interrupt(victim, PREEMPTED)
        self._take(head, agent)
        self._rank(victim, rules.subject_for(self.tables, victim.visit.node, agent))
        self.queues[agent].append(victim)
        return True

    def _free_agent(self, job: QueuedTask) -> int:
        """A free agent for a job in a common queue. If there is none, those off shift wake at its start."""
        agents = [int(candidate.agent) for candidate in self._candidates(job)]
        first = rules.first_asked(self.tables, job.order, job.visit)
        free = list(filter(self._has_seat, agents[first:] + agents[:first]))
        agent_on_shift = next(filter(self._on_shift, free), NONE)
        if agent_on_shift == NONE:
            for agent in free:
                self._wake_for_shift(agent)
        return agent_on_shift

    def _take(self, job: QueuedTask, agent: int) -> None:
        self._queue_of(job).remove(job)
        self._start(job, agent)

    def _resume(self, job: QueuedTask) -> None:
        """For work that the agent has not put down, and so is set up for."""
        self._rank(job, rules.subject_for(self.tables, job.visit.node, job.agent))
        self._start(job, job.agent, is_set_up=True)

    def _family(self, job: QueuedTask) -> float:
        has_setup = self.tables.nodes[job.visit.node].family != NONE
        return setup_rules.family_at(self.tables, job.order, job.visit.node) if has_setup else NO_FAMILY

    def _set_up(self, job: QueuedTask, agent: int) -> float:
        """Takes a seat for the job's family, and returns the work of setting it up."""
        if (family := self._family(job)) == NO_FAMILY:
            return 0.0
        seats = self.seats[agent]
        seat, seconds = setup_rules.quickest_setup(self.tables, seats, agent, job.visit.node, family)
        if seat != NONE:
            job.seat = seats[seat]
            setup_rules.take_seat(job.seat, family, float(self.env.now))
        return seconds

    def _start(self, job: QueuedTask, agent: int, *, is_set_up: bool = False) -> None:
        if job.work is None:
            subject = rules.subject_for(self.tables, job.visit.node, agent)
            job.work = rules.work_left(self.tables, subject, job.order, job.visit, 0.0)
        if (seconds := self._set_up(job, agent)) and not is_set_up:
            job.work, job.expected = job.work + seconds, job.expected + seconds
            job.worked, job.setup_time = job.worked - seconds, job.setup_time + seconds
        job.order.passed |= self.tables.nodes[job.visit.node].milestone
        job.agent, job.started_at = agent, self.env.now
        job.first_started_at = min(job.first_started_at, job.started_at)
        self.in_hand[agent].append(job)
        job.ending = At(
            self.env, rules.work_ends_at(self.tables, agent, job.started_at, job.work), Stage.COMPLETION
        )
        job.ending.callbacks.append(lambda ending: self._finish(job, ending))

    def _finish(self, job: QueuedTask, ending: simpy.Event) -> None:
        if job.ending is ending:
            self._stop(job, DONE)
            self._notify(job.agent)
            job.done.succeed()

    def _stop(self, job: QueuedTask, outcome: int) -> None:
        self.in_hand[job.agent].remove(job)
        if job.seat is not None:
            job.seat.is_taken = False
        job.ending = job.seat = None
        self._end_stay(job, outcome)

    def _interrupt(self, job: QueuedTask, outcome: int) -> None:
        """The work done is kept, less any resumption time."""
        done = self.work_done(job) - rules.setback(self.tables, job.visit.node, outcome)
        self._stop(job, outcome)
        job.work, job.worked = max((job.work or 0.0) - done, 0.0), job.worked + done
        job.since, job.started_at = self.env.now, inf

    def _rank(self, job: QueuedTask, subject: int) -> None:
        job.expected = max(rules.expected_work(self.tables, subject, job.order, job.visit) - job.worked, 0.0)
        job.priority = rules.priority(self.tables, job.order, job.visit, job.expected, self.env.now)
        job.tie_breaks = tuple(
            rules.sort_key(self.tables, 1 + number, job.order, job.visit, job.expected, self.env.now)
            for number in range(self.tables.phases[0].tie_breaks)
        )

    def _current_priority(self, job: QueuedTask) -> float:
        return rules.priority_under_way(self.tables, job.priority, job.expected, self.work_done(job))

    def work_done(self, job: QueuedTask) -> float:
        """Since the job was last started."""
        return rules.work_done(self.tables, job.agent, job.started_at, self.env.now) if job.ending else 0.0

    def _shift_start(self, agent: int) -> float:
        return shift_at(
            self.tables.spans, self.tables.bounds, self.tables.agents[agent].calendar, self.env.now
        )[0]

    def _on_shift(self, agent: int) -> bool:
        return self._shift_start(agent) <= self.env.now

    def _wake_for_shift(self, agent: int) -> None:
        start = self._shift_start(agent)
        if (agent, start) not in self._expected_back:
            self._expected_back.add((agent, start))
            At(self.env, start, Stage.COMPLETION).callbacks.append(lambda _: self._notify(agent))

    def _has_seat(self, agent: int) -> bool:
        return bool(len(self.in_hand[agent]) < self.tables.agents[agent].seats)

    def _candidates(self, job: QueuedTask) -> list[Row]:
        node = self.tables.nodes[job.visit.node]
        return [
            self.tables.candidates[node.first_candidate + offset] for offset in range(node.candidate_count)
        ]

    def _queue_of(self, job: QueuedTask) -> list[QueuedTask]:
        return self.common[job.visit.node] if job.agent == NONE else self.queues[job.agent]

    def _end_stay(self, job: QueuedTask, outcome: int) -> None:
        where = job.order.serial, job.visit.node, job.visit.number, job.agent
        self._stays.append((*where, job.since, job.started_at, self.env.now, outcome))


def _unset_seats() -> Rows:
    return np.array([(NO_FAMILY, -inf, False)] * MOST_SETUPS, SEAT).view((np.record, SEAT))
