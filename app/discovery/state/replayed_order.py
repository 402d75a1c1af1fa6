"""One order after token replay. All but the last step of placing it holds at any instant, and is reused."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property, partial
from math import inf
from typing import Any, NamedTuple, cast

from app.core.cancellation import checkpoint
from app.core.errors import InvalidInput, unknown
from app.core.fields import YEAR
from app.discovery.state.chances import Whereabouts, chance_model_of
from app.discovery.state.clock import Clock
from app.discovery.state.inactivity import inactivity_of
from app.discovery.state.records import first_seen, instant_at, last_seen
from app.discovery.state.replay import Place, Record, Replay, Replayer, Token
from app.discovery.state.slowness import SlownessModel, StepsSoFar
from app.process.caching import per_model
from app.process.graph import Exclusive, Parallel, Task
from app.process.log import terms_in
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.overrides import Context
from app.process.snapshot import SnapshotOrder
from app.process.state import OpenOrder, Position

_replayer, _slowness = per_model(Replayer), per_model(SlownessModel)
_NEVER = 100 * YEAR
_DATES = {"earliest_at", "due_at", "lost_at"}
_TERMS = {"class": "order_class"} | {name: name for name in ("customer", "segment", "profit", *_DATES)}


class OrderData(NamedTuple):
    """All that an order's replay depends on, beside the model."""

    id: str
    listed: SnapshotOrder | None
    terms: Mapping[str, Any]
    """Its row of the order table."""
    records: list[Record]
    taken_at: float
    """The instant of the snapshot. It counts only if that tells the order's steps."""


class _Branch(NamedTuple):
    position: Position
    whereabouts: Whereabouts | None
    """Where it may be, unless the position's `chances` already tell."""


class ReplayedOrder:
    def __init__(self, model: Model, data: OrderData) -> None:
        self._model, self.data = model, data
        self._slowness = _slowness(model)
        self.order = _filled_in(data.listed, data.terms) if data.listed else _unlisted(data)
        self.replay = _replay(model, self.order, data.records, data.taken_at)
        self._seen_at = max(map(last_seen, data.records), default=-inf)
        self._steps: StepsSoFar | None = None

    def is_open_at(self, as_of: datetime, taken_at: float) -> bool:
        """A snapshot that was `taken_at` or after its last event, and lists it, settles that."""
        checkpoint()
        if self.data.listed and self._seen_at <= taken_at:
            return True
        return not (self.order.lost_at and self.order.lost_at < as_of) and self.closing[0] > as_of.timestamp()

    @cached_property
    def closing(self) -> tuple[float, bool]:
        """From when the order counts as closed, and whether as finished rather than abandoned."""
        return _closing(self._model, self.order, self.replay, self.data.records)

    @cached_property
    def dormant_from(self) -> float:
        """From when it will most likely never go on. Waiting for its earliest date does not count."""
        if not self.data.records or self.is_ahead_of_events:
            return inf
        since = max(self._seen_at, self.order.earliest_at.timestamp() if self.order.earliest_at else -inf)
        return since + self._model.dormant_after.get(self.data.records[-1].activity, inf)

    @cached_property
    def is_ahead_of_events(self) -> bool:
        return _is_ahead_of_events(self._model, self.order, self.data.records, self.data.taken_at)

    @cached_property
    def earliest(self) -> float:
        """The first instant that the clock must cover."""
        times = [token.since for token in self.replay.tokens.values()]
        if self._slowness.persists:
            times += [self.order.released_at.timestamp(), *map(first_seen, self.data.records[:1])]
        return min(times, default=inf)

    def branches_at(self, as_of: datetime) -> tuple[Sequence[_Branch], Mapping[str, int]]:
        """Its branches, and how often it entered each node before them."""
        checkpoint()
        return self._branches if self.replay.visits or self.order.released_at <= as_of else ((), {})

    def steps(self, clock: Clock) -> StepsSoFar:
        self._steps = self._steps or self._slowness.steps_of(self.terms, self.data.records, clock)
        return self._steps

    @cached_property
    def terms(self) -> Order:
        return Order.model_construct(**{name: getattr(self.order, name) for name in Order.model_fields})

    @cached_property
    def _branches(self) -> tuple[list[_Branch], Mapping[str, int]]:
        model, replay, branches = self._model, replace(self.replay, visits=self.replay.visits.copy()), []
        for (source, target), token in sorted(_settle(model, replay).items()):
            timers = _timers(model, replay, source, target if token.running_since is None else source)
            position = Position(
                {source: 1.0}, instant_at(token.since), token.after, token.agent, timers=timers
            )
            if token.running_since is not None:
                replay.visits[source] -= 1
                started_at = instant_at(token.running_since) if token.running_since < inf else None
                branches.append(_Branch(replace(position, started_at=started_at), None))
            elif isinstance(model.node[target], Parallel):
                replay.visits[target] += 1
            else:
                context = _context(self.order, token, model, replay)
                ways = inactivity_of(model).ways(target, context, replay.visits)
                replay.visits[target] += isinstance(model.node[target], Exclusive)
                branches.append(_Branch(position, chance_model_of(model).whereabouts(ways, token.since)))
        return branches, +replay.visits


