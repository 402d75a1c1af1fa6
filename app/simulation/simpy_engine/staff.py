"""The SimPy engine's agents: assignment of tasks to queues, dispatching and preemption."""

from collections import defaultdict
from collections.abc import Callable
from math import inf
from operator import attrgetter
from typing import Any

import simpy

from app.core.compilation import NONE, Row
from app.process.timetable import shift_at
from app.simulation import rules
from app.simulation.simpy_engine.branch import QueuedTask
from app.simulation.simpy_engine.clock import At, Stage
from app.simulation.tables import DONE, FIRST_FREE, MOVED, PREEMPTED, Tables

_SENIORITY, _TURN = attrgetter("seniority"), attrgetter("turn")


class Staff:
    def __init__(self, env: simpy.Environment, tables: Tables, stays: list[tuple[Any, ...]]) -> None:
        self.env, self.tables, self._stays = env, tables, stays
        self.ready: list[QueuedTask] = []
        self.queues: dict[int, list[QueuedTask]] = defaultdict(list)
        """By agent."""
        self.common: dict[int, list[QueuedTask]] = defaultdict(list)
        """By task, under `first_free`."""
        self.in_hand: dict[int, list[QueuedTask]] = defaultdict(list)
        self._notified: set[int] = set()
        self._expected_back: set[tuple[int, float]] = set()
        self._dispatch_due = False

    def submit(self, job: QueuedTask) -> None:
        """The job joins a queue at the end of this instant, when it is known who is free."""
        self.ready.append(job)
        self._plan_dispatch()

    def carry_on(self, job: QueuedTask) -> None:
        """Work under way goes on if its agent still does the task and has a seat."""
        subject = rules.subject_for(self.tables, job.visit.node, job.agent)
        if subject != NONE and self._has_seat(job.agent):
            self._rank(job, subject)
            self._start(job, job.agent)
        else:
            self.submit(job)

    def withdraw(self, job: QueuedTask, outcome: int) -> None:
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

    def _dispatch(self) -> None:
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
                self._take(job, agent)
            elif not self._preempt(agent):
                return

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

    def _start(self, job: QueuedTask, agent: int) -> None:
        if job.work is None:
            subject = rules.subject_for(self.tables, job.visit.node, agent)
            job.work = rules.work_left(self.tables, subject, job.order, job.visit, 0.0)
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
        job.ending = None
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
