"""When a batch leaves, and how many it takes. Both engines decide it by calling this code."""

from math import inf

from app.core.compilation import NONE, Row
from app.process.timetable import on_tick, shift_at, shift_before
from app.simulation.compilation import shared
from app.simulation.rules import delay_ends_at, expected_work
from app.simulation.tables import Tables, Visit


@shared
def ready_at(tables: Tables, order: Row, visit: Visit, now: float) -> float:
    """When a delay's duration ends. For an open order that a batch holds, that may lie in the past.

    Such an order is still here, so its duration had not ended at the last moment when all were released.
    """
    node, known_at = tables.nodes[visit.node], now
    if node.batched and visit.joined_at < now:
        if expected_work(tables, node.subject, order, visit) == 0:
            return visit.joined_at
        known_at = max(visit.joined_at, now - node.max_wait)
        if node.runs != NONE and node.batch_limit == 0:
            known_at = max(known_at, shift_before(tables.spans, tables.bounds, node.runs, now))
    return delay_ends_at(tables, order, visit, known_at)


@shared
def is_set_time(tables: Tables, node: Row, now: float) -> bool:
    """The state includes its own instant, so a run at time zero is over."""
    return node.runs != NONE and now > 0 and shift_at(tables.spans, tables.bounds, node.runs, now)[0] == now


@shared
def _timeout(node: Row, first: float, last: float) -> float:
    return on_tick(min(first + node.max_wait, last + node.max_gap))


@shared
def leaving(tables: Tables, node: Row, now: float, held: int, first: float, last: float, taken: int) -> int:
    """How many of those `held` leave now.

    They came from `first` to `last`, and `taken` others have left at this instant already.
    """
    if 0 < node.batch_size <= held:
        return int(node.batch_size)
    if not node.batched or _timeout(node, first, last) <= now:
        return held
    if not is_set_time(tables, node, now):
        return 0
    return min(held, max(node.batch_limit - taken, 0)) if node.batch_limit else held


@shared
def next_release_at(tables: Tables, node: Row, now: float, first: float, last: float) -> float:
    """The first time after `now` at which some leave, unless another order comes."""
    set_time = inf
    if node.runs != NONE:
        set_time, end = shift_at(tables.spans, tables.bounds, node.runs, now)
        if set_time <= now:
            set_time = shift_at(tables.spans, tables.bounds, node.runs, end)[0]
    return min(set_time, _timeout(node, first, last))