def placed(model: Model, orders: Sequence[ReplayedOrder], clock: Clock, as_of: datetime) -> list[OpenOrder]:
    """Where the orders stand at `as_of`, given that they have had no further event."""
    if not orders:
        return []
    branches, visits = zip(*(order.branches_at(as_of) for order in orders), strict=True)
    tokens = [branch.whereabouts for own in branches for branch in own if branch.whereabouts]
    chances, tasks = chance_model_of(model).chances(tokens, clock), _task_ids(model)
    position = partial(_position, chances, tasks, as_of)
    positions, terms = [tuple(map(position, own)) for own in branches], [order.terms for order in orders]
    if not (slowness := _slowness(model)).persists:
        return list(map(OpenOrder, terms, positions, visits))
    steps = [order.steps(clock) for order in orders]
    return list(map(OpenOrder, terms, positions, visits, slowness.of(steps, positions, clock)))


def _position(
    inferred: Iterator[dict[str, float]], tasks: frozenset[str], as_of: datetime, branch: _Branch
) -> Position:
    """A branch with whereabouts takes the next of the `inferred` chances."""
    known, whereabouts = branch
    timers = known.timers and {name: at and min(at, as_of) for name, at in known.timers.items()}
    chances = next(inferred) if whereabouts else known.chances
    agent = known.agent if not whereabouts or tasks.isdisjoint(chances) else None
    return Position(
        chances, min(known.since, as_of), known.after, agent, known.started_at, None, False, timers
    )


@per_model
def _task_ids(model: Model) -> frozenset[str]:
    return frozenset(node.id for node in model.nodes if isinstance(node, Task))


def closing_of(model: Model, name: str, records: list[Record]) -> tuple[float, bool]:
    """The `closing` of an order that is known by its events alone."""
    order = Order.model_construct(id=name, released_at=instant_at(first_seen(records[0])))
    return _closing(model, order, _replay(model, order, records, -inf), records)


def _filled_in(order: SnapshotOrder, terms: Mapping[str, Any]) -> SnapshotOrder:
    """A term that a snapshot leaves out keeps its value. The dates go together, as they must be in order."""
    missing = {name for name, field in _TERMS.items() if terms.get(name) and getattr(order, field) is None}
    if (
        any(getattr(order, name) for name in _DATES)
        or (terms.get("lost_at") or order.released_at) < order.released_at
    ):
        missing -= _DATES
    missing |= {name for name in ("lines", "promised_at") if terms.get(name) and not getattr(order, name)}
    if not missing and not terms.get("attributes"):
        return order
    known = OrderTerms(**terms_in({name: terms.get(name) for name in (*missing, "attributes")}))
    return order.updated_by(known.updated_by(order))


def _unlisted(data: OrderData) -> Order:
    """An order that began after the snapshot."""
    known, begun = terms_in(data.terms), instant_at(first_seen(data.records[0]))
    known["released_at"] = min(begun, known.get("released_at", begun), known.get("lost_at", begun))
    return Order(id=data.id, **known)


def _replay(model: Model, order: Order, records: list[Record], taken_at: float) -> Replay:
    if isinstance(order, SnapshotOrder) and (order.done or order.active_tasks):
        records = _with_snapshot(model, order, records, taken_at)
    replay = _replayer(model).replay(order.released_at.timestamp(), records)
    for active in order.active_tasks if isinstance(order, SnapshotOrder) else ():
        for place, token in replay.tokens.items():
            task = model.node[place[0]]
            if (
                not active.started_at
                and token.running_since == taken_at
                and active.task in (task.id, task.name)
            ):
                replay.tokens[place] = token._replace(running_since=inf)
    return replay


def _is_ahead_of_events(model: Model, order: Order, records: list[Record], taken_at: float) -> bool:
    is_placed = model.predictor and isinstance(order, SnapshotOrder) and (order.done or order.active_tasks)
    return bool(is_placed) and _with_snapshot(model, cast(SnapshotOrder, order), records, taken_at) != records


