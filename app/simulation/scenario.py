"""What to simulate: a model, the state that it starts from, and what changes along the way."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from app.core.compilation import Floats
from app.core.errors import InvalidInput
from app.process.model import Agent, Model
from app.process.snapshot import Availability
from app.process.state import OpenOrder, State


class Assignment(NamedTuple):
    """Who is planned to do a task, and when."""

    agent: str | None
    """None leaves the choice to the policy."""
    start_at: datetime


Plan = Mapping[tuple[str, str], Assignment]
"""By order id and task id. Planned work goes to its agent, earliest start first, before all other work."""
DEFERRAL = timedelta(days=1000 * 365)
"""Added to an assignment's start, it puts the work after that which is not planned."""


@dataclass(frozen=True)
class Scenario:
    """The input of a simulation: a model, the state that it starts from, a horizon and a seed."""

    model: Model
    state: State
    horizon: float
    """Seconds after the state's instant at which a replication stops, finished or not."""
    seed: int = 0
    later_models: Mapping[datetime, Model] = field(default_factory=dict)
    """Models that take over at these instants. They have the same nodes and edges."""
    plan: Plan = field(default_factory=dict)
    watch: Collection[str] = ()
    """A replication stops early once all of these orders have left."""
    quoted: str | Collection[str] | None = None
    """The order or orders whose customers never give up, and whose missing terms are drawn like arrivals'."""
    arrivals_until: float | None = None
    """Seconds after which no more arrivals are drawn. By default the horizon."""
    probes: Collection[str] = ()
    """New orders that wait their turn but hold up no other. Only the kernel runs them."""
    draws_terms: bool = False
    """The missing terms of every known order are drawn, and not only those of the quoted ones."""

    @property
    def quoted_orders(self) -> set[str]:
        return {self.quoted} if isinstance(self.quoted, str) else set(self.quoted or ())

    @property
    def takes_probes(self) -> bool:
        """False where an order changes what agents do just by waiting, which a probe cannot."""
        return not any(
            (model.setups and model.policy.same_setup) or any(agent.call_in for agent in model.agents)
            for model in (self.model, *self.later_models.values())
        )

    @cached_property
    def watched(self) -> list[OpenOrder]:
        """The orders of `watch`, in its sequence."""
        entries = {entry.order.id: entry for entry in self.state.orders}
        return [entries[name] for name in self.watch]

    @cached_property
    def begins(self) -> Floats:
        """For each watched order, the seconds until its release, or zero if that has been."""
        as_of = self.state.as_of
        return np.array([max((e.order.released_at - as_of).total_seconds(), 0.0) for e in self.watched])

    def phases(self) -> list[tuple[datetime, Model]]:
        """Each model in force and its start, with the state's absences applied."""
        as_of = self.state.as_of
        models = {as_of: self.model}
        models |= {max(start, as_of): model for start, model in sorted(self.later_models.items())}
        known = (*self.state.present, *self.state.agents)
        returns = {agent.until for agent in known if agent.until and agent.until > as_of}
        phases: list[tuple[datetime, Model]] = []
        for start in sorted({*models, *returns}):
            if (start - as_of).total_seconds() > self.horizon:
                break
            model = models[max(since for since in models if since <= start)]
            model = _staffed(model, [a for a in known if a.until is None or a.until > start])
            if not phases or model != phases[-1][1]:
                _require_same_graph(self.model, model)
                phases.append((start, model))
        return phases


def _staffed(model: Model, availability: Sequence[Availability]) -> Model:
    if not availability:
        return model
    counts = {entry.id: entry.count if entry.available else 0 for entry in availability}

    def present(agent: Agent) -> Agent:
        count = counts.get(agent.id)
        return agent if count is None else agent.model_copy(update={"count": count})

    agents = tuple(map(present, model.agents))
    return model if agents == model.agents else model.replace(agents=agents)


def _require_same_graph(first: Model, later: Model) -> None:
    def graph(model: Model) -> object:
        links = {(edge.source, edge.target) for edge in model.edges}
        links |= {(name, timer.id) for timer in model.timers for name in timer.attached_to}
        return {(n.id, n.type) for n in model.nodes}, links

    if later is not first and graph(later) != graph(first):
        raise InvalidInput(
            "a model with other nodes or edges cannot take over mid-run; use it from the start"
        )
