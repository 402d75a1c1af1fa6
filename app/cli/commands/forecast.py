"""Forecast every open order and the days ahead, from an event log or a model. It needs no server."""

from app.analysis import Forecast, ForecastRequest
from app.analysis.runs.trace_measures import MEASURES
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
from app.cli.whatif import WhatIfFiles, print_loads, shown, title_of
from app.services.questions.forecasts import forecast_in

_TIMES_SHOWN = 8


@with_flags
def command(
    files: WhatIfFiles, request: ForecastRequest, as_json: AsJson = False, csv: CsvFile = None
) -> None:
    with progress() as report:
        context = files.context(request.as_of, report)
        report(0, SIMULATING)
        forecast = forecast_in(context, request, report)
    if csv:
        write_csv(csv, forecast)
    if as_json:
        print_json(forecast)
        return
    print_warnings(forecast.warnings)
    _print_orders(forecast, request, files.timezone)
    print_loads("Tasks and delays; waits are means a visit", forecast.steps)
    _print_course(forecast, files.timezone)
    print_table(
        f"The next {duration(forecast.horizon_seconds)}",
        ["", "Mean, with its 95% interval"],
        ([title_of(measure), shown(getattr(forecast, measure), measure)] for measure in MEASURES),
    )


def _print_orders(forecast: Forecast, request: ForecastRequest, timezone: str) -> None:
    print_table(
        f"{len(forecast.orders):,} orders open on {instant(forecast.as_of, timezone)}",
        [
            "Order",
            *(f"{100 * level:g}% sure by" for level in request.quantiles),
            "Late",
            "Lost",
            "Waits most at",
        ],
        (
            [
                order.id,
                *(instant(at, timezone) for at in order.completion_at),
                shown(order.late_probability, "late_probability"),
                shown(order.lost_probability, "lost_probability"),
                order.longest_wait_name,
            ]
            for order in forecast.orders
        ),
    )


def _print_course(forecast: Forecast, timezone: str) -> None:
    totals = [series for series in forecast.series if series.step is None and series.agent is None]
    last = len(forecast.instants) - 1
    print_table(
        "Means over time",
        ["", *(series.measure.replace("_", " ").capitalize() for series in totals)],
        (
            [instant(forecast.instants[point], timezone), *(series.mean[point] for series in totals)]
            for point in sorted({round(last * row / _TIMES_SHOWN) for row in range(_TIMES_SHOWN + 1)})
        ),
    )
