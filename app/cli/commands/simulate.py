"""Simulate one run and write it as an event log. It needs no server."""

from pathlib import Path
from typing import Annotated

import typer

from app.analysis import SimulationRequest
from app.analysis.runs.trace_measures import MEASURES
from app.cli.files import event_writer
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
from app.cli.whatif import WhatIfFiles, shown, title_of
from app.services.questions.simulations import rewind_context, simulate_in

Output = Annotated[Path | None, typer.Option("--output", "-o", help="The log: .csv, .xes or .jsonocel.")]


@with_flags
def command(
    files: WhatIfFiles, request: SimulationRequest, output: Output = None, as_json: AsJson = False
) -> None:
    write = event_writer(output) if output else None
    with progress() as report:
        (context, log, _), past = files.read_all(request.as_of, report), None
        if request.replay_from:  # a snapshot file is of the present
            context, past = rewind_context(context, log, None, request.replay_from)
        report(0, SIMULATING)
        simulation = simulate_in(context, request, report, past)
    if output and write:
        output.write_bytes(write(simulation.log()))
    if as_json:
        print_json(simulation)
        return
    print_warnings(simulation.warnings)
    rows = [["Orders", f"{len(simulation.orders):,}"], ["Events", f"{len(simulation.events):,}"]]
    rows += [[title_of(measure), shown(getattr(simulation, measure), measure)] for measure in MEASURES]
    period = f"{duration(simulation.horizon_seconds)} from {instant(simulation.as_of, files.timezone)}"
    print_table("", ["One run", period], rows)
    if both := simulation.hindsight:
        print(
            f"The {both.orders:,} orders that were finished in both took on average "
            f"{duration(both.actual_lead_time_seconds)} in the history, and "
            f"{duration(both.simulated_lead_time_seconds)} in this run."
        )
