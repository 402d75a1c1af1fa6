"""A SimPy run that accepts new models and orders while it runs, and reports its events as they happen."""

from dataclasses import replace
from math import inf

import numpy as np
import simpy

from app.core.compilation import NONE
from app.core.random_numbers import key_of
from app.process.log import Event
from app.process.model import Model
from app.process.orders import Order
from app.process.profit import TERM_FIELDS, terms_of
from app.simulation import rules
from app.simulation import tables as t
from app.simulation.profiles import Profile, Profiler
from app.simulation.scenario import Scenario
from app.simulation.setup import set_up, with_phases
from app.simulation.simpy_engine.branch import LiveOrder
from app.simulation.simpy_engine.run import Run, Steps

_Visit = tuple[int, int, int]  # order, node and number


class SteeredRun(Run):
    """Runs the scenario's first model until `change_to` is called. It ignores later models and absences."""

    def __init__(self, scenario: Scenario, env: simpy.Environment | None = None) -> None:
        state = replace(scenario.state, agents=())
        super().__init__(set_up(replace(scenario, state=state, later_models={})), env=env)
        self.model = scenario.model
        self._base_models = [self.model]
        """The models that brought new agents. Laid out first, they keep every index as it was."""
        self._begun: dict[_Visit, tuple[float, int]] = {}
        self._stays_reported = 0
        self._unreported: dict[_Visit, float | None] = {}
        self._note_work_in_hand()

    def change_to(self, model: Model) -> None:
        """A model with the same nodes and edges takes over now, as at the start of a phase."""
        if model != self.model:
            self._enter(model, self.setup.profiles)

    def release(self, order: Order) -> None:
        """The order arrives now."""
        profile = Profiler(self._base_models).of(order)
        features = self.setup.features.add_order(order, self.model, self.model.attribute_names)
        if profile not in self.setup.profiles or any(features):
            self._enter(self.model, list(dict.fromkeys([*self.setup.profiles, profile])))
        row = np.zeros(1, t.ORDER).view((np.record, t.ORDER))[0]
        for name, value in zip(TERM_FIELDS, terms_of(order, self.setup.scenario.state.as_of), strict=True):
            row[name] = value
        row.serial, row.key, row.leaves_at = next(self._serials), key_of(order.id), row.lost_at
        row.profile, row.slowness_std = self.setup.profiles.index(profile), 1
        row.given, row.first_example, row.example_count = features
        rules.prepare_known_order(self.tables, row, self.setup.opening, self._stream)
        self.setup.joined[int(row.serial)] = order
        self._arrive(LiveOrder(row))

    def _enter(self, model: Model, profiles: list[Profile]) -> None:
        models = [*self._base_models, self.model, model]
        if model.agent.keys() - set(self.setup.agents):
            self._base_models.append(model)
        self.setup, self.model = with_phases(self.setup, models, profiles), model
        self._enter_phase(self._in_phase(len(models) - 1))

    def _change_phases(self) -> Steps:
        yield from ()

    def new_events(self) -> list[tuple[int, Event]]:
        """The tasks begun or completed since the last call, each with its order's serial.

        A task that changes hands keeps the name of who began it, so that its two reports make one event.
        """
        for order, node, number, agent, _, started_at, ended_at, outcome in self._stays[
            self._stays_reported :
        ]:
            if agent != NONE and started_at < inf:
                visit = int(order), int(node), int(number)
                self._note_start(visit, started_at, agent)
                if outcome == t.DONE:
                    self._unreported[visit] = ended_at
        self._stays_reported = len(self._stays)
        self._note_work_in_hand()
        unreported, self._unreported = self._unreported, {}
        return [(visit[0], self._event(visit, ended_at)) for visit, ended_at in unreported.items()]

    def _note_work_in_hand(self) -> None:
        for job in (job for jobs in self.staff.in_hand.values() for job in jobs):
            visit = int(job.order.serial), int(job.visit.node), int(job.visit.number)
            self._note_start(visit, job.first_started_at, job.agent)

    def _note_start(self, visit: _Visit, started_at: float, agent: int) -> None:
        if visit not in self._begun:
            self._begun[visit], self._unreported[visit] = (started_at, agent), None

    def _event(self, visit: _Visit, ended_at: float | None) -> Event:
        started_at, agent = self._begun[visit] if ended_at is None else self._begun.pop(visit)
        setup, node = self.setup, self.model.node[self.setup.nodes[visit[1]]]
        return Event(
            order_id=setup.order_id(visit[0]),
            activity=node.name or node.id,
            agent=setup.agents[agent],
            started_at=setup.instant(started_at),
            completed_at=None if ended_at is None else setup.instant(ended_at),
        )
