"""The availability check in a quote: what is short, what it waits for, and what could ship now."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from difflib import get_close_matches
from functools import lru_cache
from unicodedata import normalize
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field

from app.core.compilation import Floats
from app.core.fields import YEAR, Document, Instant
from app.core.memo import Same
from app.core.statistics import quantiles_of
from app.process.orders import Order, OrderLine
from app.process.state import State
from app.process.stock.allocation import Share, allocate, quantities
from app.process.stock.position import StockPosition, StockReceipt
from app.process.stock.shortages import cover_times, shortages_of
from app.simulation import Scenario

_MOST_DRAWS = 1_000_000
_NEIGHBOURS, _LEAST_LIKENESS = 20, 0.75
"""The likeness of two names of four letters that differ in one."""


class LineCheck(Document):
    """Where the order's quantity of one product comes from."""

    product: str
    quantity: float
    on_hand: float
    """What is on the shelf for it, after the orders ahead of it."""
    from_receipts: float
    to_order: float
    """What must be ordered, and comes after the lead time."""
    receipt: StockReceipt | None
    """The last receipt that it needs."""
    covered_at: Instant | None
    """When all of it is there, with the quote's confidence. Null if it never is."""


class StockCheck(Document):
    position_at: Instant
    """The date of the stock position."""
    in_stock: bool
    """All of it is on the shelf for it. False if the position does not list one of its products."""
    covered_at: Instant | None
    """When all lines are there, with the quote's confidence. Null if they never are."""
    short_product: str | None
    """The product that is expected last."""
    receipt: StockReceipt | None
    """The last receipt that this product needs."""
    ship_now: tuple[OrderLine, ...]
    """What is on the shelf for it."""
    lines: tuple[LineCheck, ...]
    untracked: tuple[str, ...]
    """Its products that the position does not list. The date does not wait for them."""
    summary: str
    near_matches: dict[str, str] = Field(default_factory=dict)
    """For an untracked product, the listed one that may have been meant."""


def stock_checks(scenario: Scenario, confidence: float, replications: int) -> dict[str, StockCheck]:
    """For each watched order that has yet to take its stock."""
    state, watched = scenario.state, set(scenario.watch)
    shares = allocate(scenario.model, state, scenario.probes, of=scenario.watch).shares
    orders = (entry.order for entry in state.orders if entry.order.id in watched and entry.order.id in shares)
    return {o.id: _check(state, o, shares[o.id], confidence, scenario.seed, replications) for o in orders}


def _check(
    state: State, order: Order, shares: Sequence[Share], confidence: float, seed: int, replications: int
) -> StockCheck:
    """The draws are those of a simulation with this seed."""
    assert state.stock
    times = _cover_times(state, order, shares, seed, replications)

    def covered_at(seconds: Floats) -> datetime | None:
        (quantile,) = quantiles_of(seconds, [confidence]).tolist()
        return state.as_of + timedelta(seconds=quantile) if quantile < 100 * YEAR else None

    lines = [
        LineCheck(
            product=share.ledger.product.product,
            quantity=share.quantity,
            on_hand=share.on_hand,
            from_receipts=share.from_receipts,
            to_order=share.to_order,
            receipt=share.receipt,
            covered_at=covered_at(own) if share.is_short else state.as_of,
        )
        for share, own in zip(shares, times.T, strict=True)
    ]
    short = [number for number, share in enumerate(shares) if share.is_short]
    last = lines[max(short, key=lambda number: times[:, number].mean())] if short else None
    position = state.stock.position
    untracked = [name for name in quantities([order]) if name not in position.product]
    near = {name: match for name in untracked if (match := _near_match(name, position))}
    ship_now = [OrderLine.model_construct(product=n.product, quantity=n.on_hand) for n in lines if n.on_hand]
    summary = [_unlisted(untracked, near)] if untracked else []
    if last:
        summary.append(_summary(last, len(short) - 1, ship_now, state.timezone))
    elif lines:
        summary.append("The rest is in stock." if untracked else "All of it is in stock.")
    return StockCheck(
        position_at=position.as_of,
        in_stock=not (short or untracked),
        covered_at=covered_at(times.max(axis=1, initial=0)),
        short_product=last.product if last else None,
        receipt=last.receipt if last else None,
        ship_now=ship_now,
        lines=lines,
        untracked=tuple(untracked),
        summary=" ".join(summary),
        near_matches=near,
    )


