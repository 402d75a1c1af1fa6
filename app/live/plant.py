"""A real-time simulation of a plant, which takes orders and conditions and reports like a real one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Annotated

import numpy as np
import simpy
from pydantic import Field

from app.analysis.question import Answer
from app.analysis.scenarios.builder import WhatIf, scenario_of
from app.analysis.scenarios.conditions import Condition, fault_of, from_availability, in_force, model_under
from app.core.compilation import Rows
from app.core.errors import InvalidInput
from app.core.fields import HOUR, YEAR, Document, Seconds
from app.process.log import Event
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.profit import seconds_after
from app.process.state import State
from app.process.timetable import on_tick
from app.simulation.simpy_engine.branch import LiveOrder
from app.simulation.simpy_engine.clock import At, Stage
from app.simulation.simpy_engine.steered import SteeredRun
from app.simulation.trace import order_of

Report = Order | Event | Condition

_STEP = 0.05
"""Wall-clock seconds between two chances to apply a message."""
_LONGEST_STEP = HOUR
"""In simulated time, so that a speed which the machine cannot reach does not delay messages."""


class ScriptedCondition(Document):
    after: Seconds
    """Counted from the start of the run."""
    condition: Condition


class PlantRequest(WhatIf):
    speed: Annotated[float, Field(ge=0.001, le=1e12)] = 1
    """Simulated seconds in a real one."""
    duration: Annotated[Seconds, Field(le=10 * YEAR)] = YEAR
    """In simulated time."""
    script: tuple[ScriptedCondition, ...] = ()
    """Conditions that come up by themselves. The plant reports these, but not `changes`."""
    order_prefix: Annotated[str, Field(max_length=100)] | None = None
    """For the ids of the orders that it draws. By default its start time, so that no two runs share an id."""


class QueueFigures(Document):
    task: str
    begun: int
    mean_wait_seconds: float | None
    """Of the work that was begun."""
    mean_length: float
    """Over time."""
    longest: int


class PlantSummary(Answer):
    seconds: float
    """How long it ran, in simulated time."""
    orders: int
    fulfilled: int
    lost: int
    profit: float
    queues: tuple[QueueFigures, ...]


class Plant:
    def __init__(self, model: Model, state: State, request: PlantRequest) -> None:
        self._request, self._start, self._timezone = request, state.as_of, state.timezone
        self._prefix = (
            f"{state.as_of:%y%m%d%H%M%S}-" if request.order_prefix is None else request.order_prefix
        )
        scenario = scenario_of(model, replace(state, agents=()), request)
        self._planned_models = {self._start: scenario.model, **scenario.later_models}
        self._conditions = list(from_availability(state.agents, self._start))
        self._reports: list[Report] = []
        self._taken_ids = {entry.order.id for entry in scenario.state.orders}
        self._env = simpy.RealtimeEnvironment(0.0, factor=1 / request.speed, strict=False)
        first = self._model_at(self._start, self._conditions)
        self._run = SteeredRun(replace(scenario, model=first, horizon=on_tick(request.duration)), self._env)
        self._run.on_arrival.append(self._report_arrival)
        for turn in (*scenario.later_models, *(entry.until for entry in state.agents)):
            self._review_at(turn)
        for index, cue in enumerate(request.script):
            try:
                for planned in self._planned_models.values():
                    cue.condition.dated(self._start).applied_to(planned, self._timezone)
            except InvalidInput as error:
                raise InvalidInput(f"script[{index}]: {error}") from None
            self._call_at(cue.after, partial(self.apply, cue.condition))

    @property
    def now(self) -> datetime:
        return self._run.setup.instant(self._env.now)

    def steps(self) -> Iterator[list[Report]]:
        """Runs the plant, and yields each step's reports, many times a second. Call `apply` between steps."""
        end = on_tick(self._request.duration)
        self._run.advance_to(0)
        self._env.sync()
        step = min(max(_STEP * self._request.speed, 0.01), _LONGEST_STEP)
        while True:
            events = [
                e.model_copy(update={"order_id": self._id(serial)}) for serial, e in self._run.new_events()
            ]
            reports, self._reports = [*self._reports, *events], []
            yield sorted(reports, key=instant_of)
            if self._env.now >= end:
                return
            self._run.advance_to(min(self._env.now + step, end))

    def apply(self, news: Condition | OrderTerms) -> None:
        """Applies a condition or an order now, on the plant's clock. A refused one changes nothing."""
        if isinstance(news, OrderTerms):
            self._release(news)
            return
        lasts = (news.until - news.at).total_seconds() if news.at and news.until else news.lasts
        until = news.until if lasts is None else None
        condition = news.model_copy(update={"at": None, "until": until, "lasts": lasts}).dated(self.now)
        if condition.is_over(self.now):
            raise InvalidInput("it is over by the plant's clock; say how long it `lasts`")
        condition.applied_to(self._planned_at(self.now), self._timezone)
        others = (known for known in self._conditions if known.subject() != condition.subject())
        conditions = [*others, condition]
        self._run.change_to(self._model_at(self.now, conditions))
        self._conditions = conditions
        self._reports.append(condition)
        self._review_at(condition.until)

    def _release(self, terms: OrderTerms) -> None:
        if terms.id in self._taken_ids:
            return
        terms = terms.in_zone(self._timezone)
        if terms.lost_at and terms.lost_at < self.now:
            raise InvalidInput("its lost_at has passed on the plant's clock")
        name = terms.id or f"{self._prefix}told-{len(self._taken_ids) + 1}"
        self._taken_ids.add(name)
        self._run.release(Order(**dict(terms) | {"id": name, "released_at": self.now}))

    def _planned_at(self, instant: datetime) -> Model:
        return self._planned_models[max(start for start in self._planned_models if start <= instant)]

    def _model_at(self, instant: datetime, conditions: list[Condition]) -> Model:
        model = self._planned_at(instant)  # an agent may come with one of the changes, and leave again
        fitting = (one for one in conditions if fault_of(one, model, self._timezone) is None)
        return model_under(model, in_force(model, fitting, instant), self._timezone)

    def _review_at(self, instant: datetime | None) -> None:
        def review() -> None:
            # The engine's clock moves in ticks, and may stand a little before the instant.
            self._run.change_to(self._model_at(max(self.now, instant or self.now), self._conditions))

        self._call_at(seconds_after(self._start, instant), review)

    def _call_at(self, seconds: float, action: Callable[[], None]) -> None:
        At(self._env, seconds, Stage.CHANGE).callbacks.append(lambda _: action())

    def _id(self, serial: int) -> str:
        setup = self._run.setup
        is_drawn = serial >= len(setup.orders) and serial not in setup.joined
        return f"{self._prefix}{serial - len(setup.orders) + 1}" if is_drawn else setup.order_id(serial)

    def _report_arrival(self, order: LiveOrder) -> None:
        serial = int(order.row.serial)
        self._reports.append(
            order_of(self._run.setup, order.row, serial).model_copy(update={"id": self._id(serial)})
        )

    def finish(self) -> PlantSummary:
        """Ends the run where it stands."""
        trace, seconds, nodes = self._run.stop(), self._env.now, self._run.setup.nodes
        return PlantSummary(
            as_of=self._start,
            seed=self._request.seed,
            warnings=self._run.setup.scenario.state.warnings,
            seconds=seconds,
            **{name: trace.totals[name].item() for name in ("orders", "fulfilled", "lost", "profit")},
            queues=tuple(
                _queue(
                    task.name or task.id, trace.stays[trace.stays["node"] == nodes.index(task.id)], seconds
                )
                for task in self._run.model.tasks
            ),
        )


def instant_of(report: Report) -> datetime:
    if isinstance(report, Order):
        return report.released_at
    instant = (report.completed_at or report.started_at) if isinstance(report, Event) else report.at
    assert instant, "the plant dates all that it reports"
    return instant


def target_of(report: Report) -> str:
    """The name of the topic-rule target that receives this kind of report."""
    return "arrival" if isinstance(report, Order) else "event" if isinstance(report, Event) else report.type


def _queue(task: str, stays: Rows, seconds: float) -> QueueFigures:
    joined, left = np.maximum(stays["since"], 0), np.minimum(stays["started_at"], stays["ended_at"])
    visits = stays["order"] << 24 | stays["visit"]
    begun = np.unique(visits[np.isfinite(stays["started_at"])])
    joins = np.sort(joined)
    lengths = np.searchsorted(joins, joins, "right") - np.searchsorted(np.sort(left), joins, "right")
    return QueueFigures(
        task=task,
        begun=len(begun),
        mean_wait_seconds=(left - stays["since"])[np.isin(visits, begun)].sum() / len(begun)
        if len(begun)
        else None,
        mean_length=(left - joined).sum() / seconds if seconds else 0,
        longest=lengths.max(initial=0),
    )
