"""States setups for the solvers: numbers for the families, and the time to set up for each.

Each member of a group that has setups is an agent of its own in the problem, so that a plan says who of them
does what, and every setup follows from an agent's sequence.
"""

import numpy as np

from app.core.compilation import NONE, Floats
from app.process.features import features_of
from app.process.graph import Timed
from app.process.model import Model
from app.process.orders import Order
from app.process.state import State

MOST_MEMBERS = 20
"""A larger group stays one agent, and is planned with the longest setup before each task."""


class Setups:
    """The families of a state's orders and agents, and the changeovers that the problem's modes point to."""

    def __init__(self, model: Model, state: State) -> None:
        self._model = model
        self.agents = {name for task in model.tasks if task.setup for name in task.agents}
        """Those who have any."""
        names = [family for own in state.setups.values() for family in own]
        unlike = {setup: task for task, setup in model.setups.items()}.values()
        names += filter(None, (self._family(entry.order, task) for task in unlike for entry in state.orders))
        self._names = list(dict.fromkeys(names))
        self.numbers = {name: number for number, name in enumerate(self._names)}
        self._changeovers: list[Floats] = []
        self._found: dict[tuple[str, int, float], tuple[float, int]] = {}

    def family_of(self, order: Order, node: Timed) -> int:
        """`NONE` if the order needs no setup there."""
        family = self._family(order, node.id) if node.id in self._model.setups else None
        return NONE if family is None else self.numbers[family]

    def _family(self, order: Order, task: str) -> str | None:
        """An order whose family a simulation would draw is taken to have one of its own."""
        setup, arrivals = self._model.setups[task], self._model.arrivals
        is_drawn = arrivals and setup.attribute in arrivals.attribute_names
        return setup.family_of(features_of(order)) or (f"\0{order.id}" if is_drawn else None)

    def times(self, task: str, family: int, pace: float) -> tuple[float, int]:
        """A mode's `setup` and `first_changeover`, for an agent who does `pace` seconds of work a second."""
        if (key := (task, family, pace)) not in self._found:
            setup, name, first = self._model.setups[task], self._names[family], NONE
            if any(change.source for change in setup.changeovers):
                first = len(self._changeovers) * len(self._names)
                self._changeovers.append(np.array([setup.seconds(s, name) for s in self._names]) / pace)
            self._found[key] = setup.seconds(None, name) / pace, first
        return self._found[key]

    def changeovers(self) -> Floats:
        """For each mode that has a `first_changeover`, from there on, its setup time after each family."""
        return np.concatenate([np.empty(0), *self._changeovers])
