"""Show where orders wait, and rank what would help most. It needs no server."""

from app.analysis import BottleneckRequest, Bottlenecks
from app.analysis.whatif.waiting import CAUSES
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
from app.services.questions.bottlenecks import bottlenecks_in


@with_flags
def command(
    files: WhatIfFiles, request: BottleneckRequest, as_json: AsJson = False, csv: CsvFile = None
) -> None:
    with progress() as report:
        context, log, _ = files.read_all(request.as_of, report)
        report(0, SIMULATING)
        found = bottlenecks_in(context, log, request, report)
    if csv:
        write_csv(csv, found)
    if as_json:
        print_json(found)
        return
    print_warnings(found.warnings)
    print_table(
        "Where orders wait",
        ["Step", "Orders waiting", "Share", "Mostly"],
        ([wait.name, wait.orders_waiting, f"{wait.share:.0%}", CAUSES[wait.cause]] for wait in found.waits),
    )
    if found.history:
        since = instant(found.history.since, files.timezone)
        print_loads(f"Tasks since {since}; waits are means a visit", found.history.steps)
        print_loads(f"Agents since {since}", found.history.agents)
    print_loads(f"Tasks and delays in the next {duration(found.horizon_seconds)}", found.steps)
    print_loads(f"Agents in the next {duration(found.horizon_seconds)}", found.agents)
    _print_remedies(found)
    print(found.conclusion)


def _print_remedies(found: Bottlenecks) -> None:
    print_table(
        f"Remedies in {found.replications:,} replications, with 95% intervals",
        [
            "Remedy",
            f"Gain in {title_of(found.objective).lower()}",
            "Lead time saved",
            "Labour cost",
            "Verdict",
        ],
        (
            [
                remedy.in_words,
                shown(remedy.gain, found.objective),
                shown(remedy.lead_time_saved_seconds, "lead_time_seconds"),
                remedy.added_labour_cost,
                remedy.verdict,
            ]
            for remedy in found.remedies
        ),
    )
