"""Promise a date for each order of a table, from an event log or a model. It needs no server."""

from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError

from app.analysis.promises.batch import BatchQuoteRequest, BatchQuoteSettings
from app.cli.errors import explained
from app.cli.files import CsvFile, write_csv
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
from app.core.errors import InvalidInput
from app.formats import OrderOptions
from app.formats.orders import read_order_terms
from app.services.questions.batch_quotes import batch_in


@with_flags
def command(
    files: WhatIfFiles,
    settings: BatchQuoteSettings,
    orders: Annotated[
        Path, typer.Option(help="A table with a row for each order, or for each of its lines.")
    ],
    as_json: AsJson = False,
    csv: CsvFile = None,
) -> None:
    request = _request(orders, files, settings)
    with progress() as report:
        context, log, _ = files.read_all(request.as_of, report)
        report(0, SIMULATING)
        batch = batch_in(context, request, report, log)
    if csv:
        write_csv(csv, batch)
    if as_json:
        print_json(batch)
        return
    print_warnings(batch.warnings)
    if probing := batch.probing:
        print_warnings(
            [
                "So many kinds of orders share one simulation, so the dates are approximate: like orders lie "
                f"up to {probing.sharing_error:.0%} apart, and waits were corrected by up to "
                f"{probing.correction:.0%} of the lead time."
            ]
        )
    how = "as if all were placed" if batch.together else "each as if alone"
    title = f"{len(batch.quotes):,} orders, {how}"
    if csv:
        print(f"Wrote the quotes to {csv}: {title}.")
        return
    print_table(
        title,
        ["Order", f"Promise, {100 * request.confidence:g}% sure", "Mean lead time", "Meets its due date"],
        (
            [
                quote.order_id or f"no. {number}",
                instant(quote.promise_at, files.timezone, by_day=bool(quote.promise_on)),
                duration(quote.lead_time_seconds.mean),
                "-" if quote.on_time_probability is None else f"{quote.on_time_probability:.0%}",
            ]
            for number, quote in enumerate(batch.quotes, 1)
        ),
    )


def _request(path: Path, files: WhatIfFiles, settings: BatchQuoteSettings) -> BatchQuoteRequest:
    spelling = OrderOptions(day_order=files.day_order, decimal=files.decimal)
    orders, warnings = read_order_terms(path, spelling, files.timezone)
    print_warnings(warnings)
    if not orders:
        raise InvalidInput(f"{path} has no orders")
    try:
        return BatchQuoteRequest(**dict(settings), orders=tuple(orders))
    except ValidationError as error:
        raise InvalidInput(f"{path}: {explained(error)}") from None