def _with_snapshot(
    model: Model, order: SnapshotOrder, records: list[Record], taken_at: float
) -> list[Record]:
    """The events, and in their place among them what only the snapshot tells."""

    def task_of(activity: str) -> str:
        return activity if activity in model.node else names.get(activity, activity)

    names = {task.name: task.id for task in model.tasks if task.name}
    for name in (*order.done, *(active.task for active in order.active_tasks)):
        if not _replayer(model).knows(name) and name not in model.node:
            raise InvalidInput(
                f"order {order.id!r} of the snapshot: {unknown('task', name, names.values() or model.node)}"
            )
    earlier = [record for record in records if first_seen(record) <= taken_at]
    later = records[len(earlier) :]
    # When an unrecorded task ended is unknown: not before the last recorded, and as late as a delay allows.
    ended_at = min([taken_at, *(a.started_at.timestamp() for a in order.active_tasks if a.started_at)])
    recorded = Counter(task_of(record.activity) for record in earlier if record.completed_at is not None)
    for task in filter(_replayer(model).knows, map(task_of, order.done)):
        recorded[task] -= 1
        if recorded[task] < 0:
            earlier = [r for r in earlier if r.completed_at is not None or task_of(r.activity) != task]
            earlier.append(Record(task, None, None, ended_at))
    going_on = {task_of(r.activity) for r in records if r.completed_at is None or r.completed_at > taken_at}
    for active in order.active_tasks:
        if task_of(active.task) not in going_on and _replayer(model).knows(active.task):
            started_at = active.started_at.timestamp() if active.started_at else taken_at
            earlier.append(Record(active.task, active.agent, started_at, None))
    return earlier + later


def _context(order: Order, token: Token, model: Model, replay: Replay) -> Context:
    passed = frozenset(task for task in model.milestones if task in replay.visits)
    age = max(token.since - order.released_at.timestamp(), 0)
    return Context(
        token.agent, order.order_class, order.segment, token.after, 1, age, passed, model.features_for(order)
    )


def _closing(model: Model, order: Order, replay: Replay, records: Sequence[Record]) -> tuple[float, bool]:
    """From when the order counts as closed, and whether as finished rather than abandoned."""
    inactivity = inactivity_of(model)
    seen_at = max(map(last_seen, records), default=order.released_at.timestamp())
    if records and records[-1].activity in model.endings.cancelling:
        return seen_at, False
    if model.endings.finishing:
        is_done = records and records[-1].activity in model.endings.finishing and records[-1].completed_at
        return (seen_at, True) if is_done else (seen_at + _NEVER, False)
    ends_at = seen_at
    for place, token in replay.tokens.items():
        context = _context(order, token, model, replay)
        # Effects would make every order a case of its own, and the search for its closing time is costly.
        context = context._replace(features=context.features.only(model.condition_attributes))
        ways = inactivity.ways(place[1], context, replay.visits, through_merges=True)
        ends_at = max(
            ends_at, token.since + inactivity.closing_inactivity(ways) if token.running_since is None else inf
        )
    return min(ends_at, seen_at + inactivity.abandoned_after), ends_at < inf


def _timers(model: Model, replay: Replay, source: str, node: str) -> dict[str, datetime | None]:
    """The timers of a branch at `node` that did not start on its coming there from `source`."""
    timers: dict[str, datetime | None] = {}
    for timer in model.timers:
        if timer.id in replay.timers and node in timer.attached_to:
            started_at = replay.timers[timer.id]
            if started_at is None:
                timers[timer.id] = None
            elif source in timer.attached_to:
                timers[timer.id] = instant_at(started_at)
    return timers


def _settle(model: Model, replay: Replay) -> dict[Place, Token]:
    """Moves tokens through every gateway that leaves no choice. Those left before a merge wait there."""
    tokens = dict(replay.tokens)
    free = {place for place, token in tokens.items() if token.running_since is None}
    pending = list(free)
    while pending:
        place = pending.pop()
        node, edges = model.node[place[1]], model.edges_from[place[1]]
        needed = (
            [(e.source, node.id) for e in model.edges_into[node.id]]
            if isinstance(node, Parallel)
            else [place]
        )
        moves = isinstance(node, Parallel) or (isinstance(node, Exclusive) and len(edges) == 1)
        if moves and free.issuperset(needed):
            free.difference_update(needed)
            came = [tokens.pop(place) for place in needed]
            token = came[0] if len(came) == 1 else Token(max(token.since for token in came))
            replay.visits[node.id] += len(came)
            for edge in edges:
                tokens[node.id, edge.target] = token
                free.add((node.id, edge.target))
                pending.append((node.id, edge.target))
    return tokens
