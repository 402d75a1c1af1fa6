"""Forecast every open order, from an event log or a model. It needs no server."""

from app.analysis import ForecastRequest
from app.cli.files import CsvFile, write_csv
from app.cli.flags import with_flags
from app.cli.output import SIMULATING, AsJson, instant, print_json, print_table, print_warnings, progress
from app.cli.sources import TwinFiles
from app.services.forecasts import forecast_in


@with_flags
def command(files: TwinFiles, request: ForecastRequest, as_json: AsJson = False, csv: CsvFile = None) -> None:
    with progress() as report:
        situation = files.situation(request.as_of, report)
        report(0, SIMULATING)
        forecast = forecast_in(situation, request, report)
    if csv:
        write_csv(csv, forecast)
    if as_json:
        print_json(forecast)
        return
    print_warnings(forecast.warnings)
    print_table(
        f"{len(forecast.orders):,} orders open on {instant(forecast.as_of, files.timezone)}",
        ["Order", *(f"{100 * level:g}% sure by" for level in request.quantiles)],
        (
            [order.id, *(instant(at, files.timezone) for at in order.completion_at)]
            for order in forecast.orders
        ),
    )
    profit = forecast.profit
    print(f"Mean profit: {profit.mean:,.2f} (95% interval {profit.low:,.2f} to {profit.high:,.2f})")
