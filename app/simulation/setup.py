"""Converts a scenario into the tables and the initial state that both engines run."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import accumulate, chain
from math import inf, nan, sqrt

import numpy as np

from app.core.compilation import NONE, Floats, Ints, Rows
from app.core.memo import Memo, Same
from app.core.random_numbers import key_of
from app.process.caching import ModelKey
from app.process.graph import Task
from app.process.model import Model
from app.process.orders import Order
from app.process.profit import TERM_FIELDS, seconds_after, terms_of
from app.process.state import OpenOrder, Position, State
from app.process.stock.shortages import Shortages
from app.process.timetable import Timetable
from app.simulation import tables as t
from app.simulation.feature_table import FeatureTable
from app.simulation.flatten import FlatModel, flatten
from app.simulation.priorities import sort_keys
from app.simulation.profiles import Given, Profile, Profiler, shares
from app.simulation.scenario import DEFERRAL, Assignment, Scenario
from app.simulation.setup_rules import family_key
from app.simulation.stock_table import mark_shortages, with_shortages


@dataclass(frozen=True)
class Setup:
    """A scenario as arrays: the model's `tables`, and the initial state in `opening`.

    `nodes`, `agents`, `orders` and `profiles` give the names behind the indexes in any result.
    """

    scenario: Scenario
    tables: t.Tables
    opening: t.InitialState
    nodes: list[str]
    agents: list[str]
    orders: list[str]
    profiles: list[Profile]
    most_branches: int
    joined: dict[int, Order] = field(default_factory=dict)
    """By serial, the orders that a steered run was given along the way."""
    features: FeatureTable = field(default_factory=FeatureTable)
    shortages: Shortages | None = None

    def instant(self, seconds: float) -> datetime:
        return self.scenario.state.as_of + timedelta(seconds=seconds)

    def order_id(self, serial: int) -> str:
        if serial in self.joined:
            return self.joined[serial].id
        known = len(self.orders)
        return self.orders[serial] if serial < known else f"arrival-{serial - known + 1}"


@lru_cache(maxsize=16)
def _flatten(models: tuple[ModelKey, ...], profiles: tuple[Profile, ...]) -> FlatModel:
    return flatten([same.model for same in models], profiles)


_timetables = Memo[tuple[Rows, Ints]](4)


def set_up(scenario: Scenario) -> Setup:
    """Converts a scenario into the `Setup` that `replicate`, `Kernel` and `Run` take."""
    starts, models = zip(*scenario.phases(), strict=True)
    profiler = Profiler(models)
    orders = [open_order.order for open_order in scenario.state.orders]
    drawn = {serial: profiler.given(orders[serial]) for serial in _lacking_terms(scenario, models[0])}
    likely = {own: _likely_profiles(own, models[0], profiler) for own in dict.fromkeys(drawn.values())}
    flat = _flatten(tuple(map(ModelKey, models)), profiler.all(chain(orders, *likely.values())))
    opening, features = _initial_state(scenario, models[0], flat, profiler, drawn, likely), FeatureTable()
    if asked := _asked(models):
        own = [features.add_order(order, models[0], asked) for order in orders]
        opening.orders[["given", "first_example", "example_count"]] = own
    spans, bounds = _calendars(scenario, flat, opening)
    planned_agent, planned_start = _plan(scenario, flat)
    tables = flat.tables._replace(
        **_phases(scenario, flat, starts, models, orders, features),
        features=features.array(flat.columns),
        spans=spans,
        bounds=bounds,
        planned_agent=planned_agent,
        planned_start=planned_start,
    )
    tables = with_shortages(tables, shortages := mark_shortages(scenario, models[0], opening))
    branches = max([flat.most_branches, *(len(order.positions) for order in scenario.state.orders)])
    names = list(flat.nodes), list(flat.agents), [order.id for order in orders]
    return Setup(
        scenario,
        tables,
        opening,
        *names,
        list(flat.profiles),
        branches,
        features=features,
        shortages=shortages,
    )


def with_phases(setup: Setup, models: Sequence[Model], profiles: Sequence[Profile]) -> Setup:
    """The setup with a phase for each of `models`, which the caller switches to itself.

    Indexes go by first mention, as always.
    """
    scenario, flat = setup.scenario, flatten(models, profiles)
    orders = [open_order.order for open_order in scenario.state.orders]
    spans, bounds = _calendars(scenario, flat, setup.opening)
    tables = flat.tables._replace(
        **_phases(scenario, flat, [scenario.state.as_of] * len(models), models, orders, setup.features),
        features=setup.features.array(flat.columns),
        spans=spans,
        bounds=bounds,
        planned_agent=setup.tables.planned_agent,
        planned_start=setup.tables.planned_start,
    )
    tables = with_shortages(tables, setup.shortages)
    return replace(setup, tables=tables, agents=list(flat.agents), profiles=list(profiles))


def _asked(models: Sequence[Model]) -> frozenset[str]:
    return frozenset[str]().union(*(model.attribute_names for model in models))


def _phases(
    scenario: Scenario,
    flat: FlatModel,
    starts: Sequence[datetime],
    models: Sequence[Model],
    orders: list[Order],
    features: FeatureTable,
) -> dict[str, Rows]:
    """The tables `phases` and `weights`."""
    phases, weights = flat.tables.phases.copy(), flat.tables.weights
    phases["until"] = [*(seconds_after(scenario.state.as_of, start) for start in starts[1:]), inf]
    for phase, model in zip(phases, models, strict=True):
        phase["first_example"], phase["example_count"] = features.add_examples(model, _asked(models))
        keys = sort_keys(model, orders, flat.columns)
        phase["first_key"], phase["tie_breaks"] = len(weights), len(keys) - 1
        weights = np.concatenate([weights, keys], dtype=t.WEIGHTS) if len(weights) else keys
        overtakes = keys[0]["has_others"] or keys[0]["per_profit"] or scenario.plan
        phase["interrupts"] = bool(overtakes) and any(task.preemptible for task in model.tasks)
    return {"phases": phases, "weights": weights}


def _seats(state: State, flat: FlatModel) -> Rows:
    """What each member of each agent is set up for."""
    tables = flat.tables
    most = max(tables.agents["seats"].max(initial=0), tables.levels["seats"].max(initial=0))
    width = min(most, t.MOST_SETUPS) if (tables.nodes["family"] != NONE).any() else 0
    seats = np.zeros((len(flat.agents), width), t.SEAT)
    seats["used_at"] = -inf
    for name, families in state.setups.items() if width else ():
        if name in flat.agents:
            newest = families[::-1][:width]
            known = [(family_key(family), -1 - age, False) for age, family in enumerate(newest)]
            seats[flat.agents[name], : len(known)] = known
    return seats


def _calendars(scenario: Scenario, flat: FlatModel, opening: t.InitialState) -> tuple[Rows, Ints]:
    state = scenario.state
    first = min(opening.places["since"].min(initial=0), opening.places["started_at"].min(initial=0))
    period = state.as_of.timestamp(), float(first), scenario.horizon, state.timezone

    def expanded() -> tuple[Rows, Ints]:
        timetable = Timetable(*period)
        for calendar in flat.calendars:
            timetable.add(calendar)
        return timetable.arrays()

    return _timetables.get((Same(flat), period), expanded)


def agent_indexes(agents: Collection[str]) -> dict[str | None, int]:
    """By an assignment's agent. The engines look `ANYBODY` up from the end, which takes two agents."""
    indexes: dict[str | None, int] = {name: index for index, name in enumerate(agents)}
    return indexes | {None: t.ANYBODY if len(agents) > 1 else 0}


