"""Reads from the twin where each product stood at a period's end: inventory, backlog and receipts."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime, time
from zoneinfo import ZoneInfo

from app.process.stock.allocation import awaits_stock, quantities, stock_tasks
from app.process.stock.position import Stock, exact
from app.services.jobs.kinds import Attempt
from app.services.twins.states import load_context
from app.store.history.stock import position_in_force
from app.strategy.data import Lot, ProductSnapshot
from app.strategy.merging import normal_name
from app.strategy.periods import Timeline


def with_closing_stock(
    attempt: Attempt,
    rows: Sequence[ProductSnapshot],
    lines: Sequence[tuple[date, str, float]],
    timeline: Timeline,
    as_of: datetime,
) -> list[ProductSnapshot]:
    """Fills in the last period's rows, which are those that a decision nets out.

    If the first position is from after that period, it is used with the orders since then undone. Each of
    the order `lines` is a day, a product and a quantity.
    """
    twin, zone = attempt.twin, ZoneInfo(attempt.twin.timezone)
    current = timeline.number(str(as_of.astimezone(zone).date()))
    closed_at = datetime.combine(timeline.first_day(current), time(), zone)
    instant = closed_at if position_in_force(attempt.db, twin.id, closed_at) else as_of
    if (position := position_in_force(attempt.db, twin.id, instant)) is None:
        return list(rows)
    stock, backlog = _stock_and_backlog(attempt, Stock(position), instant)
    since: dict[str, float] = defaultdict(float)
    for day, product, quantity in lines if instant > closed_at else ():
        since[product] += quantity * (day >= closed_at.date())
    names, last = {normal_name(name): name for name in position.product}, timeline.label(current - 1)

    def filled(row: ProductSnapshot) -> ProductSnapshot:
        if row.period != last or (name := names.get(row.product)) is None:
            return row
        on_hand, receipts = stock.supply(name, instant)
        owed = exact((backlog or {}).get(name, 0) - since[row.product])
        due = (timeline.number(str(receipt.expected_at.astimezone(zone).date())) for receipt, _ in receipts)
        lots = (
            Lot(due_period=timeline.label(n), quantity=left)
            for n, (_, left) in zip(due, receipts, strict=True)
        )
        return row.model_copy(
            update={
                "inventory": on_hand + (max(-owed, 0) if backlog is not None else 0),
                "backlog": None if backlog is None else max(owed, 0),
                "wip": tuple(lots) or 0,
            }
        )

    return list(map(filled, rows))


def _stock_and_backlog(
    attempt: Attempt, counted: Stock, instant: datetime
) -> tuple[Stock, dict[str, float] | None]:
    """Without a model, nothing tells which orders are open."""
    if attempt.twin.model_version is None:
        return counted, None
    context = load_context(attempt.backend, attempt.twin, instant)
    model, entries = context.model, [*context.state.orders, *context.held.values()]
    waiting = (entry.order for entry in entries if not stock_tasks(model) or awaits_stock(model, entry))
    return context.state.stock or counted, quantities(o for o in waiting if o.released_at <= instant)
