"""Deadlock avoidance: admits a job from the inventory only if it cannot cause a gridlock.

In a gridlock, some loop of machine types is full: every place in every queue, and every machine. So it is
enough that fewer jobs still have business in a loop than the loop has places.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import islice, pairwise

import networkx as nx

from app.jobshop.agents.workpiece import Workpiece
from app.jobshop.shop import Shop

_MOST_LOOPS = 200


@dataclass(eq=False)
class _Loop:
    types: frozenset[str]
    jobs: set[Workpiece] = field(default_factory=set)


class Admission:
    def __init__(self, shop: Shop) -> None:
        routes = {kind.id: [step.machine_type for step in kind.route] for kind in shop.job_types}
        moves = nx.DiGraph(move for route in routes.values() for move in pairwise(route))
        # Every loop contains one without a shortcut, and that one is full whenever the larger one is.
        cycles = islice(nx.chordless_cycles(moves), _MOST_LOOPS if shop.gridlock == "avoid" else 0)
        loops = [_Loop(frozenset(cycle)) for cycle in cycles]
        self._loops_of = {
            name: {
                loop: max(index for index, kind in enumerate(route) if kind in loop.types)
                for loop in loops
                if not loop.types.isdisjoint(route)
            }
            for name, route in routes.items()
        }
        """By job type, the loops that it visits and its last step in each."""
        self._places: Counter[str] = Counter()
        for machine in shop.machines:
            self._places[machine.type] += machine.queue_in + 1 + machine.queue_out
        self._held: defaultdict[str, dict[str, deque[Workpiece]]] = defaultdict(dict)
        """By first machine type and job type."""

    def remove_capacity(self, machine_type: str, places: int) -> None:
        """Discounts the places of a machine that is down from the start, and may stay so."""
        self._places[machine_type] -= places

    def hold(self, job: Workpiece) -> None:
        self._held[job.type.route[0].machine_type].setdefault(job.type.id, deque()).append(job)

    def admit(self, machine_type: str) -> Workpiece | None:
        """The oldest job that begins at this type of machine and is safe to let in."""
        lines = (line for name, line in self._held[machine_type].items() if line and self._is_safe(name))
        line = min(lines, key=lambda line: line[0].released_at, default=None)
        if line is None:
            return None
        self.enrol(line[0])
        return line.popleft()

    def _is_safe(self, job_type: str) -> bool:
        return all(
            not loop.jobs or len(loop.jobs) + 1 < sum(self._places[kind] for kind in loop.types)
            for loop in self._loops_of[job_type]
        )

    def enrol(self, job: Workpiece) -> None:
        for loop, last_step in self._loops_of[job.type.id].items():
            if job.steps_done <= last_step + 1:
                loop.jobs.add(job)

    def note_progress(self, job: Workpiece) -> Collection[str]:
        """For a job that has been picked up. Returns the machine types at which others may now begin."""
        loops = self._loops_of[job.type.id]
        left = [loop for loop, last in loops.items() if job.steps_done > last and job in loop.jobs]
        for loop in left:
            loop.jobs.remove(job)
        return self._held.keys() if left else ()
