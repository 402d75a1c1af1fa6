"""Prints a quote: the date, why it is so, and what expediting would give."""

from collections.abc import Sequence
from datetime import datetime

from app.analysis import Quote
from app.analysis.desk.breakdown import Breakdown, TimeParts
from app.analysis.promises.documents import Promise
from app.analysis.promises.standing import EndangeredPromise
from app.cli.output.terminal import duration, instant, print_line, print_table, print_warnings


def print_quote(quote: Quote, levels: Sequence[float], timezone: str) -> None:
    def when(at: datetime | None) -> str:
        return instant(at, timezone, by_day=bool(quote.promise_on))

    def cells(promise: Promise) -> list[str]:
        lead_time = promise.lead_time_seconds
        figures = [lead_time.mean, lead_time.std, *lead_time.quantiles]
        has_date = _has_date(promise)
        return [when(promise.promise_at), *(duration(figure if has_date else None) for figure in figures)]

    print_warnings(quote.warnings)
    if quote.completed_at:
        print(f"It was finished {when(quote.completed_at)}, after {duration(quote.lead_time_seconds.mean)}.")
        return
    labels = [f"Promise, {100 * quote.confidence:.4g}% sure", "Mean lead time", "Standard deviation"]
    labels += [f"{100 * level:g}% are done within" for level in levels]
    columns = {"": labels, "Twin": cells(quote)}
    if quote.expediting and not quote.expedited:
        columns["If expedited"] = cells(quote.expediting)
    if quote.history:
        columns[f"History alone ({quote.history.orders:,} orders)"] = cells(quote.history)
    title = f"An order released {when(quote.released_at)}"
    print_table(title, list(columns), zip(*columns.values(), strict=True))
    if quote.on_time_probability is not None:
        print(f"It meets its due date with a chance of {quote.on_time_probability:.1%}.")
    chances = {
        "the requested date": quote.requested,
        "that date if it is expedited": quote.expediting
        and not quote.expedited
        and quote.expediting.requested,
        "its first promise": quote.first_promise,
        "its latest promise": quote.latest_promise != quote.first_promise and quote.latest_promise,
    }
    for what, one in chances.items():
        if one:
            print(f"The chance of meeting {what} ({when(one.date)}) is {one.chance:.1%}.")
    if quote.stock:
        print_line(quote.stock.summary)
    if quote.breakdown:
        if _has_date(quote):
            _print_breakdown(quote.breakdown)
        print_line(quote.breakdown.sentence)
    if quote.expediting:
        print_promises("Promises that expediting endangers", quote.expediting.endangered, timezone)
    print_promises("Promises that this order endangers", quote.endangered, timezone)
    if quote.committed:
        until = f" until {instant(quote.expires_at, timezone)}" if quote.expires_at else ""
        print_line(f"Order {quote.order_id} is committed{until}.")
    if quote.expedited:
        print("It is expedited.")


def print_promises(title: str, promises: Sequence[EndangeredPromise], timezone: str) -> None:
    if promises:
        print_table(
            title,
            ["Order", "Promised", "Chance before", "Chance after"],
            (
                [p.order_id, instant(p.date, timezone), f"{p.chance_before:.0%}", f"{p.chance:.0%}"]
                for p in promises
            ),
        )


def _has_date(promise: Promise) -> bool:
    """With no date at all, the mean and its parts only say where the simulation stopped."""
    return bool(promise.promise_at) or any(q is not None for q in promise.lead_time_seconds.quantiles)


def _print_breakdown(breakdown: Breakdown) -> None:
    def cells(parts: TimeParts) -> list[str]:
        return [duration(getattr(parts, name) or None) for name in TimeParts.model_fields]

    rows = [*([step.name, *cells(step)] for step in breakdown.steps), ["In all", *cells(breakdown)]]
    print_table("The time to come", ["Step", "Work", "Queue", "Off shift", "Outside", "Stock"], rows)
    if breakdown.attributes:
        effects = (
            [
                one.attribute,
                one.value,
                f"{duration(abs(one.seconds))} {'later' if one.seconds > 0 else 'sooner'}",
            ]
            for one in breakdown.attributes
        )
        print_table("What sets it apart", ["Attribute", "Value", "Effect"], effects)
