"""Promise a date for an order, from an event log or a model. It needs no server."""

from app.analysis import Quote, QuoteRequest
from app.analysis.promises.quote import Promise
from app.cli.flags import with_flags
from app.cli.output.terminal import (
    SIMULATING,
    AsJson,
    duration,
    instant,
    print_json,
    print_table,
    print_warnings,
    progress,
)
from app.cli.whatif import WhatIfFiles
from app.services.questions.quotes import quote_in


@with_flags
def command(files: WhatIfFiles, request: QuoteRequest, as_json: AsJson = False) -> None:
    with progress() as report:
        context = files.context(request.as_of, report)
        report(0, SIMULATING)
        quote = quote_in(context, request, report)
    if as_json:
        print_json(quote)
        return
    print_warnings(quote.warnings)
    _print_quote(quote, request, files.timezone)


def _print_quote(quote: Quote, request: QuoteRequest, timezone: str) -> None:
    labels = [f"Promise, {100 * quote.confidence:g}% sure", "Mean lead time", "Standard deviation"]
    labels += [f"{100 * level:g}% are done within" for level in request.quantiles]
    columns = {"": labels, "Twin": _cells(quote, timezone)}
    if quote.history:
        columns[f"History alone ({quote.history.orders:,} orders)"] = _cells(quote.history, timezone)
    title = f"An order released {instant(quote.released_at, timezone, by_day=bool(quote.promise_on))}"
    print_table(title, list(columns), zip(*columns.values(), strict=True))
    if quote.on_time_probability is not None:
        print(f"It meets its due date with a chance of {quote.on_time_probability:.1%}.")


def _cells(promise: Promise, timezone: str) -> list[str]:
    lead_time = promise.lead_time_seconds
    figures = map(duration, [lead_time.mean, lead_time.std, *lead_time.quantiles])
    return [instant(promise.promise_at, timezone, by_day=bool(promise.promise_on)), *figures]
