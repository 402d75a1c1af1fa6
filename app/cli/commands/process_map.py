"""Show each step's volume and waiting time in a log's recent events. It needs no server."""

from datetime import timedelta

from app.analysis.desk.traffic import process_map
from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, duration, instant, print_json, print_table, progress
from app.cli.sources import TwinFiles
from app.core.errors import InvalidInput
from app.services.questions.accuracy import ProcessMapQuery


@with_flags
def command(files: TwinFiles, query: ProcessMapQuery, as_json: AsJson = False) -> None:
    if files.log is None:
        raise InvalidInput("name an event log")
    with progress() as report:
        context, log, _ = files.read_all(query.as_of, report)
    as_of, zone = context.state.as_of, files.timezone
    found = process_map(context.model, log, as_of - timedelta(seconds=query.period), as_of, zone)
    if as_json:
        print_json(found)
        return
    print_table(
        f"{found.orders:,} orders since {instant(found.since, zone)}",
        ["Step", "Orders", "Visits", "Mean wait", "Median wait"],
        (
            [s.activity, s.orders, s.visits, duration(s.mean_wait_seconds), duration(s.median_wait_seconds)]
            for s in found.steps
        ),
    )
    print_table(
        "Paths",
        ["From", "To", "Visits", "Mean wait"],
        ([path.source, path.target, path.visits, duration(path.mean_wait_seconds)] for path in found.paths),
    )
