"""Builds the live state: places each open order in the model, from its events and an ERP's snapshot."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from math import inf

import polars as pl

from app.discovery.mining.report import presumption
from app.discovery.state.batches import with_releases
from app.discovery.state.clock import Clock
from app.discovery.state.history import history_of
from app.discovery.state.interruptions import with_interruptions
from app.discovery.state.presence import presence_of
from app.discovery.state.records import first_seen, records_by_order
from app.discovery.state.replay import Replay
from app.discovery.state.replayed_order import OrderData, ReplayedOrder, closing_of, placed
from app.discovery.state.setups import with_setups
from app.process.graph import End
from app.process.log import INSTANT, Log
from app.process.model import Model
from app.process.snapshot import Snapshot
from app.process.state import OpenOrder, State

_Fingerprint = tuple[object, ...]


class StateBuilder:
    """Builds one state of a model after another, and replays only the orders whose data have changed.

    A state never depends on those built before it. Only the orders of the last one are remembered.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._known: dict[str, tuple[_Fingerprint, ReplayedOrder | None]] = {}
        self._has_finished: dict[tuple[str, int, str], bool] = {}

    def state(self, log: Log, as_of: datetime, snapshot: Snapshot | None, timezone: str) -> State:
        """As from `live_state`."""
        model, log, now = self._model, log.until(as_of), as_of.timestamp()
        taken_at = snapshot.as_of.timestamp() if snapshot else -inf
        replayed = self._replayed(log, snapshot, taken_at, timezone)
        listed = [each for each in replayed if each.data.listed]
        later = sorted(replayed[len(listed) :], key=lambda each: (each.order.released_at, each.order.id))
        kept = [each for each in (*listed, *later) if each.is_open_at(as_of, taken_at)]

        clock = Clock(model, now, min([now, *(each.earliest for each in kept)]), timezone)
        entries = placed(model, kept, clock, as_of)
        unlogged = [each.order.id for each in kept if each.is_ahead_of_events]
        history = history_of(
            model,
            log,
            [each.order.id for each in kept],
            unlogged,
            partial(self._finished_among, timezone=timezone),
            timezone,
        )
        dormant_from = {
            e.order.id: e.dormant_from for e in kept if model.dormant_after and e.dormant_from < now
        }
        state = State(
            as_of,
            tuple(with_interruptions(model, [*with_releases(model, entries)], clock)),
            tuple(entry for entry in snapshot.agents if entry.id in model.agent) if snapshot else (),
            timezone,
            tuple(_warnings(model, snapshot, [each.replay for each in kept], entries)),
            inferred=snapshot is None,
            present=tuple(presence_of(model, entries, clock, as_of)),
            history=replace(history, dormant_from=dormant_from),
        )
        return with_setups(model, state, log, snapshot)

    def _finished_among(self, events: pl.DataFrame, timezone: str) -> list[str]:
        keys = [(*each, timezone) for each in _digests(events.drop("attributes")).items()]
        before = self._has_finished
        new = [key[0] for key in keys if key not in before]
        closed = closing_times(self._model, events.filter(pl.col("order_id").is_in(new)), timezone)
        found = dict(closed["order_id", "finished"].iter_rows())
        self._has_finished = known = {key: before.get(key) or found.get(key[0], False) for key in keys}
        return [key[0] for key, finished in known.items() if finished]

    def _replayed(
        self, log: Log, snapshot: Snapshot | None, taken_at: float, timezone: str
    ) -> list[ReplayedOrder]:
        """The orders that may be open: those of the snapshot, then those that began after it."""
        listed = {order.id: order for order in (snapshot.orders if snapshot else ())}
        stopped = set(log.stopped["order_id"])
        # A newer snapshot that merely lists an order again leaves its replay as it is.
        bare = {name for name, order in listed.items() if not order.done and not order.active_tasks}
        events, terms = _digests(log.events.drop("attributes")), _digests(log.orders)
        fingerprints = {
            name: (events.get(name), terms.get(name), listed.get(name), name in bare or taken_at, timezone)
            for name in (*listed, *sorted(events))
            if name not in stopped
        }
        before = self._known
        changed = [name for name, own in fingerprints.items() if name not in before or before[name][0] != own]
        is_changed = pl.col("order_id").is_in(pl.Series(changed, dtype=pl.String).implode())
        records = records_by_order(self._model, log.events.filter(is_changed), timezone)
        rows = {row["order_id"]: row for row in log.orders.filter(is_changed).iter_rows(named=True)}
        known = {name: before.get(name, ((), None)) for name in fingerprints}
        for name in changed:
            data = OrderData(name, listed.get(name), rows.get(name, {}), records.get(name, []), taken_at)
            may_be_open = data.listed or first_seen(data.records[0]) > taken_at
            known[name] = fingerprints[name], ReplayedOrder(self._model, data) if may_be_open else None
        self._known = known
        return [order for _, order in known.values() if order]


def _digests(table: pl.DataFrame) -> dict[str, int]:
    """By order, a hash of its rows and their sequence."""
    numbered = table.with_columns(number=pl.int_range(pl.len()).over("order_id"))
    sums = table.select("order_id", digest=numbered.hash_rows()).group_by("order_id").sum()
    return dict(zip(sums["order_id"].to_list(), sums["digest"].to_list(), strict=True))


def live_state(
    model: Model, log: Log, *, as_of: datetime, snapshot: Snapshot | None = None, timezone: str = "UTC"
) -> State:
    """Returns the state at `as_of`: the open orders, each placed in `model` by token replay of `log`.

    The snapshot says which orders are open; later events move them on, end them, and add new ones. Without
    one, which are open is inferred from their inactivity.
    """
    return StateBuilder(model).state(log, as_of, snapshot, timezone)


def closing_times(model: Model, events: pl.DataFrame, timezone: str = "UTC") -> pl.DataFrame:
    """Returns each `order_id` with `closed_at`, from when its events make it count as closed.

    `finished` says whether it then has reached the end, as opposed to being abandoned.
    """
    rows = []
    for name, records in records_by_order(model, events, timezone).items():
        closed_at, finished = closing_of(model, name, records)
        rows.append((name, round(closed_at * 1e6), finished))
    schema = pl.Schema({"order_id": pl.String(), "closed_at": pl.Int64(), "finished": pl.Boolean()})
    return pl.DataFrame(rows, schema, orient="row").cast({"closed_at": INSTANT})


def _warnings(
    model: Model, snapshot: Snapshot | None, replays: list[Replay], entries: list[OpenOrder]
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
        e.order.id for e in entries if e.positions and all(ends >= p.chances.keys() for p in e.positions)
    ]:
        yield (
            f"{len(done)} open orders, such as {done[0]!r}, have no step left in the model, "
            "so they are taken to finish at once."
        )
    if activities := sorted({activity for replay in replays for activity in replay.unknown_activities}):
        yield f"{len(activities)} activities of open orders are not in the model, such as {activities[0]!r}."
