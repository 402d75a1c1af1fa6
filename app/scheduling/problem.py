"""The scheduling problem that every solver is given: a flexible job shop with calendars, as flat arrays.

Times are whole seconds after the state's instant. Names are indexes, and `NONE` stands for no name.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from math import inf
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from app.core.compilation import NONE, Floats, Ints, Row, Rows, compiled, record, shared
from app.core.fields import Document, Seconds
from app.process.profit import TERM_FIELDS, profit_at
from app.process.timetable import ALWAYS, advance, shift_at


class Disruption(Document):
    """How far a plan may disturb work that is under way."""

    max_preemptions: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    """How many tasks under way it may interrupt. By default every one that is `preemptible`."""
    preemption_penalty: Annotated[float, Field(ge=0, le=1e15)] = 0
    """The profit that an interruption must gain to be worth making."""
    resumption_time: Seconds = 0
    """Work added to a task that is taken up again."""
    reassign: bool = True
    """Whether a task that one agent has begun may be finished by another."""


ORDER = record(
    **TERM_FIELDS,
    ready_at=float,
    deadline=float,  # it is done by then, or given up
    urgency=float,  # what a second of lead time costs, where the profit curve does not say
    lateness=float,  # and how many times as much more a second after the due date costs
    late_cost=float,  # what it costs to be late at all, where no profit depends on the plan
    forfeit=float,  # its worth if it is given up
    first_step=int,
    step_count=int,
)
STEP = record(
    order=int,
    first_mode=int,
    mode_count=int,
    first_predecessor=int,
    predecessor_count=int,
    last=bool,  # nothing waits for it
    running=int,  # for work under way, the mode in which it carries on; the other modes interrupt it
    seat=int,  # and where
)
"""One visit of an order to a task or a delay. It is listed after the steps that it waits for."""
MODE = record(
    agent=int,
    calendar=int,
    work=float,
    overtime=bool,
    family=int,  # for which the agent, who then has one seat, must first be set up; or `NONE`
    setup=float,  # the work that this adds
    first_changeover=int,  # unless this is `NONE`, `changeovers` has that work by the family before
)
"""One way to do a step: seconds of the calendar's working time. A delay has no agent. Quickest first.

With `overtime` the calendar only says when the work may start. A task of no length still needs its agent on
shift and between two pieces of work.
"""
AGENT = record(first_seat=int, seat_count=int)
SEAT = record(opens_at=float, closes_at=float, family=int)
"""One of a group of identical agents, with the family that they are set up for at the outset."""


class ProblemData(NamedTuple):
    """The arrays and limits of a problem, in the form that compiled code reads."""

    orders: Rows
    steps: Rows
    predecessors: Ints
    modes: Rows
    agents: Rows
    seats: Rows
    under_way: Ints  # the steps that have a `running` mode
    spans: Rows
    bounds: Ints
    most_preemptions: int
    preemption_penalty: float
    changeovers: Floats


@dataclass(frozen=True)
class Problem:
    """A scheduling problem: maximise the orders' worth, less the penalty for preemptions.

    Worth is profit less charges for lead time and lateness (see `worth_at`). `shop` holds the numbers, and
    `orders`, `nodes` and `agents` the names behind their indexes.
    """

    shop: ProblemData
    as_of: datetime
    horizon: float
    orders: list[str]
    nodes: list[str]
    """By step."""
    agents: list[str]
    reserves: dict[str, float]
    """By agent, the share of time kept free for work off the likely routes."""
    relaxation: "Problem | None" = None
    """Set if times had to be rounded: the same with each rounded in the plan's favour, for bounds."""

    def instant(self, seconds: float) -> datetime:
        return self.as_of + timedelta(seconds=seconds)

    def steps_of(self, order: int) -> range:
        first, count = self.shop.orders[["first_step", "step_count"]][order].item()
        return range(first, first + count)

    def before(self, step: int) -> list[int]:
        row = self.shop.steps[step]
        return list(map(int, self.shop.predecessors[row["first_predecessor"] :][: row["predecessor_count"]]))

    @cached_property
    def size(self) -> int:
        """The ways to do a step, over all steps, and the pairs of steps that may have a setup between."""
        steps, modes = self.shop.steps, self.shop.modes
        uses = np.zeros(len(modes) + 1)
        np.add.at(uses, steps["first_mode"], 1)
        np.add.at(uses, steps["first_mode"] + steps["mode_count"], -1)
        set_up = modes["family"] != NONE
        by_agent = np.bincount(modes["agent"][set_up], uses.cumsum()[:-1][set_up])
        return int(steps["mode_count"].sum() + (by_agent**2).sum())

    @property
    def has_setups(self) -> bool:
        return bool((self.shop.modes["family"] != NONE).any())

    def setup_of(self, mode: int, after: int) -> float:
        """The work that a mode needs first, `after` this family."""
        return setup_time(self.shop.changeovers, self.shop.modes[mode], after)

    def modes_of(self, step: int) -> list[int]:
        """Every way to do a step. Carrying on, if it is under way, comes first."""
        first, count, running = self.shop.steps[["first_mode", "mode_count", "running"]][step].item()
        return [running] * (running != NONE) + list(range(first, first + count))

    def end_of(self, mode: int, start: float) -> float:
        return ends_at(self.shop.spans, self.shop.bounds, self.shop.modes[mode], float(start))

    def times_of(self, mode: int, ready: Floats, setup: float = 0) -> tuple[Floats, Floats]:
        """When work that is ready at each of these times would begin and end."""
        return _times(self.shop.spans, self.shop.bounds, self.shop.modes[mode], ready, float(setup))

    @cached_property
    def earliest(self) -> tuple[Floats, Floats]:
        """When each step could start and end if its order had the agents to itself."""
        return _earliest(self.shop)

    @cached_property
    def ceilings(self) -> tuple[Floats, Floats]:
        """The most that each order could earn, and be worth, if it had the agents to itself."""
        return _ceilings(self.shop, self.earliest[1])

    @cached_property
    def sooner_is_better(self) -> bool:
        """No order gains by waiting, so some best plan starts everything as soon as it can."""
        return profits_fall(self.shop.orders)

    @cached_property
    def grain(self) -> int:
        """The longest time step that loses no plan worth having."""
        if not self.sooner_is_better:
            return 1
        data = self.shop
        times = [data.modes["work"], data.orders["ready_at"], data.spans["start"], data.spans["end"]]
        times += [data.modes["setup"], data.changeovers]
        every = np.concatenate([*times, data.seats["opens_at"], data.seats["closes_at"]])
        return int(np.gcd.reduce(every[(every > 0) & (every < inf)].astype(int), initial=0)) or 1


