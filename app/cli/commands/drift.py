"""Detect drift between a model and a log's recent events. It needs no server."""

from datetime import timedelta

from app.cli.flags import with_flags
from app.cli.output.terminal import AsJson, duration, instant, print_json, print_table, progress
from app.cli.sources import TwinFiles
from app.core.errors import InvalidInput
from app.process.labels import label_of, route_label
from app.process.log import FIRST_SEEN
from app.services.questions.accuracy import Lookback, drift_in
from app.services.twins.context import context_in
from app.services.twins.states import StateQuery


class DriftQuery(Lookback, StateQuery):
    pass


@with_flags
def command(files: TwinFiles, query: DriftQuery, as_json: AsJson = False) -> None:
    if (model := files.read_model()) is None or files.log is None:
        raise InvalidInput("name an event log, and a model with --model")
    with progress() as report:
        log, snapshot, as_of = files.history(query.as_of, report)
        since = max(as_of - timedelta(seconds=query.period), log.events.select(FIRST_SEEN.min()).item())
        drift = drift_in(context_in(log, model, snapshot, as_of, files.timezone), log, since)
    if as_json:
        print_json(drift)
        return
    parts = [
        *([("Orders a day", drift.arrivals, "{:,.1f}".format)] if drift.arrivals else []),
        *((label_of(model.node[entry.node]), entry, duration) for entry in drift.durations),
        *((route_label(model, entry.gateway, entry.to), entry, "{:.0%}".format) for entry in drift.routing),
    ]
    print_table(
        f"Since {instant(drift.since, files.timezone)}",
        ["", "Model", "Events", "Samples", "Drifted"],
        (
            [name, say(e.expected), say(e.observed), e.samples, "yes" if e.drifted else ""]
            for name, e, say in parts
        ),
    )
    if drift.unknown_activities:
        print(f"The model lacks: {', '.join(drift.unknown_activities)}")
