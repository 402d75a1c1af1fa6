"""Builds the live state: places each open order in the model, from its events and an ERP's snapshot."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from math import inf
from typing import Any, cast

import polars as pl

from app.core.errors import InvalidInput, unknown
from app.core.fields import YEAR
from app.discovery.mining.report import presumption
from app.discovery.sequence import in_sequence
from app.discovery.state.batches import with_releases
from app.discovery.state.history import history_of
from app.discovery.state.inactivity import Clock, InactivityModel
from app.discovery.state.interruptions import with_interruptions
from app.discovery.state.replay import Place, Record, Replay, Replayer, Token
from app.discovery.state.slowness import SlownessModel
from app.process.caching import per_model
from app.process.graph import End, Exclusive, Parallel, Task, Timed
from app.process.log import INSTANT, Log, terms_in
from app.process.model import Model
from app.process.orders import Order, OrderTerms
from app.process.overrides import Context
from app.process.snapshot import Snapshot, SnapshotOrder
from app.process.state import OpenOrder, Position, State

_replayer, _inactivity, _slowness = per_model(Replayer), per_model(InactivityModel), per_model(SlownessModel)
_NEVER = 100 * YEAR
_DATES = {"earliest_at", "due_at", "lost_at"}
_TERMS = {"class": "order_class"} | {name: name for name in ("customer", "segment", "profit", *_DATES)}


def live_state(
    model: Model, log: Log, *, as_of: datetime, snapshot: Snapshot | None = None, timezone: str = "UTC"
) -> State:
    """Returns the state at `as_of`: the open orders, each placed in `model` by token replay of `log`.

    The snapshot says which orders are open; later events move them on, end them, and add new ones. Without
    one, which are open is inferred from their inactivity.
    """
    log, now = log.until(as_of), as_of.timestamp()
    records = _records(model, log.events, timezone)
    terms = {row["order_id"]: row for row in log.orders.iter_rows(named=True)}
    listed = {o.id: _filled_in(o, terms.get(o.id, {})) for o in (snapshot.orders if snapshot else ())}
    taken_at = snapshot.as_of.timestamp() if snapshot else -inf
    orders: list[Order] = [*listed.values(), *_unlisted(terms, records, listed, taken_at)]
    if stopped := set(log.stopped["order_id"]):
        orders = [order for order in orders if order.id not in stopped]

    kept: list[tuple[Order, Replay]] = []
    for order in orders:
        own = records.get(order.id, [])
        replay = _replay(model, order, own, taken_at)
        confirmed_open = order.id in listed and not any(_last_seen(record) > taken_at for record in own)
        if not confirmed_open and order.lost_at and order.lost_at < as_of:
            continue
        if confirmed_open or _closing(model, order, replay, own)[0] > now:
            kept.append((order, replay))

    earliest = min((token.since for _, replay in kept for token in replay.tokens.values()), default=now)
    if persists := any(node.persistence for node in model.nodes if isinstance(node, Timed)):
        earliest = min([earliest, *(order.released_at.timestamp() for order, _ in kept)])
    clock = Clock(model, now, earliest, timezone)
    agents = tuple(entry for entry in snapshot.agents if entry.id in model.agent) if snapshot else ()
    placed = [_open_order(model, order, replay, clock, as_of) for order, replay in kept]
    if persists:
        placed = [
            replace(e, slowness=_slowness(model).of(e, records.get(e.order.id, []), clock)) for e in placed
        ]
    unlogged = [
        order.id
        for order, _ in kept
        if _is_ahead_of_events(model, order, records.get(order.id, []), taken_at)
    ]
    return State(
        as_of,
        tuple(with_interruptions(model, [*with_releases(model, placed)], clock)),
        agents,
        timezone,
        tuple(_warnings(model, snapshot, [replay for _, replay in kept], placed)),
        inferred=snapshot is None,
        history=history_of(model, log, [order.id for order, _ in kept], unlogged, closing_times, timezone),
    )


def closing_times(model: Model, events: pl.DataFrame, timezone: str = "UTC") -> pl.DataFrame:
    """Returns each `order_id` with `closed_at`, from when its events make it count as closed.

    `finished` says whether it then has reached the end, as opposed to being abandoned.
    """
    rows = []
    for name, records in _records(model, events, timezone).items():
        order = Order.model_construct(id=name, released_at=_instant(_first_seen(records[0])))
        closed_at, finished = _closing(model, order, _replay(model, order, records, -inf), records)
        rows.append((name, round(closed_at * 1e6), finished))
    schema = pl.Schema({"order_id": pl.String(), "closed_at": pl.Int64(), "finished": pl.Boolean()})
    return pl.DataFrame(rows, schema, orient="row").cast({"closed_at": INSTANT})


def _records(model: Model, events: pl.DataFrame, timezone: str) -> dict[str, list[Record]]:
    table = in_sequence(events, model.dated_activities, model.endings, timezone).select(
        "order_id", "activity", "agent", pl.col("started_at", "completed_at").dt.epoch("us") / 1e6
    )
    records: dict[str, list[Record]] = {}
    for order, *fields in table.iter_rows():
        records.setdefault(order, []).append(Record(*fields))
    return records


def _first_seen(record: Record) -> float:
    return (record.completed_at or 0.0) if record.started_at is None else record.started_at


def _last_seen(record: Record) -> float:
    return (record.started_at or 0.0) if record.completed_at is None else record.completed_at


def _instant(seconds: float) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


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


def _unlisted(
    terms: Mapping[str, Mapping[str, Any]],
    records: dict[str, list[Record]],
    listed: dict[str, SnapshotOrder],
    taken_at: float,
) -> list[Order]:
    """The orders that began after the snapshot, by release."""
    orders = []
    for name in records.keys() - listed.keys():
        if (first := _first_seen(records[name][0])) > taken_at:
            known = terms_in(terms.get(name, {}))
            begun = _instant(first)
            known["released_at"] = min(begun, known.get("released_at", begun), known.get("lost_at", begun))
            orders.append(Order(id=name, **known))
    return sorted(orders, key=lambda order: (order.released_at, order.id))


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
    earlier = [record for record in records if _first_seen(record) <= taken_at]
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
    inactivity = _inactivity(model)
    last_seen = max(map(_last_seen, records), default=order.released_at.timestamp())
    if records and records[-1].activity in model.endings.cancelling:
        return last_seen, False
    if model.endings.finishing:
        is_done = records and records[-1].activity in model.endings.finishing and records[-1].completed_at
        return (last_seen, True) if is_done else (last_seen + _NEVER, False)
    ends_at = last_seen
    for place, token in replay.tokens.items():
        context = _context(order, token, model, replay)
        # Effects would make every order a case of its own, and the search for its closing time is costly.
        context = context._replace(features=context.features.only(model.condition_attributes))
        ways = inactivity.ways(place[1], context, replay.visits, through_merges=True)
        ends_at = max(
            ends_at, token.since + inactivity.closing_inactivity(ways) if token.running_since is None else inf
        )
    return min(ends_at, last_seen + inactivity.abandoned_after), ends_at < inf


def _open_order(model: Model, order: Order, replay: Replay, clock: Clock, as_of: datetime) -> OpenOrder:
    terms = Order.model_construct(**{name: getattr(order, name) for name in Order.model_fields})
    if order.released_at > as_of and not replay.visits:
        return OpenOrder(terms)
    positions = []
    for (source, target), token in sorted(_settle(model, replay).items()):
        since = min(_instant(token.since), as_of)
        timers = _timers(model, replay, source, target if token.running_since is None else source, as_of)
        if token.running_since is not None:
            replay.visits[source] -= 1
            started_at = _instant(token.running_since) if token.running_since < inf else None
            positions.append(
                Position({source: 1.0}, since, token.after, token.agent, started_at, timers=timers)
            )
        elif isinstance(model.node[target], Parallel):
            replay.visits[target] += 1
        else:
            ways = _inactivity(model).ways(target, _context(order, token, model, replay), replay.visits)
            chances = _inactivity(model).chances(ways, token.since, clock)
            replay.visits[target] += isinstance(model.node[target], Exclusive)
            may_queue = any(isinstance(model.node[name], Task) for name in chances)
            positions.append(
                Position(chances, since, token.after, None if may_queue else token.agent, timers=timers)
            )
    return OpenOrder(terms, tuple(positions), +replay.visits)


def _timers(
    model: Model, replay: Replay, source: str, node: str, as_of: datetime
) -> dict[str, datetime | None]:
    """The timers of a branch at `node` that did not start on its coming there from `source`."""
    timers: dict[str, datetime | None] = {}
    for timer in model.timers:
        if timer.id in replay.timers and node in timer.attached_to:
            started_at = replay.timers[timer.id]
            if started_at is None:
                timers[timer.id] = None
            elif source in timer.attached_to:
                timers[timer.id] = min(_instant(started_at), as_of)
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


def _warnings(
    model: Model, snapshot: Snapshot | None, replays: list[Replay], placed: list[OpenOrder]
) -> Iterator[str]:
    yield from model.doubts
    if snapshot is None:
        if not model.endings.finishing:
            yield "There is no snapshot, so which orders are open is inferred from their events."
        if model.presumed_closed:
            yield presumption(model)
    elif unmodelled := sorted(entry.id for entry in snapshot.agents if entry.id not in model.agent):
        yield f"The snapshot lists agents that the model lacks, such as {unmodelled[0]!r}; they are left out."
    if misfits := sum(replay.misfits > 0 for replay in replays):
        yield (
            f"{misfits} of {len(replays)} open orders took a path that the model lacks; "
            "each is placed by its latest events."
        )
    ends = {node.id for node in model.nodes if isinstance(node, End)}
    if done := [
        e.order.id for e in placed if e.positions and all(ends >= p.chances.keys() for p in e.positions)
    ]:
        yield (
            f"{len(done)} open orders, such as {done[0]!r}, have no step left in the model, "
            "so they are taken to finish at once."
        )
    if activities := sorted({activity for replay in replays for activity in replay.unknown_activities}):
        yield f"{len(activities)} activities of open orders are not in the model, such as {activities[0]!r}."
