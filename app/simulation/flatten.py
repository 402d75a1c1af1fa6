"""Turns models into tables. The model is data to the kernel, so a new one needs no compilation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, get_args

import numpy as np

from app.core.compilation import NONE, Rows
from app.core.errors import InvalidInput
from app.core.random_numbers import key_of
from app.process.calendars import Calendar
from app.process.checks.validation import MOST_MILESTONES
from app.process.features import CLASS
from app.process.graph import Delay, Edge, Node, Parallel, Task, Timed, Timer
from app.process.model import Agent, AssignmentRule, Model
from app.process.overrides import DurationOverride, When, most_specific_first
from app.process.sampling import DistributionTable
from app.process.stock.shortages import NO_SHORTAGES
from app.process.timetable import ALWAYS
from app.simulation import tables as t
from app.simulation.feature_table import Column
from app.simulation.profiles import Profile, affinity, class_ranks, segment_ranks, shares
from app.simulation.setup_rules import family_key

_CaseValue = tuple[int, float, float, int, int]  # the fields of a case from `distribution` on

_NO_CONDITION = NONE, NONE, 0, -np.inf, 0, NONE, 0
_KINDS = {"start": t.START, "end": t.END, "task": t.TASK, "delay": t.DELAY}
_KINDS |= {"parallel": t.PARALLEL, "exclusive": t.EXCLUSIVE, "timer": t.TIMER}


@dataclass(frozen=True)
class FlatModel:
    """Tables that still lack what depends on the state: the phases' ends and weights, calendars, a plan."""

    tables: t.Tables
    nodes: dict[str, int]
    agents: dict[str, int]
    profiles: dict[Profile, int]
    calendars: list[Calendar | tuple[float, ...]]
    most_branches: int
    columns: list[Column]


def flatten(models: Sequence[Model], profiles: Sequence[Profile]) -> FlatModel:
    """One block of rows for each model. They share their graph, and may differ in everything else."""
    flattener = _Flattener(models, profiles)
    for before, model in zip([models[0], *models], models, strict=False):
        flattener.add_phase(model, before)
    splits = [models[0].edges_from[node.id] for node in models[0].nodes if isinstance(node, Parallel)]
    return FlatModel(
        flattener.tables(),
        flattener.nodes,
        flattener.agents,
        {profile: index for index, profile in enumerate(profiles)},
        list(flattener.calendars),
        most_branches=1 + len(models[0].timers) + sum(len(edges) - 1 for edges in splits),
        columns=list(flattener.columns),
    )