def planned_turn(as_of: datetime, assignment: Assignment) -> float:
    """An entry of `planned_start`, which is taken off the priority that planned work has."""
    is_deferred = assignment.start_at - as_of > DEFERRAL / 2
    return seconds_after(as_of, assignment.start_at) + 2 * t.PLANNED * is_deferred


def _plan(scenario: Scenario, flat: FlatModel) -> tuple[Ints, Floats]:
    serials = {entry.order.id: serial for serial, entry in enumerate(scenario.state.orders)}
    shape = (len(serials) if scenario.plan else 0, len(flat.nodes))
    agents, starts = np.full(shape, NONE), np.zeros(shape)
    indexes = agent_indexes(flat.agents)
    for (order, task), assignment in scenario.plan.items():
        if order in serials and task in flat.nodes and assignment.agent in indexes:
            agents[serials[order], flat.nodes[task]] = indexes[assignment.agent]
            starts[serials[order], flat.nodes[task]] = planned_turn(scenario.state.as_of, assignment)
    return agents, starts


def _lacking_terms(scenario: Scenario, model: Model) -> list[int]:
    """The serials of the orders whose missing terms are drawn like arrivals'."""
    quoted, arrivals = scenario.quoted_orders, model.arrivals if scenario.draws_terms else None
    mixes = {"order_class": "classes", "segment": "segments", "customer": "customers"}
    mixes |= {"due_at": "due_after", "profit": "value"}
    terms = [term for term, mix in mixes.items() if arrivals and getattr(arrivals, mix)]
    return [
        serial
        for serial, entry in enumerate(scenario.state.orders)
        if entry.order.id in quoted or (terms and any(getattr(entry.order, term) is None for term in terms))
    ]


def _likely_profiles(given: Given, model: Model, profiler: Profiler) -> dict[Profile, float]:
    """The profiles of arrivals, overwritten with what an order says of itself."""
    arriving = profiler.all([])
    likely: dict[Profile, float] = {}
    for profile, share in zip(arriving, shares(model, arriving), strict=True):
        own = Profile(
            *(mine if is_said else drawn for (is_said, mine), drawn in zip(given, profile, strict=True))
        )
        likely[own] = likely.get(own, 0) + share
    return likely


