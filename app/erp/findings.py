"""Analyses an extracted OCEL log for quotation conversion, price changes and cancelled orders."""

from collections import Counter
from datetime import datetime

import numpy as np
import scipy  # loads scipy.stats on first use, which spares every start half a second

from app.core.fields import Document
from app.erp.objects import Ocel

_SIGNIFICANCE = 0.05


class Cutoff(Document):
    """The response time that best parts the quotations which convert from those which do not."""

    response_seconds: float
    faster_quotations: int
    faster_converted: int
    slower_quotations: int
    slower_converted: int
    p_value: float
    """Of Fisher's one-sided test, times the number of cutoffs that were tried."""


class Conversion(Document):
    quotations: int
    converted: int
    rate: float | None
    slowest_converted_seconds: float | None
    """The longest time from inquiry to quotation that still led to an order."""
    cutoff: Cutoff | None
    """Null unless slower answers convert less often than chance would explain."""


class PriceChanges(Document):
    product: str
    orders: int
    changed: int
    """The orders in which this product's price was changed."""
    share: float


class Cancellations(Document):
    reason: str | None
    orders: int
    share: float
    """Of the cancelled orders."""


class Findings(Document):
    conversion: Conversion
    orders: int
    orders_with_price_change: int
    price_changes: list[PriceChanges]
    """The most often changed first."""
    cancelled_orders: int
    cancellations: list[Cancellations]
    """The most frequent first."""


def findings_of(log: Ocel) -> Findings:
    """Computes the conversion rate, price changes by product and cancellations by reason."""
    reasons = {
        order: event.get("reason")
        for event in log.events
        if event.type == "cancel_order"
        for order in event.related("order")
    }
    return Findings(
        conversion=_conversion(log),
        orders=sum(thing.type == "order" for thing in log.objects),
        orders_with_price_change=len(_times(log, "change_price", "order")),
        price_changes=_price_changes(log),
        cancelled_orders=len(reasons),
        cancellations=[
            Cancellations(reason=reason, orders=count, share=count / len(reasons))
            for reason, count in Counter(reasons.values()).most_common()
        ],
    )


def _times(log: Ocel, transaction: str, kind: str) -> dict[str, datetime]:
    """When each object of the type first took part in the transaction."""
    events = (event for event in reversed(log.events) if event.type == transaction)
    return {name: event.time for event in events for name in event.related(kind)}


def _conversion(log: Ocel) -> Conversion:
    asked, quoted = _times(log, "create_inquiry", "inquiry"), _times(log, "create_quotation", "quotation")
    converted = _times(log, "place_order", "quotation").keys() & quoted.keys()
    answers = sorted(
        ((quoted[thing.id] - asked[inquiry]).total_seconds(), thing.id in converted)
        for thing in log.objects
        if thing.id in quoted
        for inquiry in thing.related("inquiry")
        if inquiry in asked
    )
    return Conversion(
        quotations=len(quoted),
        converted=len(converted),
        rate=len(converted) / len(quoted) if quoted else None,
        slowest_converted_seconds=max((seconds for seconds, won in answers if won), default=None),
        cutoff=_cutoff(answers),
    )


def _cutoff(answers: list[tuple[float, bool]]) -> Cutoff | None:
    """The split into two rates with the greatest likelihood. `answers` are sorted by response time."""
    seconds = np.array([response for response, _ in answers])
    faster = np.flatnonzero(np.diff(seconds)) + 1
    if not len(faster):
        return None
    wins = np.cumsum([won for _, won in answers])
    faster_won, slower, slower_won = wins[faster - 1], len(answers) - faster, wins[-1] - wins[faster - 1]
    surprise = sum(
        size * (scipy.special.entr(won / size) + scipy.special.entr(1 - won / size))
        for size, won in ((faster, faster_won), (slower, slower_won))
    )
    best = int(np.argmin(surprise))
    p_value = len(faster) * float(
        scipy.stats.hypergeom.cdf(slower_won[best], len(answers), wins[-1], slower[best])
    )
    if p_value > _SIGNIFICANCE:
        return None
    return Cutoff(
        response_seconds=(seconds[faster[best] - 1] + seconds[faster[best]]) / 2,
        faster_quotations=faster[best],
        faster_converted=faster_won[best],
        slower_quotations=slower[best],
        slower_converted=slower_won[best],
        p_value=p_value,
    )


def _price_changes(log: Ocel) -> list[PriceChanges]:
    products = {thing.id: thing.get("product") for thing in log.objects if thing.type == "item"}
    repriced = _times(log, "change_price", "item")
    ordered: Counter[str | None] = Counter()
    changed: Counter[str | None] = Counter()
    for order in (thing for thing in log.objects if thing.type == "order"):
        ordered.update({products[item] for item in order.related("item")})
        changed.update({products[item] for item in order.related("item") if item in repriced})
    rows = [
        PriceChanges(product=name, orders=count, changed=changed[name], share=changed[name] / count)
        for name, count in ordered.items()
        if name
    ]
    return sorted(rows, key=lambda row: (-row.share, row.product))