class _Flattener:
    def __init__(self, models: Sequence[Model], profiles: Sequence[Profile]) -> None:
        agents = dict.fromkeys(name for model in models for name in model.agent)
        self.nodes = {name: index for index, name in enumerate(models[0].node)}
        self.agents = {name: index for index, name in enumerate(agents)}
        milestones = sorted({task for model in models for task in model.milestones})
        if len(milestones) > MOST_MILESTONES:
            raise InvalidInput(f"the models name over {MOST_MILESTONES} tasks under `passed`; use fewer")
        self._bits = {task: 1 << index for index, task in enumerate(milestones)}
        self._timer_bits = {timer.id: 1 << index for index, timer in enumerate(models[0].timers)}
        self.calendars: dict[Calendar | tuple[float, ...], int] = {}
        self.columns: dict[Column, int] = {}
        self._has_slowness = any(n.persistence for m in models for n in m.nodes if isinstance(n, Timed))
        self._profiles = profiles
        self._distributions = DistributionTable()
        self._rows: dict[str, list[Any]] = {name: [] for name in t.Tables._fields}
        self._chains: dict[tuple[tuple[float, ...], ...], int] = {}

    def add_phase(self, model: Model, before: Model) -> None:
        self._rows["phases"].append(self._phase(model))
        self._rows["nodes"] += [self._node(model.node[name], model, before) for name in self.nodes]
        self._rows["agents"] += [self._agent(name, model) for name in self.agents]
        cumulative = accumulate(shares(model, self._profiles))
        ranks = segment_ranks(model, self._profiles), class_ranks(model, self._profiles)
        self._rows["profiles"] += zip(*ranks, cumulative, strict=True)

    def tables(self) -> t.Tables:
        def rows(name: str, dtype: Any) -> Rows:
            return np.array(self._rows[name], dtype)

        distributions, values = self._distributions.arrays()
        return t.Tables(
            phases=rows("phases", t.PHASE),
            nodes=rows("nodes", t.NODE),
            agents=rows("agents", t.AGENT),
            profiles=rows("profiles", t.PROFILE),
            edges=rows("edges", t.EDGE),
            candidates=rows("candidates", t.CANDIDATE),
            pools=rows("pools", int),
            subjects=rows("subjects", int),
            first_case=rows("first_case", int),
            affinity=rows("affinity", int),
            cases=rows("cases", t.CASE),
            distributions=distributions,
            values=values,
            spans=rows("spans", float),
            bounds=rows("bounds", int),
            planned_agent=np.empty((0, 0), int),
            planned_start=np.empty((0, 0)),
            features=np.empty((0, 0)),
            shortage_bounds=NO_SHORTAGES.bounds,
            shortages=NO_SHORTAGES.rows,
            receipts=NO_SHORTAGES.receipts,
            weights=rows("weights", t.WEIGHTS),
            changeovers=rows("changeovers", t.CHANGEOVER),
            levels=rows("levels", t.LEVEL),
        )

    def _phase(self, model: Model) -> Rows:
        phase = np.zeros((), t.PHASE)
        phase["start_node"] = self.nodes[model.start.id]
        phase["assignment"] = get_args(AssignmentRule).index(model.policy.assignment)
        phase["has_slowness"] = self._has_slowness
        phase["has_call_ins"] = any(agent.call_in for agent in model.agents)
        phase["sort_rules"] = len(model.policy.sort_by)
        for attribute, ranking in model.policy.rankings.items():
            self._column(None if attribute == CLASS else ranking)
        if model.setups and (same := model.policy.same_setup):
            phase["max_skips"] = same.max_skips
            phase["max_wait"] = np.inf if same.max_wait is None else same.max_wait
        arrivals = model.arrivals
        for name in ("interarrival", "due_after", "lost_after_due", "value"):
            distribution = getattr(arrivals, name, None)
            phase[name] = NONE if distribution is None else self._distributions.add(distribution)
        phase["demand_calendar"] = self._calendar(arrivals.weekly_profile if arrivals else None)
        if arrivals:
            phase["demand"] = arrivals.demand_factor
            phase["demand_swing"], phase["demand_uncertainty"] = arrivals.swing, arrivals.uncertainty
            corners = ("early", "due", "late", "final", "lost")
            for corner, factor in zip(corners, arrivals.profit_factors.corners, strict=True):
                phase[f"{corner}_factor"] = factor
        return phase.item()

    def _node(self, node: Node, model: Model, before: Model) -> tuple[Any, ...]:
        edges = [(self.nodes[edge.target], self._probability(edge)) for edge in model.edges_from[node.id]]
        candidates, subjects, subject, calendar = [], [], NONE, ALWAYS
        if isinstance(node, Task):
            candidates = [
                (self.agents[name], self._duration(node, model.agent[name])) for name in node.agents
            ]
            subjects = [NONE] * len(self.agents)
            for agent, own in reversed(candidates):
                subjects[agent] = own
        if isinstance(node, Delay | Timer):
            subject, calendar = self._duration(node), self._calendar(model.calendars.get(node.calendar or ""))
        variation = [
            getattr(node, name, 0) or 0
            for name in ("persistence", "swing", "uncertainty", "rounded_to", "stock_share")
        ]
        return (
            *(_KINDS[node.type], key_of(node.id)),
            *(self._append("edges", edges), len(edges), len(model.edges_into[node.id])),
            edges[0][0] if edges else NONE,
            *(self._append("candidates", candidates), len(candidates)),
            *(self._append("subjects", subjects), subject, calendar),
            self._bits.get(node.id, 0),
            sum(self._timer_bits[timer.id] for timer in model.timers if node.id in timer.attached_to),
            self._timer_bits.get(node.id, 0),
            isinstance(node, Timer) and node.interrupting,
            isinstance(node, Task) and node.preemptible,
            node.resumption_time if isinstance(node, Task) else 0.0,
            isinstance(node, Task) and node.needs_stock,
            isinstance(node, Task) and _staffing(node.id, model) != _staffing(node.id, before),
            any(variation) or node.id in model.attributes_at,
            *variation,
            *self._batch(node, model),
            *self._setup(node),
        )

    def _setup(self, node: Node) -> tuple[Any, ...]:
        if not isinstance(node, Task) or (setup := node.setup) is None:
            return NONE, 0.0, 0, 0
        changes = sorted((family_key(c.source), family_key(c.target), c.duration) for c in setup.changeovers)
        return self._column(setup), setup.duration, self._append("changeovers", changes), len(changes)

    def _batch(self, node: Node, model: Model) -> tuple[Any, ...]:
        if not isinstance(node, Delay) or (batch := node.batch) is None:
            return False, NONE, 0, 0, np.inf, np.inf
        runs = self._calendar(batch.runs(model.calendars.get(node.calendar or "")))
        waits = (np.inf if wait is None else wait for wait in (batch.max_wait, batch.max_gap))
        return True, runs, batch.limit or 0, batch.size or 0, *waits

    def _agent(self, name: str, model: Model) -> tuple[Any, ...]:
        agent = model.agent.get(name) or Agent(id=name, count=0)
        is_pooled = model.policy.assignment == "first_free"
        listed = model.tasks if is_pooled or agent.call_in else ()
        tasks = [self.nodes[task.id] for task in listed if name in task.agents]
        first_task = self._append("pools", tasks)
        hours = ((count, self._calendar(calendar)) for count, calendar in model.capacity_levels(agent))
        staffing = [(count, calendar, ALWAYS if agent.overtime else calendar) for count, calendar in hours]
        bounds = [(0, 0), *((c.above, c.above if c.until is None else c.until) for c in agent.call_in)]
        levels = [(*bound, *own) for bound, own in zip(bounds, staffing, strict=True) if agent.call_in]
        return (
            *(key_of(name), *staffing[0], agent.speed, first_task, len(tasks) * is_pooled),
            *(0, self._append("levels", levels), len(levels), first_task, len(tasks) * bool(levels)),
        )

    def _calendar(self, calendar: Calendar | tuple[float, ...] | None) -> int:
        return ALWAYS if calendar is None else self.calendars.setdefault(calendar, len(self.calendars))

    def _duration(self, node: Task | Delay | Timer, agent: Agent | None = None) -> int:
        columns = self._column(node.counted_attribute), self._column(node.effects)

        def outcome(case: DurationOverride | Timed) -> _CaseValue:
            return (
                self._distributions.add(case.duration),
                case.duration.mean,
                node.per_unit_of(case),
                *columns,
            )

        overrides = [o for o in node.overrides if agent is None or o.when.agent in (None, agent.id)]
        cases = [(o.when, outcome(o)) for o in most_specific_first(overrides)]
        return self._subject(cases, outcome(node), agent)

    def _probability(self, edge: Edge) -> int:
        rest = 0.0, NONE, self._column(edge.effects)
        cases = [(o.when, (NONE, o.probability, *rest)) for o in most_specific_first(edge.overrides)]
        return self._subject(cases, (NONE, edge.probability or 0.0, *rest), None)

    def _column(self, column: Column | None) -> int:
        return self.columns.setdefault(column, 1 + len(self.columns)) if column else NONE

    def _subject(self, cases: list[tuple[When, _CaseValue]], default: _CaseValue, agent: Agent | None) -> int:
        """For each profile, a chain of the cases that can hold for it, the most specific first."""
        first_cases = []
        for profile in self._profiles:
            chain = tuple(
                (*self._condition(when, agent), *then) for when, then in cases if profile.fits(when)
            )
            chain += ((True, *_NO_CONDITION, *default),)
            if chain not in self._chains:
                self._chains[chain] = self._append("cases", chain)
            first_cases.append(self._chains[chain])
        self._append("affinity", [[affinity(agent, profile) for profile in self._profiles]])
        return self._append("first_case", [first_cases])

    def _condition(self, when: When, agent: Agent | None) -> tuple[float, ...]:
        last_agent = self.agents[when.agent] if when.agent and agent is None else NONE
        after = self.nodes[when.after] if when.after else NONE
        passed = sum(self._bits[task] for task in set(when.passed or ()))
        parts = frozenset((when.attributes or {}).items())
        path = after, when.min_visit or 0, when.min_age or -np.inf, passed
        condition = last_agent, *path, self._column(parts), len(parts)
        return condition == _NO_CONDITION, *condition

    def _append(self, table: str, rows: Sequence[Any]) -> int:
        self._rows[table] += rows
        return len(self._rows[table]) - len(rows)


def _staffing(name: str, model: Model) -> object:
    """All that decides who does a task, when, and in which order."""
    task = model.node[name]
    agents = [model.agent[agent] for agent in task.agents] if isinstance(task, Task) else []
    hours = [model.calendars.get(agent.calendar or "") for agent in agents]
    return [(a.id, a.count, a.speed, a.overtime, a.serves, a.call_in) for a in agents], hours, model.policy