def _near_match(name: str, position: StockPosition) -> str | None:
    """A slip leaves one end of a name intact, so only its neighbours from either end are compared."""
    plain, (names, *indexes) = _plain(name), _product_index(Same(position))
    nearby = set[str]()
    for index, step in zip(indexes, (1, -1), strict=True):
        place = bisect_left(index, plain[::step])
        nearby.update(each[::step] for each in index[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS])
    return next((names[each] for each in get_close_matches(plain, nearby, 1, _LEAST_LIKENESS)), None)


@lru_cache(maxsize=2)
def _product_index(position: Same[StockPosition]) -> tuple[dict[str, str], list[str], list[str]]:
    """The products by their plain names; and those sorted, forwards and backwards."""
    names = {_plain(name): name for name in position.value.product}
    return names, sorted(names), sorted(name[::-1] for name in names)


def _plain(name: str) -> str:
    """Without case, punctuation, and the zeros with which an ERP pads a number."""
    return "".join(filter(str.isalnum, normalize("NFKC", name))).casefold().lstrip("0") or name


def _unlisted(untracked: Sequence[str], near: dict[str, str]) -> str:
    name = next(iter(near), untracked[0])
    more = f" and {len(untracked) - 1:,} more" if len(untracked) > 1 else ""
    hint = f" Did you mean {near[name]!r}?" if near else ""
    return f"The stock position does not list {name!r}{more}, so the date allows no time to get it.{hint}"


def _cover_times(state: State, order: Order, shares: Sequence[Share], seed: int, replications: int) -> Floats:
    """By replication and share."""
    shortages = shortages_of(state, [(order, [share]) for share in shares])
    if not len(shortages.rows):
        return np.zeros((1, len(shares)))
    return cover_times(shortages, seed, min(replications, _MOST_DRAWS // len(shares)))


def _summary(last: LineCheck, others: int, ship_now: Sequence[OrderLine], timezone: str) -> str:
    def day(instant: datetime) -> str:
        return f"{instant.astimezone(ZoneInfo(timezone)):%a %Y-%m-%d}"

    waits = []
    if receipt := last.receipt:
        name = f"receipt {receipt.id}" if receipt.id else "the receipt"
        waits.append(f"{name} of {_amount(receipt.quantity)} expected on {day(receipt.expected_at)}")
    if last.to_order:
        due = f"should be there by {day(last.covered_at)}" if last.covered_at else "have no lead time"
        waits.append(f"{_amount(last.to_order)} that must be ordered and {due}")
    text = f"{last.product} is short by {_amount(last.from_receipts + last.to_order)}, "
    text += f"and waits for {', and for '.join(waits)}."
    if others:
        text += f" {others:,} more {'product is' if others == 1 else 'products are'} short."
    ready = ", ".join(f"{_amount(line.quantity)} of {line.product}" for line in ship_now[:3])
    more = f" and {len(ship_now) - 3:,} more" if len(ship_now) > 3 else ""
    return f"{text} {ready + more or 'Nothing'} could ship now."


def _amount(quantity: float) -> str:
    return f"{quantity:,.12g}"


def no_date_warnings(check: StockCheck | None) -> list[str]:
    endless = [line for line in (check.lines if check else ()) if line.covered_at is None]
    return [
        f"The order has no date: stock and receipts leave it short of {_amount(line.to_order)} of "
        f"{line.product!r}, which has no lead time. Add one, or a receipt, to the stock position."
        for line in endless[:1]
    ]


def stock_doubts(check: StockCheck | None) -> list[str]:
    """A product that looks mistyped puts the date in doubt. One like no other may be freight or a service."""
    mistyped = [_unlisted(check.untracked, check.near_matches)] if check and check.near_matches else []
    return [*no_date_warnings(check), *mistyped]


def stock_warnings(check: StockCheck | None) -> Iterator[str]:
    if check is None:
        return
    overdue = (line for line in check.lines if line.receipt and line.receipt.expected_at < check.position_at)
    if late := next(overdue, None):
        yield f"The receipt of {late.product!r} that it waits for is overdue, so its date is a guess."
    if check.untracked and not check.near_matches:
        yield _unlisted(check.untracked, {})
