"""Show each open order's chance of meeting its date, from an event log or a model. It needs no server."""

from functools import partial

from app.analysis.promises.risks import RiskRequest
from app.cli.files import CsvFile, write_csv
from app.cli.flags import with_flags
from app.cli.output.terminal import (
    SIMULATING,
    AsJson,
    instant,
    print_json,
    print_table,
    print_warnings,
    progress,
)
from app.cli.sources import TwinFiles
from app.services.questions.risks import risks_in


@with_flags
def command(files: TwinFiles, request: RiskRequest, as_json: AsJson = False, csv: CsvFile = None) -> None:
    with progress() as report:
        context = files.context(request.as_of, report)
        report(0, SIMULATING)
        risks = risks_in(context, request, report)
    if csv:
        write_csv(csv, risks)
    if as_json:
        print_json(risks)
        return
    print_warnings(risks.warnings)
    zone = files.timezone
    date = partial(instant, timezone=zone, by_day=risks.by_day)
    print_table(
        f"{len(risks.orders):,} open orders with a date on {instant(risks.as_of, zone)}",
        ["Order", "Date", "Chance", "Expected"],
        ([r.order_id, date(r.date), f"{r.chance:.0%}", date(r.expected_at)] for r in risks.orders),
    )
