"""Reads the live state and the totals from a SimPy run."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from math import inf

import numpy as np

from app.core.compilation import NONE, Row, Rows
from app.process.state import OpenOrder, Position, State
from app.process.stock.allocation import with_stock_taken
from app.simulation.setup import Setup
from app.simulation.setup_rules import family_key
from app.simulation.simpy_engine.branch import Branch, LiveOrder
from app.simulation.simpy_engine.staff import Staff
from app.simulation.tables import DONE, LOST, PREEMPTED, TOTALS
from app.simulation.trace import order_of


def state_of(setup: Setup, staff: Staff, orders: Iterable[LiveOrder]) -> State:
    def name(names: list[str], index: int) -> str | None:
        return None if index == NONE else names[index]

    def started(order: LiveOrder, timer: int) -> datetime | None:
        return setup.instant(order.timers[timer].visit.joined_at) if timer in order.timers else None

    def position(branch: Branch) -> Position:
        visit, job = branch.visit, branch.job
        begun = job if job and job.first_started_at < inf else None
        return Position(
            {setup.nodes[visit.node]: 1},
            since=setup.instant(visit.joined_at),
            after=name(setup.nodes, visit.after),
            agent=name(setup.agents, job.agent if job else NONE if branch.awaits_stock else visit.last_agent),
            started_at=setup.instant(begun.first_started_at) if begun else None,
            worked=max(begun.worked + begun.setup_time + staff.work_done(begun), 0.0) if begun else None,
            interrupted=bool(begun and not begun.ending),
            setup_time=begun.setup_time if begun else 0,
            timers={
                setup.nodes[node]: started(branch.order, int(node))
                for node in np.flatnonzero(staff.tables.nodes["timer_bit"] & branch.timers)
            },
        )

    def open_order(order: LiveOrder) -> OpenOrder:
        earlier = order.visits.copy()
        earlier.subtract(branch.visit.node for branch in order.branches)
        earlier.subtract(order.timers.keys())
        visits = {setup.nodes[node]: times for node, times in earlier.items() if times > 0}
        terms = order_of(setup, order.row, order.row.serial)
        if drawn := setup.features.rows[order.row.example]:
            terms = terms.model_copy(update={"attributes": drawn | (terms.attributes or {})})
        return OpenOrder(terms, tuple(map(position, order.branches)), visits)

    now = setup.instant(staff.env.now)
    before = setup.scenario.state
    after = replace(before, as_of=now, orders=tuple(map(open_order, orders)), setups=_setups(setup, staff))
    return with_stock_taken(setup.scenario.model, before, after)


def _setups(setup: Setup, staff: Staff) -> dict[str, tuple[str, ...]]:
    """The engine knows a family by its key alone, so the name is sought among all that can occur."""
    scenario = setup.scenario
    rules = {rule for m in (scenario.model, *scenario.later_models.values()) for rule in m.setups.values()}
    families = {rule.family_of(features) for rule in rules for features in setup.features.rows}
    names = {family_key(name): name for name in families.union(*scenario.state.setups.values()) if name}
    known = {
        setup.agents[agent]: tuple(names[k] for k in np.sort(seats, order="used_at")["family"] if k in names)
        for agent, seats in staff.seats.items()
    }
    return {agent: own for agent, own in known.items() if own}


def totals_of(stays: Rows, exits: Rows, ended_at: float) -> Row:
    fulfilled = exits["outcome"] == DONE
    totals = (
        *(len(exits), fulfilled.sum(), (fulfilled & (exits["ended_at"] <= exits["due_at"])).sum()),
        *((exits["outcome"] == LOST).sum(), exits["profit"].sum()),
        ((stays["outcome"] == DONE) & (stays["agent"] != NONE)).sum(),
        (stays["outcome"] == PREEMPTED).sum(),
        ended_at,
    )
    return np.array([totals], TOTALS)[0]
