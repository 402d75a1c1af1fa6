"""The SimPy engine's batches: each holds the branches whose delay is over until its rule releases them."""

from bisect import insort
from collections import defaultdict
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import simpy

from app.simulation import batch_rules
from app.simulation.simpy_engine.branch import Branch
from app.simulation.simpy_engine.clock import At, Stage
from app.simulation.simpy_engine.staff import Staff


class _Held(NamedTuple):
    ready_at: float
    branch: Branch
    released: simpy.Event

    @property
    def turn(self) -> tuple[float, ...]:
        order, visit = self.branch.order.row, self.branch.visit
        return self.ready_at, visit.joined_at, order.released_at, order.serial, visit.number


@dataclass
class _Batch:
    held: list[_Held] = field(default_factory=list)
    last_joined_at: float = -inf
    leaving: int = 0
    """How many of a release are still to go."""
    released_at: float = -inf
    taken: int = 0
    """How many left at `released_at`."""


class Batches:
    def __init__(self, staff: Staff) -> None:
        self._staff, self._env = staff, staff.env
        self._batches: dict[int, _Batch] = defaultdict(_Batch)
        self._checks: set[float] = set()

    def hold(self, branch: Branch, ready_at: float) -> simpy.Event:
        """Returns the event of the branch's release."""
        batch, entry = self._batches[branch.visit.node], _Held(ready_at, branch, self._env.event())
        insort(batch.held, entry, key=lambda each: each.turn)
        batch.last_joined_at = max(batch.last_joined_at, ready_at)
        self.check_at(self._env.now)
        return entry.released

    def withdraw(self, branch: Branch) -> None:
        if batch := self._batches.get(branch.visit.node):
            batch.held = [entry for entry in batch.held if entry.branch is not branch]
            batch.leaving = min(batch.leaving, len(batch.held))

    def check_at(self, time: float) -> None:
        if self._batches and time not in self._checks:
            self._checks.add(time)
            At(self._env, time, Stage.BATCH).callbacks.append(lambda _: self._release_one(time))

    def _release_one(self, now: float) -> None:
        """One at a time, so that what each sets off is over before the next leaves."""
        self._checks.discard(now)
        tables = self._staff.tables
        for number, batch in sorted(self._batches.items()):
            if not batch.held:
                continue
            node, span = tables.nodes[number], (batch.held[0].ready_at, batch.last_joined_at)
            taken = batch.taken if batch.released_at == now else 0
            batch.leaving = batch.leaving or batch_rules.leaving(
                tables, node, now, len(batch.held), *span, taken
            )
            if batch.leaving:
                batch.leaving, batch.released_at, batch.taken = batch.leaving - 1, now, taken + 1
                batch.held.pop(0).released.succeed()
                self.check_at(now)
                return
            self.check_at(batch_rules.next_release_at(tables, node, now, *span))
