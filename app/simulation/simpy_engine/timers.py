"""The SimPy engine's boundary timers: each runs while a branch of its order is at one of its nodes."""

from collections.abc import Callable

import numpy as np

from app.core.compilation import NONE
from app.simulation import rules
from app.simulation.simpy_engine.branch import Branch, LiveOrder, RunningTimer
from app.simulation.simpy_engine.clock import At, Stage
from app.simulation.simpy_engine.staff import Staff
from app.simulation.tables import Visit


class Timers:
    def __init__(self, staff: Staff, on_expiry: Callable[[LiveOrder, Visit], None]) -> None:
        self._staff, self._on_expiry = staff, on_expiry

    def cross_boundary(self, branch: Branch) -> None:
        """Starts the timers that the branch is the first to come under, and stops those it leaves last."""
        nodes, order, visit = self._staff.tables.nodes, branch.order, branch.visit
        before, branch.timers = order.timers_over, int(nodes[visit.node].timers)
        self.stop_idle(order)
        for node in np.flatnonzero(nodes["timer_bit"] & branch.timers & ~before):
            self.start(order, int(node), visit.after, visit.joined_at)

    def start(self, order: LiveOrder, node: int, after: int, since: float) -> None:
        env = self._staff.env
        order.visits[node] += 1
        visit = Visit(node, order.visits[node], after, NONE, since)
        expires_at = rules.timer_expires_at(self._staff.tables, order.row, visit, env.now)
        order.timers[node] = RunningTimer(visit, expires_at)
        At(env, expires_at, Stage.EXPIRY).callbacks.append(lambda _: self._expire_first(order))

    def stop_idle(self, order: LiveOrder) -> None:
        nodes, needed = self._staff.tables.nodes, order.timers_over
        order.timers = {node: timer for node, timer in order.timers.items() if nodes[node].timer_bit & needed}

    def _expire_first(self, order: LiveOrder) -> None:
        """Of the timers that expire together, the first in the model goes first, and may stop the others."""
        if due := [node for node, timer in order.timers.items() if timer.expires_at <= self._staff.env.now]:
            self._on_expiry(order, order.timers.pop(min(due)).visit)