def profits_fall(orders: Rows) -> bool:
    """No order's profit ever rises with time."""
    early, due, late, final = (orders[f"{corner}_profit"] for corner in ("early", "due", "late", "final"))
    return bool(np.all((early >= due) & (due >= late) & (late >= final)))


@shared
def begins_at(spans: Rows, bounds: Ints, mode: Row, ready: float) -> float:
    if mode.work == 0 and mode.agent == NONE:
        return ready
    return max(ready, shift_at(spans, bounds, mode.calendar, ready)[0])


@shared
def ends_at(spans: Rows, bounds: Ints, mode: Row, ready: float) -> float:
    return ends_with_setup(spans, bounds, mode, ready, 0.0)


@shared
def ends_with_setup(spans: Rows, bounds: Ints, mode: Row, ready: float, setup: float) -> float:
    if mode.calendar == ALWAYS or mode.overtime or mode.work + setup == 0:
        return float(begins_at(spans, bounds, mode, ready) + setup + mode.work)
    return advance(spans, bounds, mode.calendar, ready, setup + mode.work)


@shared
def setup_time(changeovers: Floats, mode: Row, after: int) -> float:
    if mode.family == NONE or mode.family == after:
        return 0.0
    is_listed = mode.first_changeover != NONE and after != NONE
    return float(changeovers[mode.first_changeover + after] if is_listed else mode.setup)


@shared
def worth_at(order: Row, done_at: float) -> float:
    """The order's term of the objective: its profit, less charges for lead time and for being late."""
    delay = done_at + order.lateness * max(done_at - order.due_at, 0.0)
    return float(
        profit_at(order, done_at) - order.urgency * delay - order.late_cost * (done_at > order.due_at)
    )


@compiled
def price(orders: Rows, done_at: Floats) -> tuple[Floats, Floats]:
    """Each order's profit and worth. One that is given up is done at infinity."""
    profits, worths = np.empty(len(orders)), np.empty(len(orders))
    for index in range(len(orders)):
        order, served = orders[index], done_at[index] < inf
        profits[index] = profit_at(order, done_at[index]) if served else order.lost_profit
        worths[index] = worth_at(order, done_at[index]) if served else order.forfeit
    return profits, worths


@compiled
def _times(spans: Rows, bounds: Ints, mode: Row, ready: Floats, setup: float) -> tuple[Floats, Floats]:
    starts, ends = np.empty(len(ready)), np.empty(len(ready))
    for index in range(len(ready)):
        starts[index] = begins_at(spans, bounds, mode, ready[index])
        ends[index] = ends_with_setup(spans, bounds, mode, ready[index], setup)
    return starts, ends


@compiled
def _earliest(data: ProblemData) -> tuple[Floats, Floats]:
    starts, ends = np.empty(len(data.steps)), np.empty(len(data.steps))
    for index in range(len(data.steps)):
        step = data.steps[index]
        start, end = data.orders[step.order].ready_at, inf
        for link in range(step.first_predecessor, step.first_predecessor + step.predecessor_count):
            start = max(start, ends[data.predecessors[link]])
        for offset in range(-(step.running != NONE), step.mode_count):
            mode = data.modes[step.running if offset < 0 else step.first_mode + offset]
            if start + mode.work < end:
                end = min(end, ends_at(data.spans, data.bounds, mode, start))
        starts[index], ends[index] = start, end
    return starts, ends


@compiled
def _ceilings(data: ProblemData, ends: Floats) -> tuple[Floats, Floats]:
    profits, worths = np.empty(len(data.orders)), np.empty(len(data.orders))
    for index in range(len(data.orders)):
        order = data.orders[index]
        soonest = order.ready_at
        for step in range(order.first_step, order.first_step + order.step_count):
            soonest = max(soonest, ends[step])
        profits[index], worths[index] = order.lost_profit, order.forfeit
        due = np.floor(order.due_at)
        for corner in (soonest, np.floor(order.earliest_at), due, due + 1, order.deadline):
            if soonest <= corner <= order.deadline:
                profits[index] = max(profits[index], profit_at(order, corner))
                worths[index] = max(worths[index], worth_at(order, corner))
    return profits, worths