def _initial_state(
    scenario: Scenario,
    model: Model,
    flat: FlatModel,
    profiler: Profiler,
    drawn: dict[int, Given],
    likely: dict[Given, dict[Profile, float]],
) -> t.InitialState:
    state, watch = scenario.state, set(scenario.watch)
    orders = np.zeros(len(state.orders), t.ORDER)
    known = orders[
        [*TERM_FIELDS, "leaves_at", "serial", "key", "profile", "watched", "slowness", "slowness_std"]
    ]
    visits = np.zeros((len(orders), len(flat.nodes)), int)
    for serial, entry in enumerate(state.orders):
        order, terms = entry.order, terms_of(entry.order, state.as_of)
        profile = flat.profiles[profiler.of(order)]
        slowness = entry.slowness[0], sqrt(entry.slowness[1])
        known[serial] = (*terms, terms[3], serial, key_of(order.id), profile, order.id in watch, *slowness)
        for node, times in entry.visits.items():
            visits[serial, flat.nodes[node]] = times
    mixes, probes = {given: mix for mix, given in enumerate(likely)}, set(scenario.probes)
    serials, quoted = np.array(list(drawn), int), scenario.quoted_orders
    own = [state.orders[serial].order for serial in drawn]
    orders["profile"][serials], orders["mix"][serials] = NONE, [mixes[given] for given in drawn.values()]
    orders["due_at"][serials[[order.due_at is None and order.lost_at is None for order in own]]] = nan
    orders["due_profit"][serials[[order.profit is None for order in own]]] = nan
    orders["leaves_at"][serials[[order.id in quoted for order in own]]] = inf
    orders["is_probe"] = [entry.order.id in probes for entry in state.orders]
    milestones = flat.tables.nodes["milestone"][: len(flat.nodes)]
    orders["passed"] = (visits > 0) @ milestones
    unplaced = np.array([not entry.positions for entry in state.orders], bool)
    upcoming = np.flatnonzero(unplaced & (orders["released_at"] > 0))
    likely_profiles = np.zeros((max(len(likely), 1), len(flat.profiles)), t.PROFILE)
    for row, mix in zip(likely_profiles, likely.values(), strict=False):
        row["cumulative_share"] = list(accumulate(mix.get(profile, 0) for profile in flat.profiles))
    return t.InitialState(
        orders,
        visits,
        *_places(scenario, model, flat),
        upcoming=upcoming[np.argsort(orders["released_at"][upcoming], kind="stable")],
        likely_profiles=likely_profiles,
        seats=_seats(state, flat),
        seed=scenario.seed,
        horizon=float(scenario.horizon),
        arrivals_until=float(
            scenario.horizon if scenario.arrivals_until is None else scenario.arrivals_until
        ),
    )


def _places(scenario: Scenario, model: Model, flat: FlatModel) -> tuple[Rows, Rows]:
    """Work under way comes first, the latest begun foremost: if seats are short, that is what goes on."""
    as_of = scenario.state.as_of

    def positions(entry: OpenOrder) -> Sequence[Position]:
        if entry.positions or entry.order.released_at > as_of:
            return entry.positions
        return [Position({model.start.id: 1}, entry.order.released_at)]

    branches = [(serial, p) for serial, entry in enumerate(scenario.state.orders) for p in positions(entry)]
    branches.sort(key=lambda b: (b[1].interrupted, -seconds_after(as_of, b[1].started_at, -inf)))
    if model.timers:  # they come last, as each runs only if a branch is placed under it
        branches += [(n, p) for n, entry in enumerate(scenario.state.orders) for p in _timers(entry, model)]
    busy = Counter(position.agent for _, position in branches if position.started_at)
    places, nodes, chances = [], list[int](), list[float]()
    for serial, position in branches:
        agent = _worker(position, model, busy) if position.started_at else position.agent
        places.append(
            (
                *(serial, len(nodes), min(seconds_after(as_of, position.since), 0)),
                *(flat.nodes.get(position.after or "", NONE), flat.agents.get(agent or "", NONE)),
                inf if position.started_at is None else min(seconds_after(as_of, position.started_at), 0),
                -1 if position.worked is None else position.worked,
                position.setup_time,
            )
        )
        nodes += map(flat.nodes.__getitem__, position.chances)
        chances += accumulate(position.chances.values())
        chances[-1] = 1
    options = np.empty(len(nodes), t.OPTION)
    options["node"], options["cumulative_chance"] = nodes, chances
    return np.array(places, t.PLACE), options


def _timers(entry: OpenOrder, model: Model) -> Iterator[Position]:
    """The timers that may be running for an open order, each as a position of its own."""
    for timer in model.timers:
        under = [p for p in entry.positions if not p.chances.keys().isdisjoint(timer.attached_to)]
        starts = [position.timers.get(timer.id, position.since) for position in under]
        if starts and None not in starts:
            yield Position({timer.id: 1}, min(filter(None, starts)), under[0].after)


def _worker(position: Position, model: Model, busy: Counter[str | None]) -> str | None:
    """Work begun by an agent whom the task does not list counts for the least busy one whom it does."""
    task = model.node[position.node]
    if not isinstance(task, Task) or position.agent in task.agents:
        return position.agent
    agent = max(task.agents, key=lambda name: model.agent[name].count - busy[name])
    busy[agent] += 1
    return agent
